"""The factorised Hessian, as an inverse among the tangents and as a source of eigenfunctions.

Functions and functionals come in stacks, of shape (count, node, component).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime import parallel
from .energy import Energy
from .factors import Factors
from .hessian import Form, Points, assembled, second_derivatives
from .space import Space

_DEPENDENT = 1e-20  # of a function's square: what round-off leaves of it beside the others


class Basis(NamedTuple):
    """Functions that are orthonormal in L², and their functionals (v, ·)."""

    functions: np.ndarray
    masses: np.ndarray

    def combined(self, rows: np.ndarray) -> "Basis":
        return Basis(*(np.tensordot(rows, stack, 1) for stack in self))


def products(space: Space, functionals: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Each of one stack applied to each of the other. Collective."""
    left, right = (stack[:, : space.owned] for stack in (functionals, functions))
    return parallel.summed(space.comm, np.tensordot(left, right, axes=((1, 2), (1, 2))))


def orthonormal(energy: Energy, functions: Sequence[np.ndarray] | np.ndarray) -> Basis:
    nothing = np.empty((0, *energy.space.zeros().shape))
    return _extended(energy, Basis(nothing, nothing), functions)


def _extended(energy: Energy, basis: Basis, functions: Sequence[np.ndarray] | np.ndarray) -> Basis:
    """By Gram and Schmidt's method, done twice."""
    space, count = energy.space, len(basis.functions)
    room = np.empty((len(functions), *basis.functions.shape[1:]))
    found, masses = (np.concatenate([stack, room]) for stack in basis)
    for v in functions:
        removed = 0.0
        for _ in range(2):
            shares = products(space, masses[:count], v[None])[:, 0]
            v, removed = v - np.tensordot(shares, found[:count], 1), removed + shares @ shares
        mass = energy.apply(v).mass
        if (square := space.dot(mass, v)) > _DEPENDENT * removed:
            found[count], masses[count], count = v / square**0.5, mass / square**0.5, count + 1
    return Basis(found[:count], masses[:count])


class Resolvent:
    """The inverse of H = E″(u) − λ among the functions that are orthogonal to those `held`. Its
    methods are collective, and whoever creates it must `close` it.

    Attributes:
        negative_count: How many of H's eigenvalues there are negative.
    """

    def __init__(
        self,
        energy: Energy,
        u: np.ndarray,
        eigenvalues: np.ndarray,
        held: Sequence[np.ndarray] = (),
    ) -> None:
        self._energy, space = energy, energy.space
        levels = np.repeat(eigenvalues, space.components // len(eigenvalues))

        def form(points: Points) -> Form:
            jets, fields = points.jets(u), points.fields(energy)
            entries = second_derivatives(energy.functional, points.x, jets, fields)
            for c, level in enumerate(levels):
                entries[(c, 0), (c, 0)] = entries.get(((c, 0), (c, 0)), np.zeros((1, 1))) - level
            return entries

        free, matrix = space.zeros() == 0, assembled(space, space.components, form)
        free[space.boundary] = False
        with parallel.closing(space.comm, matrix.destroy):
            self._factors = Factors(space.comm, matrix, free[: space.owned])
        self._borders = orthonormal(energy, held).masses
        self._responses = self._unconstrained(self._borders)
        self._schur = products(space, self._borders, self._responses)
        of_borders = int(np.sum(np.linalg.eigvalsh(self._schur) < 0))
        self.negative_count = self._factors.negative_count - of_borders

    def close(self) -> None:
        self._factors.close()

    def solve(self, loads: np.ndarray) -> np.ndarray:
        w = self._unconstrained(loads)
        multipliers = np.linalg.solve(self._schur, products(self._energy.space, self._borders, w))
        return w - np.tensordot(multipliers.T, self._responses, 1)

    def ritz_pairs(self, functions: np.ndarray, depth: int) -> tuple[np.ndarray, Basis]:
        """The eigenvalues of H⁻¹, ascending, in the Krylov space that these functions begin.

        They lie within H⁻¹'s spectrum, so none suggests that H is nearer to singular than it is.
        """
        basis = orthonormal(self._energy, functions)
        images = latest = self.solve(basis.masses)
        for _ in range(depth - 1):
            basis = _extended(self._energy, basis, latest)
            latest = self.solve(basis.masses[len(images) :])
            images = np.concatenate([images, latest])
        values, vectors = np.linalg.eigh(products(self._energy.space, basis.masses, images), "U")
        return values, basis.combined(vectors.T)

    def _unconstrained(self, loads: np.ndarray) -> np.ndarray:
        space, w = self._energy.space, np.zeros_like(loads)
        if len(loads):
            w[:, : space.owned] = self._factors.solve(loads[:, : space.owned])
        for function in w:
            space.update_ghosts(function)
        return w
