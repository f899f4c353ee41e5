"""Rules for a function that is smooth only within each pixel of a grid.

Polynomials are given by their coefficients in a basis whose mean squares over the cell are 1. A
rule takes those of an earlier projection, and returns a `Pass`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from numpy.polynomial import legendre

from ..geometry.reference import lagrange
from ..geometry.simplices import cell_volumes, points_in_cells
from .rules import check_time, collapse, legendre_at
from .tensor import tensor_rule

Integrand = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # and the potential's own values

_BLOCK = 20_000  # points at a time, to stay in the cache


class Pass(NamedTuple):
    coefficients: np.ndarray
    roughness: np.ndarray
    lowest: np.ndarray


def orthonormal(degree: int, points: np.ndarray) -> np.ndarray:
    """The basis, of shape (point, function), at barycentric points."""
    dim = points.shape[1] - 1
    cell, reference = lagrange(dim, degree).cell, np.ascontiguousarray(points[:, 1:])
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, reference)
    return table.T / math.sqrt(math.factorial(dim))


@cache
def at_nodes(dim: int, degree: int) -> np.ndarray:
    """From coefficients to nodal values."""
    return orthonormal(degree, lagrange(dim, degree).nodes).T


@cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def dense(function: Integrand, corners: np.ndarray, degree: int, count: int) -> Pass:
    """One Gauss rule of `count` points on each collapsed axis, heedless of the pixels' edges."""
    dim, (nodes, weights) = corners.shape[2], _gauss(count)
    points = np.stack(collapse(list(np.meshgrid(*[nodes] * dim, indexing="ij"))), axis=-1)
    values, whole = function(points_in_cells(corners, points.reshape(-1, dim + 1)))
    offset = np.median(values[:, :: 1 + count**dim // 16], axis=1, keepdims=True)
    moments = (values - offset).reshape(len(corners), *[count] * dim)
    squares = moments**2
    for k in range(dim):
        along = weights * (1 - nodes) ** (dim - 1 - k)
        moments = np.tensordot(moments, along[:, None] * legendre_at(nodes, degree), (1, 0))
        squares = np.tensordot(squares, along, (1, 0))
    coefficients = moments.reshape(len(corners), -1) @ _from_moments(dim, degree)
    roughness = math.factorial(dim) * squares - (coefficients**2).sum(axis=1)
    coefficients[:, :1] += offset
    return Pass(coefficients, np.maximum(roughness, 0), whole.min(axis=1))


@cache
def _from_moments(dim: int, degree: int) -> np.ndarray:
    return tensor_rule(dim, degree).from_moments @ np.linalg.inv(at_nodes(dim, degree))


def sliced(
    function: Integrand,
    corners: np.ndarray,
    degree: int,
    count: int,
    breaks: Sequence[np.ndarray],
    earlier: np.ndarray,
) -> Pass:
    """Gauss rules of `count` points between the `breaks` of each axis, in 1D or 2D.

    Only the difference from the earlier projection is integrated, so that a large smooth part
    needs no more points than the grain does.
    """
    if corners.shape[2] == 2:
        return _sliced_triangles(function, corners, degree, count, breaks, earlier)
    norms = np.sqrt(2 * np.arange(degree + 1) + 1)
    moments, squares, lowest = _along_x(
        function, corners[:, 0].T, corners[:, 1, 0], breaks[0], count, earlier * norms
    )
    return _corrected(earlier, moments * norms, squares, lowest)


def _corrected(
    earlier: np.ndarray, change: np.ndarray, squares: np.ndarray, lowest: np.ndarray
) -> Pass:
    return Pass(earlier + change, np.maximum(squares - (change**2).sum(axis=1), 0), lowest)


def _sliced_triangles(
    function: Integrand,
    corners: np.ndarray,
    degree: int,
    count: int,
    breaks: Sequence[np.ndarray],
    earlier: np.ndarray,
) -> Pass:
    """Each triangle is cut into two with a level base. Such a half is swept by level lines, at the
    fraction t of the way from its tip to its base; s runs along them."""
    halves = _halves(corners)  # (cell, half, tip or end of the base, barycentric coordinate)
    tip, left, right = (halves @ corners[:, None]).reshape(-1, 3, 2).transpose(1, 2, 0)
    shares = cell_volumes(np.stack([tip.T, left.T, right.T], axis=1))
    shares /= np.repeat(cell_volumes(corners), 2)

    # A polynomial on the cell is one in t and s, which its values at Gauss nodes determine.
    nodes, weights = _gauss(degree + 1)
    t, s = (a.ravel() for a in np.meshgrid(nodes, nodes, indexing="ij"))
    points = np.column_stack([1 - t, t * (1 - s), t * s]) @ halves
    basis = orthonormal(degree, points.reshape(-1, 3)).reshape(len(corners), -1, earlier.shape[1])
    expand = (legendre_at(nodes, degree) * weights[:, None] * (2 * np.arange(degree + 1) + 1)).T
    series = expand @ (basis @ earlier[:, :, None]).reshape(-1, degree + 1, degree + 1) @ expand.T

    # The lines' integrals have kinks where their ends pass from one pixel into the next.
    cuts = [_cuts(tip[1], left[1], breaks[1])]
    cuts += [_cuts(tip[0], end[0], breaks[0]) for end in (left, right)]
    half, t, weight = _panel_points(len(shares), cuts, count)
    half, t, weight = (a[shares[half] > 0] for a in (half, t, weight))
    start, end = (tip[:, half] + t * (side - tip)[:, half] for side in (left, right))
    heights = legendre_at(t, degree)
    rows = np.einsum("lj,ljk->lk", heights, series[half])
    along, line_squares, line_lowest = _along_x(function, start, end[0], breaks[0], count, rows)

    weight = 2 * t * weight * shares[half]
    moments, firsts = np.zeros_like(series), np.searchsorted(half, np.arange(len(shares) + 1))
    heights = heights * weight[:, None]
    for k in np.unique(half):
        lines = slice(firsts[k], firsts[k + 1])
        moments[k] = heights[lines].T @ along[lines]
    change = ((expand.T @ moments @ expand).reshape(len(corners), 1, -1) @ basis)[:, 0]
    squares = np.bincount(half // 2, weight * line_squares)
    return _corrected(earlier, change, squares, np.minimum.reduceat(line_lowest, firsts[:-1:2]))


def _halves(corners: np.ndarray) -> np.ndarray:
    order = np.argsort(corners[:, :, 1], axis=1)
    low, middle, high = np.eye(3)[order].transpose(1, 0, 2)
    y = np.take_along_axis(corners[:, :, 1], order, axis=1)
    opposite = low + ((y[:, 1] - y[:, 0]) / (y[:, 2] - y[:, 0]))[:, None] * (high - low)
    return np.stack([np.stack([tip, middle, opposite], axis=1) for tip in (low, high)], axis=1)


def _along_x(
    function: Integrand,
    start: np.ndarray,
    end: np.ndarray,
    breaks: np.ndarray,
    count: int,
    series: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On lines from the points `start` to x = `end`: the Legendre moments and the mean square of
    the function less a Legendre series, and the least value of the potential."""
    moments, (squares, lowest) = np.empty_like(series), np.empty((2, len(end)))
    pixels = 1 + np.abs(np.searchsorted(breaks, end) - np.searchsorted(breaks, start[0]))
    for lines in batches(count * pixels, _BLOCK):
        check_time()
        a, b = start[0, lines], end[lines]
        line, s, weight = _panel_points(len(a), [_cuts(a, b, breaks)], count)
        x = start[:, lines].take(line, axis=1)
        x[0] += s * (b - a)[line]
        values, whole = function(x)
        table = legendre_at(s, series.shape[1] - 1).T
        firsts = np.searchsorted(line, np.arange(len(a)))
        own_series = np.repeat(series[lines].T, np.diff(firsts, append=len(line)), axis=1)
        misfit = values - np.einsum("kp,kp->p", table, own_series)
        table *= weight * misfit
        moments[lines] = np.add.reduceat(table, firsts, axis=1).T
        squares[lines] = np.add.reduceat(table[0] * misfit, firsts)
        lowest[lines] = np.minimum.reduceat(whole, firsts)
    return moments, squares, lowest


def batches(costs: np.ndarray, most: float) -> list[slice]:
    """Consecutive ranges whose costs add up to about `most`."""
    firsts = np.flatnonzero(np.diff(np.cumsum(costs) // most, prepend=-1))
    return list(map(slice, firsts, [*firsts[1:], len(costs)]))


def _cuts(start: np.ndarray, end: np.ndarray, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each break strictly within an interval: that interval, and the fraction of the way."""
    first = np.searchsorted(breaks, np.minimum(start, end), side="right")
    counts = np.maximum(np.searchsorted(breaks, np.maximum(start, end)) - first, 0)
    owner = np.repeat(np.arange(len(start)), counts)
    place = breaks[np.arange(len(owner)) + (first + counts - np.cumsum(counts))[owner]]
    return owner, (place - start[owner]) / (end - start)[owner]


def _panel_points(
    intervals: int, cuts: list[tuple[np.ndarray, np.ndarray]], count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The interval, the place and the weight of each Gauss point, with a panel between cuts."""
    every = np.arange(intervals)
    ends = [(every, np.zeros(intervals)), *cuts, (every, np.ones(intervals))]
    owner, place = map(np.concatenate, zip(*ends, strict=True))
    order = np.argsort(2 * owner + place, kind="stable")
    owner, place, length = owner[order], place[order], np.diff(place[order])
    panels, (nodes, weights) = np.flatnonzero(length > 1e-13), _gauss(count)
    length = length[panels, None]
    places = place[panels, None] + length * nodes
    return np.repeat(owner[panels], count), places.ravel(), (length * weights).ravel()
