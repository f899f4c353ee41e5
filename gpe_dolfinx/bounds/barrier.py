"""Finding a good field t, by a primal-dual Newton method with a barrier on the density.

Any t gives a true bound, so nothing here can make one false, as long as t is continuous and has no
normal component on the free faces. What falls is the gap between E(u) and the bound. It is convex,
and small at every point, so a rough rule will do for it.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..fem.kernels.tables import rule
from ..fem.space import Space
from ..geometry.boundary import Face
from ..geometry.reference import lagrange
from ..quadrature.tensor import blocks
from ..runtime import parallel
from .condensed import Condensed
from .integrand import INSET, Integrand
from .parts import Parts, Rule, basis

_CUT = 0.1  # of the barrier, in each step
_KEPT = 0.05  # of n and z at least, in each step
_MOST_STEPS = 40
_FEW_CELLS = 400  # on these, more points cost less than the levels that W's spikes between them do
_NODES_SHARE = 0.1  # of the weights, for the points that keep W from rising near a cell's faces
_STIFFENING = 1e-13  # of the Hessian's diagonal: in tiny cells, round-off hides fields without div


Slopes = Any  # for each axis and slot of t's jets, an array of shape (cell, point)


class Point(NamedTuple):
    """The field; and at the rule's points the density, and z, which is to be f′(n) − W."""

    t: np.ndarray
    n: np.ndarray
    z: np.ndarray


