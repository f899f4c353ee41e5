"""An error that only some ranks meet ends the job with its cause, instead of hanging it.

After a guarded block the ranks answer a roll call. It has a communicator of its own, since those
that know of no error may be waiting in any collective call.
"""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from mpi4py import MPI

import numpy as np

from . import parallel
from .communicators import duplicate

_PATIENCE = 4.0  # seconds; ranks that meet the same error do so at nearly the same time
_TIME_TO_SPEAK = 0.2  # seconds; launchers drop the output that is under way at an abort


@contextmanager
def all_or_none(comm: MPI.Comm) -> Iterator[None]:
    """Raise the block's error if every rank has one, and end the job if only some do."""
    with _roll_call(comm, needed=comm.size):
        yield


@contextmanager
def sharing_errors(comm: MPI.Comm) -> Iterator[None]:
    """As `parallel.together`, for users' code, which may communicate. It ends the job only if the
    other ranks do not come out of the block."""
    with parallel.together(comm), _roll_call(comm, needed=1):
        yield


@contextmanager
def _roll_call(comm: MPI.Comm, needed: int) -> Iterator[None]:
    """An error passes if all ranks answer in time, and `needed` of them have failed."""
    if comm.size == 1:
        yield
        return
    private, failed = duplicate(comm), np.zeros(1, dtype=np.int64)
    try:
        yield
    except BaseException as error:
        failed[0] = 1
        if not _ends_soon(private.Iallreduce(MPI.IN_PLACE, failed)) or failed[0] < needed:
            _abort(error)
        raise
    else:
        private.Iallreduce(MPI.IN_PLACE, failed).Wait()
        if 0 < failed[0] < needed:
            private.Barrier()  # until the rank that knows the cause has ended the job
    finally:
        private.Free()


def _ends_soon(request: MPI.Request) -> bool:
    deadline = time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _abort(error: BaseException) -> NoReturn:
    with suppress(BaseException):  # memory may be short, or the pipes closed
        sys.stderr.write(
            "".join(traceback.format_exception(error))
            + f"gpe_dolfinx: rank {MPI.COMM_WORLD.rank} met this error alone, and ends the job\n"
        )
        sys.stderr.flush()
        sys.stdout.flush()
        time.sleep(_TIME_TO_SPEAK)
    MPI.COMM_WORLD.Abort(1)
    os._exit(1)  # MPICH's returns once it has told the launcher
