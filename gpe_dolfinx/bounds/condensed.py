"""A definite system for a vector field, whose nodes inside cells are eliminated cell by cell."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc

from ..fem.space import Space
from ..runtime import parallel


class Condensed:
    """Its methods are collective, and whoever creates it must `close` it. All its matrices share
    one pattern and MUMPS's analysis of that, which cost as much as the factors do.

    Args:
        free: Flags of shape (node, axis) on the unknowns.
    """

    def __init__(self, space: Space, free: np.ndarray) -> None:
        self._space, (count, size), dim = space, space.dofs.shape, space.dim
        self._outer, self._inner = np.hsplit(space.dofs, [size - space.element.interior])
        k, self._rows = dim * self._outer.shape[1], free.copy()
        self._rows[self._inner] = self._rows[space.owned :] = False
        numbers, owned = space.zeros(), int(self._rows.sum())
        numbers[self._rows] = 1 + parallel.offset(space.comm, owned) + np.arange(owned)
        numbers = space.update_ghosts(numbers)[self._outer].reshape(count, k)
        self._numbers = numbers.astype(PETSc.IntType) - 1  # PETSc skips those that are −1
        lengths = space.sum_at(self._outer, np.full((*self._outer.shape, dim), k))[self._rows]
        total = int(parallel.total(space.comm, owned))
        widths = [np.minimum(lengths, n).astype(PETSc.IntType) for n in (owned, total - owned)]
        self._matrix = PETSc.Mat().createSBAIJ(
            ((owned, total),) * 2, 1, nnz=widths if owned else (0, 0), comm=space.comm
        )
        self._matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        self._pc = PETSc.PC().create(space.comm)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setOperators(self._matrix)

    def solve(self, matrices: Iterable[tuple[slice, np.ndarray]], loads: np.ndarray) -> np.ndarray:
        """The solution, which is not finite if MUMPS has failed.

        Args:
            matrices: Runs of cells with their matrices, whose rows are in the order (node, axis).
            loads: Of shape (cell, node, axis).
        """
        space, count = self._space, len(loads)
        k, m = space.dim * self._outer.shape[1], space.dim * self._inner.shape[1]
        loads, solved = loads.reshape(count, k + m, 1).copy(), np.empty((count, m, k + 1))
        if self._matrix.assembled:
            self._matrix.zeroEntries()
        with parallel.together(space.comm):
            for cells, H in matrices:
                right = np.concatenate([H[:, k:, :k], loads[cells, k:]], axis=2)
                solved[cells] = np.linalg.solve(H[:, k:, k:], right)
                change, rows = H[:, :k, k:] @ solved[cells], self._numbers[cells]
                values = (H[:, :k, :k] - change[:, :, :k]).reshape(-1, k * k)
                self._matrix.setValuesRCV(rows, rows, values, addv=True)
                loads[cells, :k] -= change[:, :, k:]
        self._matrix.assemble()
        solution, load = self._matrix.createVecs()
        shares = loads[:, :k].reshape(*self._outer.shape, space.dim)
        load.array[:], t = space.sum_at(self._outer, shares)[self._rows], space.zeros()
        self._pc.apply(load, solution)
        t[self._rows] = solution.array_r
        solution.destroy()
        load.destroy()
        on_faces = space.update_ghosts(t)[self._outer].reshape(count, k, 1)
        inside = solved[:, :, k:] - solved[:, :, :k] @ on_faces
        t[self._inner] = inside.reshape(*self._inner.shape, space.dim)
        return t

    def close(self) -> None:
        self._pc.destroy()
        self._matrix.destroy()
