"""The eigenvalues of A z = λ B z that lie nearest to zero, by SLEPc and MUMPS. All is collective.

A is symmetric and may be indefinite. B is symmetric and indefinite, or skew. M is the mass matrix.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..fem.space import Space
from ..runtime import parallel
from ..runtime.errors import SolverError
from ..runtime.signals import keeping_handlers

_TOLERANCE = 1e-9  # of the vectors; the eigenvalues' error is its square
_PROBE_TOLERANCE = 1e-4
_LEAST_KRYLOV_SPACE = 16
# MUMPS's controls. The first keeps ScaLAPACK out, whose negative pivots would not be counted.
_MUMPS_CONTROLS = {13: 1, 14: 100}
_NEGATIVE_PIVOTS = 12


def slepc() -> Any:
    try:
        with keeping_handlers():
            from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError(
            f"modes need SLEPc, which does not import ({error}); install slepc4py from where your "
            "PETSc came (on Debian: apt install python3-slepc4py-real). Solving does not need it"
        ) from None
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise ImportError("modes need a PETSc that was built with MUMPS; solving does not")
    return SLEPc


class Pencil:
    """It grows a subspace that A⁻¹B leaves invariant. Whoever creates one must `close` it.

    Args:
        matrices: A, B and M.
        free: Flags on this rank's rows that are unknowns.

    Attributes:
        negative_count: How many of A's eigenvalues are negative.
        projections: A, B and M in the subspace.
    """

    def __init__(self, space: Space, matrices: list[Any], free: np.ndarray) -> None:
        self._comm, self._free = space.comm, free
        rows = np.flatnonzero(free) + matrices[0].getOwnershipRange()[0]
        chosen = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=space.comm)
        self._matrices = [matrix.createSubMatrix(chosen, chosen) for matrix in matrices]
        chosen.destroy()
        A, B, _ = self._matrices
        self.size, self._random = A.getSize()[0], np.random.default_rng(space.comm.rank)
        self._vectors: list[Any] = []
        self._basis = np.empty((0, len(rows)))
        self.projections = np.empty((3, 0, 0))
        self._factors, self.negative_count = _factorised(A)
        self._operator = PETSc.Mat().createPython(
            A.getSizes(), _Quotient(self._factors, B), comm=space.comm
        )
        self._operator.setUp()

    def close(self) -> None:
        for item in (self._operator, self._factors, *self._vectors, *self._matrices):
            item.destroy()

    def reach(self) -> float:
        """The least |λ| outside the subspace.

        One Krylov space holds only one vector of a multiple eigenvalue. This one starts afresh.
        """
        with self._solved(1, _PROBE_TOLERANCE) as solver:
            return 1 / abs(solver.getEigenvalue(0))

    def extend(self, count: int) -> None:
        """By the next `count` eigenvalues, or a few more."""
        with self._solved(count, _TOLERANCE) as solver:
            self._vectors += solver.getInvariantSubspace()
        self._basis = np.array([vector.array_r for vector in self._vectors])
        image = self._vectors[0].duplicate()
        shares = np.empty((3, len(self._basis), len(self._basis)))
        for matrix, share in zip(self._matrices, shares, strict=True):
            for k, vector in enumerate(self._vectors):
                matrix.mult(vector, image)
                share[:, k] = self._basis @ image.array_r
        image.destroy()
        self.projections = parallel.summed(self._comm, shares)

    def vector(self, coefficients: np.ndarray) -> np.ndarray:
        """One of the subspace's, in the shape of `free`."""
        z = np.zeros(self._free.shape, dtype=complex)
        z[self._free] = coefficients.real @ self._basis + 1j * (coefficients.imag @ self._basis)
        return z

    @contextmanager
    def _solved(self, count: int, tolerance: float) -> Iterator[Any]:
        """A new solver each time: one that is reused with other sizes corrupts memory."""
        solver, start = slepc().EPS().create(self._comm), self._matrices[0].createVecRight()
        with parallel.closing(self._comm, lambda: (solver.destroy(), start.destroy())):
            start.array_w[:] = self._random.normal(size=self._basis.shape[1])
            size = min(count + max(count, _LEAST_KRYLOV_SPACE), self.size - len(self._vectors))
            solver.setOperators(self._operator)
            solver.setProblemType(solver.ProblemType.NHEP)
            solver.setDimensions(count, size, size)
            solver.setTolerances(tolerance, 1000)
            solver.setInitialSpace(start)
            if self._vectors:
                solver.setDeflationSpace(self._vectors)
            solver.solve()
            if not solver.getConverged():
                raise parallel.shared(SolverError("SLEPc found no further eigenvalue"))
            yield solver


class _Quotient:
    """A⁻¹B, as PETSc takes a matrix from Python."""

    def __init__(self, factors: Any, B: Any) -> None:
        self._factors, self._B = factors, B

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self._B.mult(x, y)
        self._factors.solve(y, y)


def _factorised(A: Any) -> tuple[Any, int]:
    """A solver, and the number of negative pivots."""
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp = PETSc.KSP().create(A.getComm())
    ksp.setType("preonly")
    ksp.setOperators(A)
    pc = ksp.getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    for control, value in _MUMPS_CONTROLS.items():
        factor.setMumpsIcntl(control, value)
    try:
        ksp.setUp()
    except PETSc.Error:
        cause = f"MUMPS could not factorise the Hessian (its error is {factor.getMumpsInfog(1)})"
        raise parallel.shared(SolverError(cause)) from None
    return ksp, int(factor.getMumpsInfog(_NEGATIVE_PIVOTS))
