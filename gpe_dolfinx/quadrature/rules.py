"""Adaptive integration of a rough function times Legendre polynomials, over simplices.

A simplex is the image of a cube in collapsed coordinates, and the integral over it is nested: one
adaptive Gauss rule per axis. A panel is split where the function jumps, if it does, and halved
otherwise. So a jump costs a few panels, where subdividing the simplex would gain a bit per round.
"""

from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..geometry.reference import vertex_orders
from ..runtime.clock import overdue
from .jumps import PRECISION, Function, find_jumps, most_crossing_edges

_GUIDED_ROUNDS = 5  # of cutting panels in two
_INSET = PRECISION  # of the sentinels
_BLOCK = 400_000  # numbers in the largest array


class OutOfTime(Exception):
    """Abandons an attempt at better integrals, which leaves the earlier ones and their errors."""


def check_time() -> None:
    if overdue():
        raise OutOfTime


class LineRule(NamedTuple):
    """A Gauss rule on (0, 1) whose nodes have a sentinel added at either end.

    Sentinels have no weight. They are compared with the polynomial through the Gauss nodes, which
    measures the error, and exposes a jump even if it lies beyond the outermost node.
    """

    nodes: np.ndarray
    weights: np.ndarray
    misfits: np.ndarray  # (2, node): from values to the error at each end


@cache
def line_rule(count: int) -> LineRule:
    nodes, weights = legendre.leggauss(count)
    ends = np.array([-1.0, 1.0]) * (1 - 2 * _INSET)
    fit = np.linalg.inv(legendre.legvander(nodes, count - 1))
    extrapolation = legendre.legvander(ends, count - 1) @ fit
    misfits = np.column_stack([[-1, 0], extrapolation, [0, -1]])
    nodes = np.concatenate([ends[:1], nodes, ends[1:]])
    return LineRule((nodes + 1) / 2, np.pad(weights / 2, 1), misfits / count)


def legendre_at(t: np.ndarray, degree: int) -> np.ndarray:
    return legendre.legvander(2 * t - 1, degree)


