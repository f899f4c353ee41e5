"""Finding the least value of a function in each of many simplices."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from .simplices import points_in_cells

_DIVISIONS = 8


@cache
def lattice(dim: int, divisions: int) -> np.ndarray:
    """Equispaced barycentric points."""
    bars = np.array(list(itertools.combinations_with_replacement(range(divisions + 1), dim)))
    return np.diff(bars, prepend=0, append=divisions) / divisions


def zoom(
    function: Callable[[np.ndarray], np.ndarray], corners: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the least sample in each simplex and where it lies, ever more closely: each round
    searches a simplex of at most half the size around the last round's best."""
    samples, rows = lattice(corners.shape[1] - 1, _DIVISIONS), np.arange(len(corners))
    while True:
        points = points_in_cells(corners, samples)
        values = function(points)
        best = np.where(np.isnan(values), np.inf, values).argmin(axis=1)
        yield values[rows, best], points[:, rows, best].T
        floor = np.maximum(samples[best] - 1 / _DIVISIONS, 0)[:, None, :]
        corners = (floor + (1 - floor.sum(axis=2, keepdims=True)) * np.eye(len(floor.T))) @ corners
