"""Leaving the process's signal handlers as we found them."""

import ctypes
import signal
from collections.abc import Iterator
from contextlib import contextmanager

_SIGACTION_BYTES = 256  # more than `struct sigaction` takes anywhere; we never look inside


@contextmanager
def keeping_handlers() -> Iterator[None]:
    """Undo what the block does to them.

    PETSc and MPI set theirs from C, past Python's `signal`, which could neither restore a C
    handler such as faulthandler's, nor work outside the main thread.
    """
    sigaction = ctypes.CDLL(None).sigaction
    saved = {number: ctypes.create_string_buffer(_SIGACTION_BYTES) for number in signal.Signals}
    known = [number for number in saved if sigaction(number, None, saved[number]) == 0]
    try:
        yield
    finally:
        for number in known:
            sigaction(number, saved[number], None)
