"""Adaptive integration of a rough function times Legendre polynomials, over simplices.

A simplex is the image of a cube in collapsed coordinates, and the integral over it is nested: one
adaptive Gauss rule per axis. A panel is split where the function jumps, if it does, and halved
otherwise. So a jump costs a few panels, where subdividing the simplex would gain a bit per round.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .reference import vertex_orders

_INSET = 1e-11  # of the sentinels, and the precision to which jumps are found
_PROBES = 17
_BLOCK = 400_000  # numbers in the largest array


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


def collapse(t: list[np.ndarray]) -> list[np.ndarray]:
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


def _poles_to_apex(
    probe: Callable[[np.ndarray], np.ndarray], corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Vertex orders that put a pole at the collapsed vertex, where the Jacobian cancels 1/r; and
    flags on the cells that have one."""
    dim, spokes = corners.shape[2], corners.mean(axis=1, keepdims=True) - corners
    far, near, nearer = (
        np.abs(probe((corners + t * spokes).transpose(2, 0, 1))) for t in (1e-3, 1e-6, 1e-9)
    )
    is_pole = (near > 10 * far) & (nearer > 10 * near) & (dim > 1)
    with_apex = [list(vertex_orders(dim)[:, 1]).index(vertex) for vertex in range(dim + 1)]
    poles = is_pole.any(axis=1)
    return np.where(poles, np.take(with_apex, is_pole.argmax(axis=1)), 0), poles


class NestedRule:
    """Integrates over the reference simplex, with at most `panels` panels on any one line.

    Attributes:
        orders: For each cell, the row of `vertex_orders` that gives the frame of its integrals.
        lowest: The least value seen in each cell.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        probe: Callable[[np.ndarray], np.ndarray],
        corners: np.ndarray,
        degree: int,
        rule: LineRule,
        panels: int,
    ) -> None:
        """`probe` is `function` without its checks: a search may land right on a singularity."""
        self._function, self._probe = function, probe
        self.orders, self._poles = _poles_to_apex(probe, corners)
        corners = np.take_along_axis(
            corners, vertex_orders(corners.shape[2])[self.orders, :, None], 1
        )
        self._corners = corners.transpose(1, 2, 0)
        self.lowest = np.full(len(corners), np.inf)
        self._dim, self._degree, self._rule, self._panels = corners.shape[2], degree, rule, panels

    def integrate(self, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's integrals against products of Legendre polynomials, and their error."""
        return self._lines(np.arange(len(tolerance)), np.empty((0, len(tolerance))), tolerance)

    def _points(self, cells: np.ndarray, outer: np.ndarray, inner: list[np.ndarray]) -> np.ndarray:
        """Along lines: the first of `inner` varies, and so the points are affine in it."""
        corners, t = self._corners[:, :, cells], inner[0]
        start, end = (
            np.einsum("vl,vdl->dl", collapse([*outer, np.full(len(cells), s), *inner[1:]]), corners)
            for s in (0.0, 1.0)
        )
        return start[:, :, None] + (end - start)[:, :, None] * t

    def _lines(
        self, cells: np.ndarray, outer: np.ndarray, tolerance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Integrate over the remaining axes, with the first coordinates fixed at `outer`."""
        width = (self._degree + 1) ** (self._dim - len(outer))
        step = max(
            1, _BLOCK // (len(self._rule.nodes) * max(width // (self._degree + 1), self._degree))
        )
        moments, errors = np.zeros((len(cells), width)), np.zeros(len(cells))
        spent = np.ones(len(cells), dtype=int)
        line, start, end = np.arange(len(cells)), np.zeros(len(cells)), np.ones(len(cells))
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
            cut = self._cuts(cells[line], outer[:, line], start, end)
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
            values = self._function(self._points(cells, outer, [t]))[:, :, None]
            inner_error = np.zeros(len(cells))
            np.minimum.at(self.lowest, cells, values.min(axis=(1, 2)))
        tested = legendre_at(t, self._degree).transpose(0, 2, 1) @ (weights[:, :, None] * values)
        at_pole = self._poles[cells] & (end == 1) & (len(outer) == 0)
        if at_pole.any():  # judge the product with the Jacobian, and not at the pole itself
            values[at_pole] *= ((1 - t) / length[:, None])[at_pole, :, None] ** remaining
            values[at_pole, -1] = rule.misfits[1, :-1] @ values[at_pole, :-1] / -rule.misfits[1, -1]
        misfit = np.abs(rule.misfits @ values).sum(axis=1).max(axis=1)
        # What round-off and the sentinels' larger inset put into the misfit of a smooth function.
        drift = np.abs(values[:, [0, -1]] - values[:, [1, -2]]).max(axis=(1, 2)) / rule.nodes[1]
        noise = np.minimum(2 * inset / length, 1e-6) * drift
        noise += 1e-14 * np.abs(values[:, 1:-1]).max(axis=(1, 2))
        own_error = length * (1 - start) ** remaining * np.maximum(misfit - noise, 0)
        return tested.reshape(len(cells), -1), own_error, inner_error

    def _cuts(
        self, cells: np.ndarray, outer: np.ndarray, start: np.ndarray, end: np.ndarray
    ) -> np.ndarray:
        """Where to split panels. An inner integral has a kink where a jump meets its ends, so on
        an outer axis the search runs along the edges of the inner cube."""
        cuts, remaining = (start + end) / 2, self._dim - len(outer) - 1
        open_ = np.arange(len(cells))
        for ones in range(remaining + 1):
            edge = [np.array(1 - _INSET if k == ones else _INSET) for k in range(remaining)]
            found, where = self._find_jumps(
                cells[open_], outer[:, open_], start[open_], end[open_], edge
            )
            cuts[open_[found]] = where
            open_ = np.delete(open_, found)
        return cuts

    def _find_jumps(
        self,
        cells: np.ndarray,
        outer: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
        edge: list[np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Zoom in on the steepest change. It is a jump if it does not shrink on the way."""
        alive, low, high = np.arange(len(cells)), start + _INSET, end - _INSET
        height = np.zeros(len(cells))
        while len(alive) and (high - low).max() > _INSET / 2:
            t = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, _PROBES)
            with np.errstate(invalid="ignore"):
                changes = np.diff(
                    self._probe(self._points(cells[alive], outer[:, alive], [t, *edge]))
                )
                steepest = np.abs(changes - changes.mean(axis=1, keepdims=True)).argmax(axis=1)
            rows = np.arange(len(alive))
            change = np.abs(changes[rows, steepest])
            persists = change > 0.3 * height
            low, high = t[rows, steepest][persists], t[rows, steepest + 1][persists]
            alive, height = alive[persists], change[persists]
        inside = (low > start[alive] + 4 * _INSET) & (high < end[alive] - 4 * _INSET)
        return alive[inside], ((low + high) / 2)[inside]
