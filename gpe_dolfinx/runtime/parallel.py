"""Small collective operations. Every rank of `comm` must call them, cells or no cells."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")
_SHARED = "_raised_on_every_rank"


def summed(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The entrywise sum over ranks."""
    result = np.array(values)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum of all entries on all ranks."""
    return float(summed(comm, [np.asarray(values).sum(dtype=float)])[0])


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    result = np.array([np.max(np.asarray(values, dtype=float), initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return float(result[0])


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    return -largest(comm, -np.asarray(values, dtype=float))


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    return total(comm, np.any(flags)) > 0


def offset(comm: MPI.Comm, count: int) -> int:
    """How many items the lower ranks hold."""
    return sum(comm.allgather(int(count))[: comm.rank])


def exchange(comm: MPI.Comm, destination: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to rank `destination[i]`; rows arrive in order of their source."""
    order = np.argsort(destination, kind="stable")
    sent = np.bincount(destination, minlength=comm.size).astype(np.int64)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    results = []
    for array in arrays:
        width = int(np.prod(array.shape[1:]))
        result = np.empty((received.sum(), *array.shape[1:]), dtype=array.dtype)
        outgoing = np.ascontiguousarray(array[order])
        comm.Alltoallv([outgoing, sent * width], [result, received * width])
        results.append(result)
    return results


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if not anywhere(comm, failure is not None):
        return
    reports = comm.allgather(None if failure is None else _portable(failure))
    if failure is not None:
        raise shared(failure)
    raise shared(next(report for report in reports if report is not None))


def shared(error: Exception) -> Exception:
    """Mark an error that every rank is raising at this same place."""
    vars(error)[_SHARED] = True
    return error


def is_shared(error: BaseException) -> bool:
    return vars(error).get(_SHARED, False)


@contextmanager
def closing(comm: MPI.Comm, close: Callable[[], object]) -> Iterator[None]:
    """End the block with the collective `close`, unless the other ranks may never join in."""
    try:
        yield
    except BaseException as error:
        if comm.size == 1 or is_shared(error):
            close()
        raise
    close()


def _portable(error: Exception) -> Exception:
    """A copy of `error` that is sure to survive being sent to another rank."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give its result or its error to all."""
    with together(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)
