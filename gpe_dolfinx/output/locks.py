"""One job at a time in a folder. The system holds the lock, so it ends however its job does."""

import fcntl
import logging
import os
import platform
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from ..runtime import parallel
from ..runtime.errors import InputError

logger = logging.getLogger(__name__)

_LOCK = ".lock"
_PATIENCE = 1.5  # seconds, for the ranks of a job that was just killed to go
_held: set[tuple[int, Path]] = set()  # by process, as a fork inherits this


@contextmanager
def claiming(comm: MPI.Comm, folder: Path | None) -> Iterator[None]:
    """Make the folder, if there is one, and keep other jobs out of it. Collective."""
    with ExitStack() as stack:
        with parallel.together(comm):
            if comm.rank == 0 and folder is not None:
                stack.enter_context(locked(folder))
        yield


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """As `claiming`, for one process."""
    path = folder.resolve() / _LOCK
    if (key := (os.getpid(), path)) in _held:  # as when a callback saves there
        yield
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        descriptor = _acquire(path)
    except OSError as error:
        raise InputError(f"cannot write to the output folder {folder}: {error.strerror}") from None
    _held.add(key)
    try:
        with suppress(OSError):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {platform.node()}".encode())
        yield
    finally:
        _held.remove(key)
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _acquire(path: Path) -> int:
    deadline = time.monotonic() + _PATIENCE
    while True:
        descriptor = _open(path)
        if _try_lock(descriptor, path):
            return descriptor
        holder = os.read(descriptor, 200).decode(errors="replace") or "unknown"
        os.close(descriptor)
        if time.monotonic() > deadline:
            raise InputError(
                f"{path.parent} is in use by another job ({holder}); wait for it to end, or "
                "choose another folder"
            )
        time.sleep(0.05)


def _open(path: Path) -> int:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:  # another user's
        return os.open(path, os.O_RDONLY)


def _try_lock(descriptor: int, path: Path) -> bool:
    """Take both kinds of lock, since flock does not reach other nodes on GPFS, and lockf ends as
    soon as the process closes any copy of the file."""
    writable = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_RDWR
    mode, failures = fcntl.LOCK_EX if writable else fcntl.LOCK_SH, []

    def take(lock: Callable[[int, int], object], mode: int) -> bool:
        try:
            lock(descriptor, mode | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        except OSError as error:
            failures.append(error.strerror)
        return True

    if not take(fcntl.flock, fcntl.LOCK_EX):
        return False
    if not take(fcntl.lockf, mode):
        take(fcntl.flock, fcntl.LOCK_UN)  # NFS makes one kind of the two, so ours may be in the way
        if not take(fcntl.lockf, mode):
            return False
    if failures:
        logger.warning(
            "cannot lock %s (%s); see to it that no other job uses it", path.parent, failures[0]
        )
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:  # removed by its last holder
        return False
