"""H and M in a sector, applied cell by cell, and the two ways to precondition H.

They act on stacks of functions, of shape (function, owned node, column). All is collective.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..fem.factors import Factors
from ..fem.hessian import Blocks, cell_matrices, from_cell_matrices, incidence
from ..fem.riesz import RieszSolver
from ..fem.space import Space, added_up
from ..runtime import parallel
from .numbers import NUMBERS
from .sectors import Background, Sector

Operator = Callable[[np.ndarray], np.ndarray]


class Part(NamedTuple):
    """Some columns of z, which H does not couple to the others.

    Attributes:
        negative_count: Of the shifted H's eigenvalues; None if nothing was factorised.
    """

    columns: slice
    free: np.ndarray
    is_real: bool
    hessian: Operator
    mass: Operator
    precondition: Operator
    negative_count: int | None


class Cellwise:
    """Applies the cells' matrices. That is as fast as an assembled one, and needs no assembly."""

    def __init__(self, space: Space) -> None:
        self.space, self._incidence, self._shared = space, incidence(space), space.scalar_vector()
        blocks = cell_matrices(space, lambda _: {((0, 0), (0, 0)): np.ones((1, 1))})
        self.masses = blocks.get((0, 0), np.empty((0, space.element.size, space.element.size)))

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """For values whose first axis is the node."""
        ghosts = np.zeros((self._incidence.shape[0] - len(owned), *owned.shape[1:]), owned.dtype)
        return self._added_up(np.ascontiguousarray(np.concatenate([owned, ghosts])))

    def apply(self, blocks: Blocks, free: np.ndarray, stack: np.ndarray) -> np.ndarray:
        nodal = self.with_ghosts(stack.transpose(1, 2, 0))
        images, local = np.zeros_like(nodal), {}
        for (c, d), block in blocks.items():
            if d not in local:
                local[d] = np.ascontiguousarray(nodal[:, d]).take(self.space.dofs, axis=0)
            shares = (block @ local[d].view(block.dtype)).view(stack.dtype)
            images[:, c] += self._incidence @ shares.reshape(-1, len(stack))
        owned = self._added_up(images)[: self.space.owned]
        return np.ascontiguousarray(owned.transpose(2, 0, 1)) * free

    def _added_up(self, values: np.ndarray) -> np.ndarray:
        if self.space.comm.size > 1:
            for column in values.reshape(len(values), math.prod(values.shape[1:])).view(float).T:
                self._shared.array[:] = column
                column[:] = added_up(self._shared)
        return values


class Hessian:
    """H for one azimuthal number and wave vector. It serves every parity.

    Args:
        stack: Takes over what must be closed.

    Attributes:
        has_mirrored_spectrum: Whether each eigenvalue ω has a partner −ω, or −conj(ω).
    """

    def __init__(
        self, background: Background, cells: Cellwise, sector: Sector, stack: ExitStack
    ) -> None:
        self._background, self._cells, self._stack = background, cells, stack
        self._is_real, half, space = not sector.label.wavevector, sector.width // 2, cells.space
        blocks = cell_matrices(space, lambda at: sector.restricted(at, background.hessian(at)))
        couples = sector.is_complex or bool(sector.symplectic.diagonal().any())
        couples = parallel.anywhere(
            space.comm, [couples, *(c // half != d // half for c, d in blocks)]
        )
        self.has_mirrored_spectrum = not couples or (sector.is_complex and self._is_real)
        self._columns = [slice(0, 2 * half)] if couples else [slice(0, half), slice(half, 2 * half)]
        self._blocks = [
            {
                (c - own.start, d - own.start): block
                for (c, d), block in blocks.items()
                if own.start <= c < own.stop
            }
            for own in self._columns
        ]
        sums, differences = self._blocks[0], self._blocks[-1]
        differ = sums.keys() != differences.keys() or any(
            not np.array_equal(block, differences[pair]) for pair, block in sums.items()
        )
        if not parallel.anywhere(space.comm, differ):  # as without an interaction
            del self._blocks[1:]
        self._matrices: dict[int, Any] = {}

    def parts(self, sector: Sector, petsc: str | None, stack: ExitStack) -> list[Part]:
        """With multigrid under these PETSc options, or with factors if they are None. Parts that
        are the same operator share their functions."""
        free = sector.free()
        parts: list[Part] = []
        for number, columns in enumerate(self._columns):
            if number == len(self._blocks):
                parts.append(parts[0]._replace(columns=columns))
                continue
            own, blocks = free[:, columns], self._blocks[number]
            masses = {(c, c): self._cells.masses for c in range(own.shape[1])}
            hessian, mass = (partial(self._cells.apply, b, own) for b in (blocks, masses))
            if petsc is None:
                inverse, count = self._factorised(number, own, stack)
            else:
                inverse, count = self._multigrid(sector.spaces[0], number == 0, petsc, stack), None
            parts.append(Part(columns, own, self._is_real, hessian, mass, inverse, count))
        return parts

    def _factorised(self, number: int, free: np.ndarray, stack: ExitStack) -> tuple[Operator, int]:
        """PETSc's numbers are real, so a complex H acts on real and imaginary parts."""
        space, width, copies = self._cells.space, free.shape[1], 2 - self._is_real
        if number not in self._matrices:
            blocks, shift = dict(self._blocks[number]), NUMBERS.shift * self._background.slowest
            for c in range(width if space.cell_count else 0):
                blocks[c, c] = blocks[c, c] + shift * self._cells.masses
            if not self._is_real:
                blocks = {
                    (2 * c + i, 2 * d + j): np.ascontiguousarray((block * 1j ** (j - i)).real)
                    for (c, d), block in blocks.items()
                    for i, j in np.ndindex(2, 2)
                }
            matrix = self._matrices[number] = from_cell_matrices(space, copies * width, blocks)
            self._stack.enter_context(parallel.closing(space.comm, matrix.destroy))
        factors = Factors(space.comm, self._matrices[number], np.repeat(free, copies, axis=1))
        stack.enter_context(parallel.closing(space.comm, factors.close))
        return lambda f: factors.solve(f.view(float)).view(
            f.dtype
        ), factors.negative_count // copies

    def _multigrid(self, space: Space, is_density: bool, petsc: str, stack: ExitStack) -> Operator:
        """The flow's, with V shifted in each cell to bring a_u close to this part of H."""
        background, energy = self._background, self._background.energy
        shift = background.slowest + np.maximum(-background.iterate.levels, -background.floors)
        if is_density:
            shift += np.maximum(background.response[1], 0).mean(axis=2).T
        riesz = RieszSolver(space, energy.functional.species, petsc)
        stack.enter_context(parallel.closing(space.comm, riesz.close))
        riesz.assemble(energy.for_metric(), background.iterate.u, np.ascontiguousarray(shift))

        def solve(f: np.ndarray) -> np.ndarray:
            return riesz.solve(self._cells.with_ghosts(f), NUMBERS.riesz_tolerance)[: space.owned]

        return lambda functionals: np.array([solve(f) for f in functionals])
