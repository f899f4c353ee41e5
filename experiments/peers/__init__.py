"""Other codes for the same jobs: to be timed against, and as sources of reference values."""
