"""A symmetric system for a vector field, whose nodes inside cells are eliminated cell by cell."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc

from ..fem.factors import Factors
from ..fem.space import Space
from ..runtime import parallel


class Condensed:
    """Its methods are collective, and whoever creates it must `close` it.

    Args:
        free: Flags of shape (node, axis) on the unknowns.
        matrices: Runs of cells, each with its matrices, whose rows are in the order (node, axis).
    """

    def __init__(
        self, space: Space, free: np.ndarray, matrices: Iterable[tuple[slice, np.ndarray]]
    ) -> None:
        self._space, count, dim = space, space.cell_count, space.dim
        self._outer, self._inner = np.hsplit(
            space.dofs, [space.element.size - space.element.interior]
        )
        k, m = dim * self._outer.shape[1], dim * self._inner.shape[1]
        i, j = np.triu_indices(k)  # MUMPS reads only the upper triangle
        values = np.empty((count, len(i)))
        self._inside, self._extension = np.empty((count, m, m)), np.empty((count, m, k))
        with parallel.together(space.comm):
            for cells, H in matrices:
                self._inside[cells] = H[:, k:, k:]
                self._extension[cells] = -np.linalg.solve(H[:, k:, k:], H[:, k:, :k])
                values[cells] = (H[:, :k, :k] + H[:, :k, k:] @ self._extension[cells])[:, i, j]
        rows = dim * space.global_dofs()[:, : k // dim, None] + np.arange(dim)
        rows = rows.reshape(count, k).astype(PETSc.IntType)
        first, second, free = rows.take(i, axis=1), rows.take(j, axis=1), free.copy()
        free[self._inner] = False
        matrix = PETSc.Mat().create(space.comm)
        with parallel.closing(space.comm, matrix.destroy):
            matrix.setSizes(((dim * space.owned, PETSc.DECIDE),) * 2)
            matrix.setType("aij")
            matrix.setPreallocationCOO(
                np.minimum(first, second).ravel(), np.maximum(first, second).ravel()
            )
            matrix.setValuesCOO(values.ravel())
            self._factors = Factors(space.comm, matrix, free[: space.owned])

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """For the cells' loads, of shape (cell, node, axis)."""
        space, (count, m, k) = self._space, self._extension.shape
        outer, inner = np.hsplit(loads.reshape(count, k + m, 1), [k])
        outer = outer + self._extension.transpose(0, 2, 1) @ inner
        t = space.sum_at(self._outer, outer.reshape(*self._outer.shape, space.dim))
        t[: space.owned] = self._factors.solve(t[None, : space.owned])[0]
        on_faces = space.update_ghosts(t)[self._outer].reshape(count, k, 1)
        inner = np.linalg.solve(self._inside, inner) + self._extension @ on_faces
        t[self._inner] = inner.reshape(*self._inner.shape, space.dim)
        return t

    def close(self) -> None:
        self._factors.close()
