"""MPI has few communicators: MPICH about 2,000, of which a DOLFINx mesh takes five."""

import gc
from contextlib import ExitStack

from mpi4py import MPI

from .errors import SolverError

_HEADROOM = 64  # a solve holds about half as many at its peak
_lasting: list[MPI.Comm] = []


def duplicate(comm: MPI.Comm) -> MPI.Comm:
    """Collective."""
    try:
        return comm.Dup()
    except MPI.Exception:
        gc.collect()  # meshes that nobody uses may hold some
    try:
        return comm.Dup()
    except MPI.Exception:
        raise SolverError(
            "MPI has run out of communicators: each DOLFINx mesh and function holds some. Keep "
            "the states, which hold none, and read `state.u` when you need it"
        ) from None


def require_headroom(comm: MPI.Comm) -> None:
    """Raise now, where DOLFINx or PETSc would soon crash. Collective."""
    with ExitStack() as stack:
        for _ in range(_HEADROOM):
            stack.callback(duplicate(comm).Free)


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """Our one communicator for these ranks. It outlives `comm`, which may be a mesh's, or the
    user's to free. Collective."""
    for ours in _lasting:
        if ours.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return ours
    _lasting.append(duplicate(comm))
    return _lasting[-1]