class Barrier:
    """Its methods are collective."""

    def __init__(self, integrand: Integrand) -> None:
        dim = integrand.space.dim
        self.space = space = Space(integrand.space.mesh, integrand.space.degree, dim)
        is_small = dim < 3 and parallel.total(space.comm, space.cell_count) < _FEW_CELLS
        self._rule = _rule(dim, space.degree, (2 + is_small) * space.degree)
        self._basis = basis(dim, space.element.size, self._rule)
        self._free = _free_components(space, integrand.is_in_free_space)
        self._expand(integrand)
        self._volume = parallel.total(space.comm, self._weights)

    def minimise(
        self, start: np.ndarray, first: float, last: float, must_stop: Callable[[], Any]
    ) -> np.ndarray:
        """From values of shape (cell, node, axis) that are about `first` above the least gap, to
        within `last` of it."""
        space, t = self.space, self.space.zeros()
        t[space.dofs] = start
        t, delta = space.update_ghosts(t) * self._free, max(first, last) / self._volume
        n = self._transform.density(self._linearised(t)[0], delta)
        point, least, mismatch = Point(t, n, delta / n), math.inf, 0.0
        system = Condensed(space, self._free)
        with (
            parallel.closing(space.comm, system.close),
            suppress(np.linalg.LinAlgError),
            np.errstate(all="ignore"),
        ):
            for _ in range(_MOST_STEPS):
                if must_stop():
                    break
                cost = self._integral(point.n * point.z)
                aim = max(_CUT * cost, min(cost, _CUT * mismatch), last / 2)  # wait for n
                point, decrement = self._advance(system, point, aim / self._volume)
                mismatch = self._mismatch(point)
                if (left := mismatch + _CUT * abs(decrement)) < least:
                    t, least = point.t, left
                if not left > last:
                    break
        return space.cell_values(t)

    def _advance(self, system: Condensed, point: Point, delta: float) -> tuple[Point, float]:
        """A whole step towards n·z = δ, cut short only at the points where n or z would lose its
        sign: a line search takes thrice as many. Also gives Newton's decrement."""
        space, (t, n, z), (W, slopes) = self.space, point, self._linearised(point.t)
        mean_field, beta = self._transform.derivatives(n)
        response = 1 / (beta + z / n)
        next_n = n + response * (W - mean_field + delta / n)
        load = -self._tested(slopes, self._weights * next_n) - self._load
        step = system.solve(self._hessians(slopes, n, response), load.transpose(1, 2, 0))
        next_n += response * self._change(slopes, step)
        next_z = z + (delta - z * next_n) / n
        return (
            Point(t + step, np.maximum(next_n, _KEPT * n), np.maximum(next_z, _KEPT * z)),
            parallel.total(space.comm, load * step.T[:, space.dofs]),
        )

    def _mismatch(self, point: Point) -> float:
        """∫ f*(W) + f(n) − W n, for the parabola that touches f at n."""
        mean_field, beta = self._transform.derivatives(point.n)
        excess = self._linearised(point.t)[0] - mean_field
        change = np.maximum(excess / beta, -point.n)
        return self._integral(change * (excess - beta * change / 2))

    def _integral(self, values: np.ndarray) -> float:
        return parallel.total(self.space.comm, np.vdot(self._weights, values))

    def _linearised(self, t: np.ndarray) -> tuple[np.ndarray, Slopes]:
        """W, and its slopes by the jets."""
        values = t.T[:, self.space.dofs] @ self._basis[0]
        bent = np.einsum("abkq,bkq->akq", self._bends, values)
        W = self._W + self._change(self._slopes, t) + np.einsum("akq,akq->kq", bent, values) / 2
        return W, [[bent[a] + own[0], *own[1:]] for a, own in enumerate(self._slopes)]

    def _expand(self, integrand: Integrand) -> None:
        """W is a quadratic in t's jets on the reference cell."""
        space, dim = self.space, self.space.dim
        shape = (space.cell_count, len(self._rule.places))
        parts = Parts.of(integrand.space, integrand.u, np.empty((shape[0], dim + 1, 0)))
        x, fields = np.empty((dim, *shape)), np.empty((integrand.field_count, *shape))
        self._W, self._weights = np.empty((2, *shape))
        self._slopes, self._bends = np.empty((dim, dim + 1, *shape)), np.empty((dim, dim, *shape))
        self._load = np.empty((dim, space.cell_count, space.element.size))
        with parallel.together(space.comm):
            for block in blocks(*shape):
                sample, fields[:, block] = integrand.at(parts.take(block), self._rule)
                terms = integrand.forms.expansion(integrand.rows(sample, fields[:, block]))
                x[:, block], self._W[block] = sample.x, terms[0]
                self._weights[block] = sample.measure * self._rule.weights
                self._bends[:, :, block] = terms[-dim * dim :].reshape(dim, dim, -1, shape[1])
                slopes = terms[1 : -dim * dim].reshape(2, dim, dim + 1, -1, shape[1])
                slopes[:, :, 1:] = sum(
                    slopes[:, :, None, 1 + a] * sample.inverses[:, :, a].transpose(2, 0, 1)
                    for a in range(dim)
                )
                self._slopes[:, :, block] = slopes[0]
                self._load[:, block] = self._tested(slopes[1], self._weights[block])
        self._transform = integrand.transform(x, fields)

    def _change(self, slopes: Slopes, t: np.ndarray) -> np.ndarray:
        """W′t. One jet at a time, to save memory."""
        change = np.zeros_like(self._W)
        for row, nodal in zip(slopes, t.T[:, self.space.dofs], strict=True):
            for slope, table in zip(row, self._basis, strict=True):
                change += slope * (nodal @ table)
        return change

    def _tested(self, slopes: Slopes, weights: np.ndarray) -> np.ndarray:
        """Its transpose, of shape (axis, cell, node)."""
        rows = (zip(row, self._basis, strict=True) for row in slopes)
        return np.array([sum((s * weights) @ table.T for s, table in row) for row in rows])

    def _hessians(
        self, slopes: Slopes, n: np.ndarray, response: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        for block in blocks(len(n), self.space.element.size * n.shape[1] // 2):
            own = np.array([[slope[block] for slope in row] for row in slopes])
            yield block, self._cell_matrices(block, own, n[block], response[block])

    def _cell_matrices(
        self, block: slice, slopes: np.ndarray, n: np.ndarray, response: np.ndarray
    ) -> np.ndarray:
        """∫ n W″ + (∂n/∂W) W′ W′, with the rows in the order (node, axis)."""
        (dim, _, count, _), size = slopes.shape, self.space.element.size
        weights = self._weights[block]
        factors = (slopes * np.sqrt(weights * response)).transpose(3, 2, 0, 1)
        rows = factors.reshape(len(factors), -1, dim + 1) @ self._basis.transpose(2, 0, 1)
        rows = rows.reshape(-1, count, dim * size).transpose(1, 0, 2)
        H = (rows.transpose(0, 2, 1) @ rows).reshape(count, dim, size, dim, size)
        for a, b in itertools.combinations_with_replacement(range(dim), 2):
            if (bends := self._bends[a, b, block]).any():  # off the diagonal, only at round walls
                masses = (bends * weights * n) @ _products(dim, size, self._rule)
                H[:, a, :, b] += masses.reshape(count, size, size)
                H[:, b, :, a] = H[:, a, :, b].transpose(0, 2, 1)
        H = H.transpose(0, 2, 1, 4, 3).reshape(count, dim * size, dim * size)
        H[:, range(dim * size), range(dim * size)] *= 1 + _STIFFENING
        return H


def _free_components(space: Space, is_in_free_space: bool) -> np.ndarray:
    """Flags of shape (node, axis). On all outer faces but true walls, which lie across an axis, t
    has no component along that axis. In free space σ is zero beyond the mesh."""
    closed = (space.faces != Face.INNER) & ((space.faces != Face.WALL) | is_in_free_space)
    cells, opposite = np.nonzero(closed)
    vertices = (opposite[:, None] + 1 + np.arange(space.dim)) % (space.dim + 1)
    across = np.ptp(space.corners[cells[:, None], vertices], axis=1).argmin(axis=1)
    free = np.full(space.zeros().shape, True)
    for axis in range(space.dim):
        free[space.nodes_on(cells[across == axis], opposite[across == axis]), axis] = False
    return free


@cache
def _rule(dim: int, degree: int, of_nodes: int) -> Rule:
    places, weights = rule(dim, 2 * degree + 2)
    nodes = lagrange(dim, of_nodes).nodes
    nodes = nodes + INSET * (1 / (dim + 1) - nodes)
    even = np.full(len(nodes), _NODES_SHARE * weights.sum() / len(nodes))
    return Rule(np.vstack([places, nodes]), np.append((1 - _NODES_SHARE) * weights, even))


@cache
def _products(dim: int, size: int, rule: Rule) -> np.ndarray:
    values = basis(dim, size, rule)[0].T
    return (values[:, :, None] * values[:, None]).reshape(len(values), -1)
