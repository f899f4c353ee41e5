"""Exit statuses."""

from ..runtime.errors import InputError, StoppedShort

SUCCESS = 0
FAILED = 1
BAD_INPUT = 2
STOPPED_SHORT = 3


def status_of(error: Exception) -> int:
    if isinstance(error, StoppedShort):
        return STOPPED_SHORT
    return BAD_INPUT if isinstance(error, InputError) else FAILED
