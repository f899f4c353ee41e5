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
from .forces import Fields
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
        if sector.energy.functional.is_local and not parallel.anywhere(space.comm, differ):
            del self._blocks[1:]
        self._matrices: dict[int, Any] = {}

    def parts(
        self, sector: Sector, petsc: str | None, precision: float, stack: ExitStack
    ) -> list[Part]:
        """With multigrid under these PETSc options, or with factors if they are None. Parts that
        are the same operator share their functions. The `precision` is as for `Fields`."""
        free, is_local = sector.free(), sector.energy.functional.is_local
        fields = None if is_local else Fields(self._background, sector, precision, stack)
        parts: list[Part] = []
        for number, (columns, blocks) in enumerate(zip(self._columns, self._blocks, strict=False)):
            own = free[:, columns]
            masses = {(c, c): self._cells.masses for c in range(own.shape[1])}
            hessian, mass = (partial(self._cells.apply, b, own) for b in (blocks, masses))
            if fields:
                hessian = partial(self._with_fields, hessian, fields, columns, own)
            if petsc is None:
                inverse, count = self._factorised(number, own, stack)
            else:
                inverse, count = self._multigrid(sector, number, petsc, stack), None
            parts.append(Part(columns, own, self._is_real, hessian, mass, inverse, count))
        return parts + [parts[0]._replace(columns=c) for c in self._columns[len(parts) :]]

    def _with_fields(
        self, local: Operator, fields: Fields, columns: slice, free: np.ndarray, stack: np.ndarray
    ) -> np.ndarray:
        images = [fields.image(self._cells.with_ghosts(z), columns)[: len(free)] for z in stack]
        return local(stack) + np.array(images) * free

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
        factors = Factors(
            space.comm, self._matrices[number], np.repeat(free, copies, axis=1), space.dim
        )
        stack.enter_context(parallel.closing(space.comm, factors.close))
        count = factors.negative_count // copies
        return (lambda f: factors.solve(f.view(float)).view(f.dtype)), count

    def _multigrid(self, sector: Sector, number: int, petsc: str, stack: ExitStack) -> Operator:
        """The flow's, with V shifted in each cell to bring a_u close to this part of H."""
        background, is_split, solvers = self._background, len(self._columns) > 1, []
        shift = background.slowest + np.maximum(-background.iterate.levels, -background.floors)
        if number == 0:  # a change of density is stiffer than one of phase
            shift += np.maximum(background.response[1], 0).mean(axis=2).T / (2 - is_split)
        for space in sector.spaces[: 2 - is_split]:
            solvers.append(riesz := RieszSolver(space, sector.width // 2, petsc))
            stack.enter_context(parallel.closing(space.comm, riesz.close))
            riesz.assemble(
                background.linear(space).for_metric(), space.zeros(), np.ascontiguousarray(shift)
            )

        def solve(f: np.ndarray) -> np.ndarray:
            loads = zip(solvers, np.hsplit(self._cells.with_ghosts(f), len(solvers)), strict=True)
            return np.hstack([riesz.solve(own, NUMBERS.riesz_tolerance) for riesz, own in loads])[
                : len(f)
            ]

        return lambda functionals: np.array([solve(f) for f in functionals])