@cache
def _polynomial_moments(degree: int, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """A matrix from moments against Legendre products on one or two axes to those against
    polynomials on the simplex; and these polynomials' degrees."""
    if axes == 1:
        return np.eye(degree + 1), np.arange(degree + 1)
    pairs = [(j, k) for j in range(degree + 1) for k in range(degree + 1 - j)]
    matrix, rest = np.zeros((degree + 1, degree + 1, len(pairs))), legendre.Legendre([0.5, -0.5])
    for column, (j, k) in enumerate(pairs):  # P_j(s) (1 − s)^k P_k(t)
        matrix[: j + k + 1, k, column] = (legendre.Legendre.basis(j) * rest**k).coef
    return matrix.reshape(-1, len(pairs)), np.sum(pairs, axis=1)


def collapse(t: list[Any]) -> list[np.ndarray]:
    """Barycentric coordinates from those of the cube. Axis k has the Jacobian (1 − t)^(d−1−k)."""
    rest, others = np.ones(()), []
    for fraction in t:
        others.append(rest * fraction)
        rest = rest * (1 - fraction)
    return list(np.broadcast_arrays(rest, *others))


def drawn_in(corners: np.ndarray) -> np.ndarray:
    """The cells shrunk by round-off, so that a jump along a facet leaves no sample in doubt."""
    spokes = corners - corners.mean(axis=1, keepdims=True)
    reach = np.abs(corners).max(axis=1) / np.abs(spokes).max(axis=1)
    return corners - np.minimum(2e-15 * reach.max(axis=1), 0.01)[:, None, None] * spokes


def _frames(probe: Function, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertex order that suits each cell, and flags on the cells that have a pole.

    A pole goes to the collapsed vertex, where the Jacobian cancels 1/r. Otherwise the innermost
    lines are made to cross the jumps: where they graze one, the outer integrands are singular.
    """
    dim, spokes = corners.shape[2], corners.mean(axis=1, keepdims=True) - corners
    if dim == 1:
        return np.zeros(len(corners), dtype=int), np.zeros(len(corners), dtype=bool)
    far, near, nearer = (
        np.abs(probe((corners + t * spokes).transpose(2, 0, 1))) for t in (1e-3, 1e-6, 1e-9)
    )
    is_pole = (near > 10 * far) & (nearer > 10 * near)
    poles, orders = is_pole.any(axis=1), vertex_orders(dim)
    with_apex = orders[:, 1] == is_pole.argmax(axis=1)[:, None]
    crossing = (orders[:, [0, -1]] == most_crossing_edges(probe, corners)[:, None]).all(axis=2)
    return np.where(poles[:, None], with_apex, crossing).argmax(axis=1), poles


class NestedRule:
    """Integrates over the reference simplex, with at most `panels` panels on any one line.

    Attributes:
        orders: For each cell, the row of `vertex_orders` that gives the frame of its integrals.
        lowest: The least value seen in each cell.
    """

    def __init__(
        self,
        function: Function,
        probe: Function,
        corners: np.ndarray,
        degree: int,
        rule: LineRule,
        panels: int,
        guide: Function | None = None,
    ) -> None:
        """`probe` is `function` without its checks: a search may land right on a singularity.
        Every line is cut at the jumps of `guide`, whether or not `function` shows any."""
        self._function, self._probe, self._guide = function, probe, guide
        self.orders, self._poles = _frames(probe, corners)
        corners = np.take_along_axis(
            corners, vertex_orders(corners.shape[2])[self.orders, :, None], 1
        )
        self._corners = np.ascontiguousarray(corners.transpose(1, 2, 0))
        self.lowest = np.full(len(corners), np.inf)
        self._dim, self._degree, self._rule, self._panels = corners.shape[2], degree, rule, panels

    def integrate(self, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's integrals against products of Legendre polynomials, and their error."""
        return self._lines(np.arange(len(tolerance)), np.empty((0, len(tolerance))), tolerance)

    def _line(
        self, cells: np.ndarray, outer: np.ndarray, inner: list[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The origins and slopes of the lines on which the coordinate after `outer` varies."""
        corners = self._corners.take(cells, axis=2)
        start, end = (
            reduce(np.add, map(np.multiply, collapse([*outer, t, *inner]), corners))
            for t in (0.0, 1.0)
        )
        return start, end - start

    def _first_panels(
        self, cells: np.ndarray, outer: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their lines, starts and ends. On outer axes, looking for kinks costs far less than a
        panel that fails. A flat jump makes two at most."""
        line, start, end = np.arange(len(cells)), np.zeros(len(cells)), np.ones(len(cells))
        fresh, rounds = line, 2 if len(outer) < self._dim - 1 else 0
        for _ in range(_GUIDED_ROUNDS if self._guide else rounds):
            if not len(fresh):
                break
            on, probe = line[fresh], self._guide or self._probe
            cut = self._jumps(probe, cells[on], outer[:, on], start[fresh], end[fresh])
            split, cut = fresh[~np.isnan(cut)], cut[~np.isnan(cut)]
            fresh = np.append(split, len(line) + np.arange(len(split)))
            line, start = np.append(line, line[split]), np.append(start, cut)
            end = np.append(end, end[split])
            end[split] = cut
        return line, start, end

    def _lines(
        self, cells: np.ndarray, outer: np.ndarray, tolerance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Integrate over the remaining axes, with the first coordinates fixed at `outer`."""
        width = (self._degree + 1) ** (self._dim - len(outer))
        step = max(
            1, _BLOCK // (len(self._rule.nodes) * max(width // (self._degree + 1), self._degree))
        )
        moments, errors = np.zeros((len(cells), width)), np.zeros(len(cells))
        line, start, end = self._first_panels(cells, outer)
        spent = np.bincount(line, minlength=len(cells))
        while len(line):
            parts = [
                self._integrate_panels(
                    cells[line[k]], outer[:, line[k]], start[k], end[k], tolerance[line[k]]
                )
                for k in (slice(first, first + step) for first in range(0, len(line), step))
            ]
            values, own_error, inner_error = map(np.concatenate, zip(*parts, strict=True))
            # A share by length alone could never be met next to a singularity.
            share = tolerance[line] * np.maximum(end - start, 0.05) / 2
            split = (own_error > share + inner_error) & (end - start > _INSET / 10)
            spent += 2 * np.bincount(line[split], minlength=len(cells))
            split &= spent[line] <= self._panels
            np.add.at(moments, line[~split], values[~split])
            np.add.at(errors, line[~split], (own_error + inner_error)[~split])
            line, start, end = line[split], start[split], end[split]
            cut = self._jumps(self._probe, cells[line], outer[:, line], start, end)
            cut = np.where(np.isnan(cut), (start + end) / 2, cut)
            line, start, end = np.tile(line, 2), np.append(start, cut), np.append(cut, end)
        return moments, errors

    def _integrate_panels(
        self,
        cells: np.ndarray,
        outer: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
        tolerance: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        check_time()
        rule, length = self._rule, end - start
        t = start[:, None] + length[:, None] * rule.nodes
        inset = np.minimum(_INSET, 1e-4 * length)  # enough to be on the right side of a cut
        t[:, 0], t[:, -1] = start + inset, end - inset
        remaining = self._dim - len(outer) - 1
        jacobian = (1 - t) ** remaining
        weights = length[:, None] * rule.weights * jacobian
        if remaining:
            count = len(rule.nodes)
            fixed = np.vstack([np.repeat(outer, count, axis=1), t.ravel()])
            values, errors = self._lines(
                np.repeat(cells, count), fixed, (tolerance[:, None] / 4 / jacobian).ravel()
            )
            values = values.reshape(*t.shape, -1)
            inner_error = (weights * errors.reshape(t.shape)).sum(axis=1)
        else:
            origin, slope = self._line(cells, outer, [])
            values = self._function(origin[:, :, None] + slope[:, :, None] * t)[:, :, None]
            inner_error = np.zeros(len(cells))
            np.minimum.at(self.lowest, cells, values.min(axis=(1, 2)))
        tested = legendre_at(t, self._degree).transpose(0, 2, 1) @ (weights[:, :, None] * values)
        if remaining:
            poles = self._poles[cells] & (len(outer) == 0)
            values = self._judged(values, t, end == 1, poles, remaining)
        misfit = np.abs(rule.misfits @ values).sum(axis=1).max(axis=1)
        # What round-off and the sentinels' larger inset put into the misfit of a smooth function.
        drift = np.abs(values[:, [0, -1]] - values[:, [1, -2]]).max(axis=(1, 2)) / rule.nodes[1]
        noise = np.minimum(2 * inset / length, 1e-6) * drift
        noise += 1e-14 * np.abs(values[:, 1:-1]).max(axis=(1, 2))
        own_error = length * np.maximum(misfit - noise, 0)
        return tested.reshape(len(cells), -1), own_error, inner_error

    def _judged(
        self, moments: np.ndarray, t: np.ndarray, last: np.ndarray, pole: np.ndarray, axes: int
    ) -> np.ndarray:
        """The integrands whose smoothness decides an outer panel's error.

        Only polynomials on the simplex are ever tested. Across a flat jump their integrands are
        polynomials too, where those of Legendre products are rational.
        """
        matrix, degrees = _polynomial_moments(self._degree, axes)
        rest, misfits = 1 - t, self._rule.misfits[1]
        # On the last panel the Jacobian would blind the sentinel, but a pole needs it.
        jacobian = np.where((last & ~pole)[:, None], rest[:, :1], rest) ** axes
        values = moments @ matrix * rest[:, :, None] ** degrees * jacobian[:, :, None]
        values[last & pole, -1] = misfits[:-1] @ values[last & pole, :-1] / -misfits[-1]
        return values

    def _jumps(
        self,
        probe: Function,
        cells: np.ndarray,
        outer: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
    ) -> np.ndarray:
        """Where panels should be split, or NaN. An inner integral has a kink where a jump meets
        its ends, so on an outer axis the search runs along the edges of the inner cube."""
        places, remaining = np.full(len(cells), np.nan), self._dim - len(outer) - 1
        for ones in range(remaining + 1):
            edge = [1 - _INSET if k == ones else _INSET for k in range(remaining)]
            k = np.flatnonzero(np.isnan(places))
            line = self._line(cells[k], outer[:, k], edge)
            places[k] = find_jumps(probe, *line, start[k], end[k])
        return places
