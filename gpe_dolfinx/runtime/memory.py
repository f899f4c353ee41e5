"""Reusing freed memory during a solve. Only the command line may: the settings are the process's.

glibc returns each large block to the kernel when it is freed, so every level would pay page faults
for all its arrays again. At millions of unknowns that is a sixth of the run.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # from malloc.h
_KEEP = {_MMAP_MAX: 0, _TRIM_THRESHOLD: -1}
# glibc cannot report its settings. These are what it adapts to in a process with large arrays.
_USUAL = {_MMAP_MAX: 65536, _MMAP_THRESHOLD: 32 << 20, _TRIM_THRESHOLD: 64 << 20}


def _user_tuned_malloc() -> bool:
    variables = ("MALLOC_MMAP_MAX_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_")
    tunables = os.environ.get("GLIBC_TUNABLES", "")
    return "glibc.malloc" in tunables or any(name in os.environ for name in variables)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep freed memory in the heap until the block ends, and then give it back."""
    if platform.libc_ver()[0] != "glibc" or _user_tuned_malloc():
        yield
        return
    libc = ctypes.CDLL(None)
    for setting in _KEEP.items():
        libc.mallopt(*setting)
    try:
        yield
    finally:
        for setting in _USUAL.items():
            libc.mallopt(*setting)
        libc.malloc_trim(ctypes.c_size_t(0))
