"""Curved cells as straight ones, so that the rules need know of no others."""

import numpy as np

from ..geometry.reference import barycentric, degree_with, lagrange

_BLOCK = 5000  # points at a time


class Chart:
    """Copies of the reference cell, laid out on a grid, and the map from each to its curved cell.

    Attributes:
        corners: Of the copies.
    """

    def __init__(self, maps: np.ndarray) -> None:
        count, nodes, dim = maps.shape
        self.maps, self._element = maps, lagrange(dim, degree_with(dim, nodes))
        self._shape = (int(count ** (1 / dim)) + 1,) * dim
        origins = 2.0 * np.column_stack(np.unravel_index(np.arange(count), self._shape))
        self.corners = origins[:, None] + np.eye(dim + 1)[:, 1:]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """From the copies to the curved cells, for points of shape (dim, ...)."""
        slots = np.floor(points / 2 + 0.25)
        cells = np.ravel_multi_index(tuple(slots.astype(int)), self._shape, mode="clip")
        cells, places = np.minimum(cells, len(self.maps) - 1), points - 2 * slots
        if points.ndim == 3 and points.size and _share_one_rule(cells, places):
            basis = self._element.at(barycentric(places[:, 0].T))
            return self.maps[cells[:, 0]].transpose(2, 0, 1) @ basis.T
        cells, places = cells.ravel(), barycentric(places.reshape(len(points), -1).T)
        mapped = np.empty((len(cells), len(points)))
        for first in range(0, len(cells), _BLOCK):
            block = slice(first, first + _BLOCK)
            mapped[block] = (self._element.at(places[block])[:, None] @ self.maps[cells[block]])[
                :, 0
            ]
        return mapped.T.reshape(points.shape)


def _share_one_rule(cells: np.ndarray, places: np.ndarray) -> bool:
    return bool((cells == cells[:, :1]).all() and np.ptp(places, axis=1).max() < 1e-12)
