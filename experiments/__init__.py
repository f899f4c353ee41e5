"""Studies built on the public API. `python -m experiments` runs them all."""
