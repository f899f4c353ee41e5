"""Straight simplices, given by their corners of shape (cell, vertex, dim)."""

import math

import numpy as np


def cell_volumes(corners: np.ndarray) -> np.ndarray:
    edges, dim = corners[:, 1:] - corners[:, :1], corners.shape[2]
    if dim == 2:  # ten times as fast as the general case
        return np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    return np.abs(np.linalg.det(edges)) / math.factorial(dim)


def points_in_cells(corners: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
    """The same barycentric points in each cell, with the shape (dim, cell, point)."""
    return np.ascontiguousarray(corners.transpose(2, 0, 1)) @ barycentric.T


def degenerate_cells(corners: np.ndarray) -> np.ndarray:
    """Flag the simplices, of shape (cell, vertex, dim), that are flat to round-off."""
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.linalg.norm(edges, axis=2).max(axis=1)
    return ~(np.abs(np.linalg.det(edges)) > 1e-12 * sizes ** corners.shape[2])
