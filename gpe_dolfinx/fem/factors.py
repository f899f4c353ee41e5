"""MUMPS's factors of a symmetric matrix, which may be indefinite, and its inertia."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime import parallel
from ..runtime.errors import SolverError

# The first keeps ScaLAPACK out, whose negative pivots would not be counted. The second doubles the
# room for pivots that are delayed.
_CONTROLS = {13: 1, 14: 100}
_BY_LEAST_FILL = {7: 2}  # an ordering that is quick to find, and below 3D as good as dissection
_STATUS, _NEGATIVE_PIVOTS = 1, 12  # entries of MUMPS's INFOG
_OUT_OF_MEMORY = (-8, -9, -13, -19)


def require_mumps(purpose: str) -> None:
    if not PETSc.Sys.hasExternalPackage("mumps"):
        cause = f"{purpose} need a PETSc that was built with MUMPS; ground states do not"
        raise parallel.shared(ImportError(cause))


class Factors:
    """Its methods are collective, and whoever creates it must `close` it.

    Args:
        matrix: As from `hessian.assembled`. It is not kept.
        free: Flags of shape (owned node, width) on the rows that are unknowns.
        dim: The mesh's.

    Attributes:
        negative_count: How many of the eigenvalues on these rows are negative.

    Raises:
        SolverError: On every rank, if the matrix is singular or memory runs out.
    """

    def __init__(self, comm: MPI.Comm, matrix: Any, free: np.ndarray, dim: int = 3) -> None:
        self._free, self._comm = free, comm
        rows = np.flatnonzero(free) + matrix.getOwnershipRange()[0]
        chosen = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=self._comm)
        part = matrix.createSubMatrix(chosen, chosen)
        part.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._rows, self._pc = part.getSizes()[0], PETSc.PC().create(self._comm)
        self._pc.setOperators(part)
        chosen.destroy()
        part.destroy()
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._factor = self._pc.getFactorMatrix()
        for control, value in (_CONTROLS | (_BY_LEAST_FILL if dim < 3 else {})).items():
            self._factor.setMumpsIcntl(control, value)
        try:
            self._pc.setUp()
        except PETSc.Error:
            self._fail()
        if self._factor.getMumpsInfog(_STATUS) < 0:  # for which PETSc only sets a flag
            self._fail()
        self.negative_count = int(self._factor.getMumpsInfog(_NEGATIVE_PIVOTS))

    def solve(self, f: np.ndarray) -> np.ndarray:
        """For a stack of right-hand sides, each of the shape of `free`. Other rows stay zero."""
        sizes, w = (self._rows, (PETSc.DECIDE, len(f))), np.zeros(f.shape)
        right, solution = (PETSc.Mat().createDense(sizes, comm=self._comm) for _ in range(2))
        for block in (right, solution):
            block.setUp()
            block.assemble()
        right.getDenseArray()[:] = f[:, self._free].T
        self._factor.matSolve(right, solution)
        w[:, self._free] = solution.getDenseArray().T
        right.destroy()
        solution.destroy()
        if self._factor.getMumpsInfog(_STATUS) < 0:
            self._fail()
        return w

    def close(self) -> None:
        self._factor.destroy()
        self._pc.destroy()

    def _fail(self) -> None:
        status = self._factor.getMumpsInfog(_STATUS)
        cause = "it ran out of memory, error" if status in _OUT_OF_MEMORY else "its error is"
        raise parallel.shared(
            SolverError(f"MUMPS could not factorise the Hessian ({cause} {status})")
        ) from None
