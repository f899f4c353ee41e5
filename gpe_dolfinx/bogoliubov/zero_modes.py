"""The changes of a state that cost nothing: of its phases, and motions that the energy allows."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..fem.hessian import Points
from ..geometry.domains import FreeSpace
from ..geometry.symmetry import Symmetry
from ..model.potentials import scattered_points
from ..runtime import parallel
from .sectors import Background, Sector

_TRIAL_MOTION = 0.3  # radians, or shares of the domain
_FREE_AT_WALL = 1e-3  # of a motion's largest change of u, below which a wall does not stop it
_INDEPENDENT = 1e-4  # of a change's square, that must be left beside the others
_OVERLAP = 0.9


class _Change(NamedTuple):
    flips: set[int]  # the mirrors in which its parity is not the state's
    turns: int
    amplitudes: np.ndarray  # Z at the cells' nodes, with a norm of about 1 or less
    has_partner: bool = True  # whether it stands for two eigenvalues


class ZeroModes:
    """Those of one state. Its methods are collective.

    A mesh gives them small frequencies, so they are known by their shapes.
    """

    def __init__(self, background: Background) -> None:
        self._background, self._space = background, background.energy.space
        self._nodes = Points(self._space, slice(None), at_nodes=True)
        self._jets = background.jets(self._nodes)
        self._changes = [*self._phases(), *self._motions()]

    def among(self, sector: Sector, functions: Iterator[np.ndarray]) -> list[int]:
        """Which of a sector's eigenfunctions they are. These must come by rising |ω|."""
        symmetry, found = self._space.symmetry, []  # type: ignore[var-annotated]
        flips = set(sector.odd) ^ set(symmetry.odd)
        changes = [
            change
            for change in self._changes
            if (change.flips & set(symmetry.mirrors), change.turns) == (flips, sector.turns)
        ]
        if not changes:
            return found
        shapes = np.array([change.amplitudes for change in changes])
        sizes, directions = np.linalg.eigh(self._products(shapes, shapes))
        basis = (directions / np.sqrt(np.maximum(sizes, _INDEPENDENT)))[:, sizes > _INDEPENDENT]
        most = 2 * (basis.shape[1] - sum(not change.has_partner for change in changes))
        for number, z in enumerate(itertools.islice(functions, 4 * most + 4)):
            Z = np.moveaxis(self._space.cell_values(z @ sector.to_amplitudes.T), 2, 0)[None]
            overlap = np.sum(np.abs(basis.conj().T @ self._products(shapes, Z)) ** 2)
            if len(found) < most and overlap > _OVERLAP * self._products(Z, Z).real.item():
                found.append(number)
        return found

    def _products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        shares = np.einsum("ickn,jckn->ij", a.conj(), b * self._nodes.weights)
        return parallel.summed(self._space.comm, shares)

    def _phases(self) -> Iterator[_Change]:
        """With each mass's own direction, which costs nothing either if E is quadratic."""
        u, masses = self._jets[:, 0], self._background.energy.constraints.targets
        turned = np.stack([-u[1::2], u[::2]], axis=1).reshape(u.shape)
        for mask in np.repeat(np.diag(masses**-0.5), len(u) // len(masses), axis=1):
            yield _Change(set(), 0, mask[:, None, None] * turned)
            yield _Change(set(), 0, mask[:, None, None] * u, has_partner=False)

    def _motions(self) -> Iterator[_Change]:
        """Along each axis, and around each. A motion is a matrix on the points (x, 1)."""
        symmetry, dim = self._space.symmetry, self._space.symmetry.dim
        for axes in itertools.combinations(range(dim + 1), 2):
            motion = np.zeros((dim + 1, dim + 1))
            motion[axes], motion[axes[::-1]] = 1, -(dim not in axes)
            if (symmetry.axial and 1 in axes) or not self._leaves_the_density(motion):
                continue
            turns = int(symmetry.axial and 0 in axes)
            if turns:  # with its twin in y
                twin = motion[np.ix_(*[[1, 0, *range(2, dim + 1)]] * 2)]
                motion = motion + 1j * twin
            x = np.concatenate([symmetry.embed(self._nodes.x), np.ones_like(self._nodes.x[:1])])
            terms = np.tensordot(motion[:dim], x, 1) * self._jets[:, 1:]
            size = parallel.total(self._space.comm, np.abs(terms) ** 2 * self._nodes.weights)
            if self._clears_the_walls(change := terms.sum(axis=1)):
                yield _Change(set(axes), turns, change / np.sqrt(size))

    def _leaves_the_density(self, motion: np.ndarray) -> bool:
        symmetry, dim = self._space.symmetry, len(motion) - 1
        density = self._background.problem.functional(Symmetry(dim), is_complex=True)
        if any(field.grids for field in density.gas.fields.values()):
            return False
        bounds = symmetry.whole(self._space.bounds)
        step = np.append(np.ones(dim), np.ptp(bounds, axis=1).min() / 4)
        move = scipy.linalg.expm(_TRIAL_MOTION * motion * step)
        x = scattered_points(bounds, 256)
        jets = np.random.default_rng(0).random((density.components, 1 + dim, x.shape[1]))
        value = density.compiled([density.density], density.inputs)

        def sampled(x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            fields = [field.sample(x) for field in density.gas.fields.values()]
            return value(np.concatenate([x, jets[:, 0], *slopes, fields]))[0]

        rotation, shift = move[:dim, :dim], move[:dim, dim:]
        try:
            pair = sampled(x, jets[:, 1:]), sampled(rotation @ x + shift, rotation @ jets[:, 1:])
        except ValueError:  # a function that has no value outside its domain
            return False
        return bool(np.allclose(*pair, rtol=1e-12, atol=1e-12))

    def _clears_the_walls(self, change: np.ndarray) -> bool:
        if isinstance(self._background.problem.domain, FreeSpace):
            return True
        space, sizes = self._space, np.abs(change).max(axis=0)
        walls = space.with_symmetry(space.symmetry.unconstrained).boundary
        at_walls = parallel.largest(space.comm, sizes[np.isin(space.dofs, walls)])
        return at_walls <= _FREE_AT_WALL * parallel.largest(space.comm, sizes)
