"""The settings of malloc. They are the process's, so only the command line may change them.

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
_LARGE = 64 << 20  # above any threshold that glibc adapts to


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
    _set(_KEEP)
    try:
        yield
    finally:
        _set(_USUAL)
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))


@contextmanager
def keeping_malloc_settings() -> Iterator[None]:
    """Undo what libraries do as they load: Debian's SuperLU_DIST turns off giving memory back."""
    mapped_before = platform.libc_ver()[0] == "glibc" and _maps_large_blocks()
    yield
    if mapped_before and not _maps_large_blocks():
        _set(_USUAL)


class _MallocInfo(ctypes.Structure):
    _fields_ = (("before", ctypes.c_int * 3), ("mapped", ctypes.c_int), ("after", ctypes.c_int * 6))


def _maps_large_blocks() -> bool:
    libc = ctypes.CDLL(None)
    libc.mallinfo.restype, libc.malloc.restype = _MallocInfo, ctypes.c_void_p
    before = libc.mallinfo().mapped
    block = ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_LARGE)))
    mapped = libc.mallinfo().mapped > before
    libc.free(block)
    return mapped


def _set(settings: dict[int, int]) -> None:
    for setting in settings.items():
        ctypes.CDLL(None).mallopt(*setting)
