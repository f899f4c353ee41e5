"""Exit statuses."""

SUCCESS = 0
FAILED = 1
BAD_INPUT = 2
STOPPED_SHORT = 3
