"""Runs for a state, and the goals beyond a plain minimum: a fixed μ, a bound, other levels."""
