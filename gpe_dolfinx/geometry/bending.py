"""Cells of higher order: from their evenly spaced nodes to the maps of their simplices."""

import itertools
from collections.abc import Sequence

import numpy as np

from .reference import lagrange

_HIGHEST_DEGREE = 8
_MOST_WITNESSES = 2000  # cells from which the order of the nodes is read
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# By dimension and number of corners, in the order that VTK and Gmsh share.
_CORNERS = {
    (2, 3): np.eye(3, dtype=int)[:, 1:],
    (2, 4): np.array(_SQUARE),
    (3, 4): np.eye(4, dtype=int)[:, 1:],
    (3, 6): np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (0, 1)]]),
    (3, 8): np.array([(x, y, z) for z in (0, 1) for x, y in _SQUARE]),
}


class Shape:
    """A reference cell of some order, and the polynomials that map it.

    Args:
        incomplete: Whether there are nodes on the edges only, as with 8 on a quadrilateral.

    Attributes:
        nodes: Their reference coordinates, with the corners first.
    """

    def __init__(self, corners: np.ndarray, order: int, incomplete: bool = False) -> None:
        self.corners, self.order = corners, order
        dim = corners.shape[1]
        self.is_simplex = len(corners) == dim + 1
        slanted = dim if self.is_simplex else 2 if len(corners) == 6 else 1
        lattice = np.array(list(itertools.product(range(order + 1), repeat=dim)))
        self._powers = lattice = lattice[lattice[:, :slanted].sum(axis=1) <= order]
        if incomplete:
            # The cell is a product of a simplex and intervals. Just one factor may be quadratic.
            factors = np.split(lattice, range(slanted, dim), axis=1)
            self._powers = lattice[sum(factor.sum(axis=1) == 2 for factor in factors) < 2]
            lattice = lattice[sum((factor == 1).any(axis=1) for factor in factors) < 2]
        self.nodes = np.vstack([corners, lattice[(lattice % order).any(axis=1)] / order])

    def basis(self, points: np.ndarray) -> np.ndarray:
        """Of shape (point, node)."""
        at_points, at_nodes = (
            ((2 * x[:, None] - 1) ** self._powers).prod(axis=2) for x in (points, self.nodes)
        )
        return np.linalg.solve(at_nodes.T, at_points.T).T

    def in_order(self, places: np.ndarray) -> np.ndarray:
        """Places of shape (cell, node, dim), in the order of `nodes`. Formats and their versions
        differ in theirs, so we match each column with where it would be in straight cells."""
        from scipy.optimize import linear_sum_assignment

        some, first = places[:: 1 + len(places) // _MOST_WITNESSES], len(self.corners)
        some = some - some[:, :1]
        some = some / np.abs(some).max(axis=(1, 2), keepdims=True)
        straight = Shape(self.corners, 1).basis(self.nodes[first:]) @ some[:, :first]
        likeness = np.tensordot(straight, some[:, first:], ((0, 2), (0, 2)))
        return places[:, np.r_[:first, first + linear_sum_assignment(-likeness)[1]]]


def shape_of(dim: int, corner_count: int, order: int) -> Shape | None:
    corners = _CORNERS.get((dim, corner_count))
    return None if corners is None else Shape(corners, order)


def shapes_of(blocks: Sequence[np.ndarray], nodes: Sequence[np.ndarray]) -> list[Shape] | None:
    """Of blocks of cells with their nodes' places; None unless their faces are sure to match."""
    shapes = []
    for cells, places in zip(blocks, nodes, strict=True):
        corners = _CORNERS.get((places.shape[2], cells.shape[1]))
        if corners is None or not np.diff(np.sort(cells)).all():
            return None
        known = [Shape(corners, order) for order in range(2, _HIGHEST_DEGREE + 1)]
        if not known[0].is_simplex:
            known.append(Shape(corners, 2, incomplete=True))
        shapes += [shape for shape in known if len(shape.nodes) == places.shape[1]]
    alike = len({shape.order for shape in shapes}) == 1 and len(shapes) == len(blocks)
    return shapes if alike else None


def map_degree(shapes: Sequence[Shape]) -> int:
    """That which keeps the faces exact. A quadrilateral's diagonal has twice its order."""
    return min(max(shape.order * (2 - shape.is_simplex) for shape in shapes), _HIGHEST_DEGREE)


def sags(shape: Shape, places: np.ndarray, corners: np.ndarray, degree: int) -> np.ndarray:
    """How far the Lagrange nodes of simplices lie from where they would in straight ones.

    Args:
        places: For each simplex, those of the nodes of the cell that it is part of.
        corners: For each simplex, which of that cell's corners it has; −1 for its centre.
    """
    nodes = lagrange(places.shape[2], degree).nodes
    reference = np.vstack([shape.corners, shape.corners.mean(axis=0)])
    result = np.empty((len(places), len(nodes), places.shape[2]))
    kinds, kind = np.unique(corners, axis=0, return_inverse=True)
    for k, ends in enumerate(reference[kinds]):
        alike = kind.ravel() == k
        bend = shape.basis(nodes @ ends) - nodes @ shape.basis(ends)
        result[alike] = bend @ (places[alike] - places[alike, :1])
    result[:, : corners.shape[1]] = 0
    return result
