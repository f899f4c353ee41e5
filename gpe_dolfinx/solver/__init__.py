"""A whole run: its settings, its starts, Algorithm 2, and the state that it ends with."""
