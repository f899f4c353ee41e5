"""Cells of every common shape, split into simplices that fit together."""

import numpy as np

from ..runtime.errors import InputError

# By the number of corners, in the order that VTK and Gmsh share. All turn the same way.
_FACES: dict[int, list[tuple[int, ...]]] = {
    5: [(0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    6: [(0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
_SLIVER = 0.02  # a simplex with less than this share of its cell


def split(vertices: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For cells of one shape: the vertices with any new ones appended, the simplices, and the cell
    that each is part of."""
    dim = vertices.shape[1]
    if cells.shape[1] == dim + 1:
        return vertices, cells, np.arange(len(cells))
    # Copies of a cell might be split differently, and would then seem to overlap.
    distinct = np.unique(np.sort(cells), axis=0, return_index=True)[1]
    vertices, simplices = (_halved if dim == 2 else _coned)(vertices, cells[distinct])
    if (tangled := _worst_share(vertices, simplices) <= 0).any():
        near = vertices[simplices[tangled][0]].mean(axis=(0, 1))
        raise InputError(f"{tangled.sum()} cell(s) are tangled or flat, as near {near.tolist()}")
    proper = _proper(simplices)
    return vertices, simplices[proper], distinct[np.nonzero(proper)[0]]


def _coned(vertices: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A face's diagonal starts at its lowest number, so both neighbours choose the same one.
    triangles = []
    for face in _FACES[cells.shape[1]]:
        turns = (cells[:, face].argmin(axis=1)[:, None] + np.arange(len(face))) % len(face)
        ring = np.take_along_axis(cells[:, face], turns, axis=1)
        triangles += [ring[:, [0, k, k + 1]] for k in range(1, len(face) - 1)]
    surface = np.stack(triangles, axis=1)
    apex = cells.min(axis=1)
    awkward = _worst_share(vertices, _cones(surface, apex)) < _SLIVER
    apex[awkward] = len(vertices) + np.arange(awkward.sum())
    vertices = np.concatenate([vertices, vertices[cells[awkward]].mean(axis=1)])
    return vertices, _cones(surface, apex)


def _halved(vertices: np.ndarray, quadrilaterals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    one, other = (quadrilaterals[:, k] for k in ([[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]))
    better = _worst_share(vertices, other) > 1.001 * _worst_share(vertices, one)
    return vertices, np.where(better[:, None, None], other, one)


def _cones(surface: np.ndarray, apex: np.ndarray) -> np.ndarray:
    return np.dstack([surface, np.broadcast_to(apex[:, None], surface.shape[:2])])


def _proper(simplices: np.ndarray) -> np.ndarray:
    """Flag those without a repeated vertex. Collapsed edges are a usual way to write wedges."""
    return (np.diff(np.sort(simplices)) > 0).all(axis=-1)


def _worst_share(vertices: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Of each cell's volume, in one of its simplices; negative if that one is inside out."""
    corners, proper = vertices[simplices], _proper(simplices)
    volumes = np.linalg.det(corners[:, :, 1:] - corners[:, :, :1]) * proper
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(proper, volumes / volumes.sum(axis=1, keepdims=True), 1)
    return np.nan_to_num(shares, nan=-1, posinf=-1, neginf=-1).min(axis=1)
