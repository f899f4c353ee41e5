"""Simplices, given by their corners or nodes of shape (cell, node, dim)."""

import numpy as np

from .reference import degree_with, lagrange


def cell_volumes(corners: np.ndarray) -> np.ndarray:
    edges, dim = corners[:, 1:] - corners[:, :1], corners.shape[2]
    if dim == 1:
        return np.abs(edges[:, 0, 0])
    if dim == 2:  # these are many times as fast as NumPy's determinant
        return np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    return np.abs(np.einsum("ka,ka->k", np.cross(edges[:, 0], edges[:, 1]), edges[:, 2])) / 6


def points_in_cells(corners: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
    """The same barycentric points in each cell, with the shape (dim, cell, point)."""
    return np.ascontiguousarray(corners.transpose(2, 0, 1)) @ barycentric.T


def degenerate_cells(corners: np.ndarray) -> np.ndarray:
    """Flag the simplices, of shape (cell, vertex, dim), that are flat to round-off."""
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.linalg.norm(edges, axis=2).max(axis=1)
    return ~(np.abs(np.linalg.det(edges)) > 1e-12 * sizes ** corners.shape[2])


def tangled_cells(maps: np.ndarray) -> np.ndarray:
    """Flag the curved cells, given by their Lagrange nodes, whose map folds over."""
    dim, flags = maps.shape[2], np.zeros(len(maps), dtype=bool)
    if not (degree := degree_with(dim, maps.shape[1])):
        return flags
    derivatives = lagrange(dim, degree).derivatives_at(lagrange(dim, 2 * degree + 2).nodes)
    for first in range(0, len(maps), 1000):
        nodes = maps[first : first + 1000]
        sizes = np.linalg.det(derivatives.transpose(1, 0, 2) @ (nodes - nodes[:, :1])[:, None])
        straight = np.linalg.det(nodes[:, 1 : dim + 1] - nodes[:, :1])
        flags[first : first + 1000] = (sizes / straight[:, None]).min(axis=1) < -1e-6
    return flags


def is_bent(maps: np.ndarray, slack: float) -> np.ndarray:
    """Flag the cells whose map strays from an affine one by this share of its coordinates."""
    dim = maps.shape[2]
    if not (degree := degree_with(dim, maps.shape[1])):
        return np.zeros(len(maps), dtype=bool)
    affine = lagrange(dim, degree).nodes @ maps[:, : dim + 1]
    sag, reach = (np.abs(x).max(axis=(1, 2)) for x in (maps - affine, maps))
    return sag > slack * reach
