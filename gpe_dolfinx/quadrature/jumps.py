"""Where a function jumps along lines, and which lines through a simplex cross its jumps best."""

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np

from ..geometry.search import lattice
from ..geometry.simplices import points_in_cells

Function = Callable[[np.ndarray], np.ndarray]  # of points of shape (dim, ...)

PRECISION = 1e-11  # of a jump's place on its line
_PROBES = 17
_DIVISIONS = 8  # of the edges of a simplex


def find_jumps(
    function: Function, origin: np.ndarray, slope: np.ndarray, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """For each line origin + t·slope, a t between `start` and `end` at which the function jumps or
    is singular; NaN if none shows.

    We zoom in on the steepest change. It counts if it does not shrink on the way.
    """
    places = np.full(len(start), np.nan)
    alive, low, high = np.arange(len(start)), start + PRECISION, end - PRECISION
    height = np.zeros(len(start))
    while len(alive) and (high - low).max() > PRECISION / 2:
        t = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, _PROBES)
        values = function(origin[:, alive, None] + slope[:, alive, None] * t)
        with np.errstate(invalid="ignore"):
            changes = np.diff(values)
            mean = (values[:, -1:] - values[:, :1]) / (_PROBES - 1)
            rows, steepest = np.arange(len(alive)), np.abs(changes - mean).argmax(axis=1)
            change = np.abs(changes[rows, steepest])
            # A step that is all the change there is can be followed with one probe at a time.
            plain = (np.abs(change - height) < 0.02 * height) & (
                np.abs(changes).sum(axis=1) < 1.2 * change
            )
        low, high = t[rows, steepest], t[rows, steepest + 1]
        if plain.any():
            lines, middle = alive[plain], (values[rows, steepest] + values[rows, steepest + 1]) / 2
            places[lines] = _bisect(
                function, origin[:, lines], slope[:, lines], low[plain], high[plain], middle[plain]
            )
        persists = (change > 0.3 * height) & ~plain
        alive, low, high, height = (a[persists] for a in (alive, low, high, change))
    places[alive] = (low + high) / 2
    inside = (places > start + 4 * PRECISION) & (places < end - 4 * PRECISION)
    return np.where(inside, places, np.nan)


def _bisect(
    function: Function,
    origin: np.ndarray,
    slope: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    level: np.ndarray,
) -> np.ndarray:
    """Where the function passes `level` between `low` and `high`."""
    width, starts_below = high - low, function(origin + slope * low) < level
    while width.max() > PRECISION / 2:
        width = width / 2
        low = low + width * ((function(origin + slope * (low + width)) < level) == starts_below)
    return low + width / 2


def may_hold_corners(switches: Function, corners: np.ndarray) -> np.ndarray:
    """Flag the cells in which two or more `switches` jump; these give shape (switch, ...).

    Where jumps meet, the tip of a region can lie between all of a cell's samples. Each jump by
    itself goes right across the cell, so it shows.
    """
    values = switches(points_in_cells(corners, lattice(corners.shape[2], 3)))
    return (values != values[..., :1]).any(axis=2).sum(axis=0) > 1


def blend(switches: Function) -> Function:
    """A function that jumps wherever any of them does."""

    def blended(x: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(switches(x))
        return np.tensordot(np.sqrt(np.pi + np.arange(len(values))), values, 1)

    return blended


def most_crossing_edges(function: Function, corners: np.ndarray) -> np.ndarray:
    """For each cell the two ends of the edge that is most nearly normal to the function's jumps.

    Lines along an edge meet a surface the more often, per length, the more steeply they cross it.
    """
    points, steps = _lattice(corners.shape[2])
    values = function(points_in_cells(corners, points))
    scores = []
    with np.errstate(invalid="ignore", over="ignore"):
        for (a, b), (before, after) in steps.items():
            changes = values[:, after] - values[:, before]
            rough = np.abs(changes - np.median(changes, axis=1, keepdims=True)).sum(axis=1)
            scores.append(rough / np.linalg.norm(corners[:, b] - corners[:, a], axis=1))
    return np.array(list(steps))[np.argmax(scores, axis=0)]


@cache
def _lattice(dim: int) -> tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """Barycentric points; and for each edge, the pairs of them that are neighbours along it."""
    points = lattice(dim, _DIVISIONS)
    offsets, unit = np.rint(_DIVISIONS * (points - points[:, None])), np.eye(dim + 1)
    return points, {
        (a, b): np.array(np.nonzero((offsets == unit[b] - unit[a]).all(axis=2)))
        for a, b in itertools.combinations(range(dim + 1), 2)
    }
