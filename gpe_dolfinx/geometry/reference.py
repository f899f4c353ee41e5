"""Lagrange elements on the reference simplex, and the tables that the kernels read."""

import itertools
import math
from functools import cache, cached_property

import basix
import basix.ufl
import numpy as np

from ..runtime.compat import CELL_NAMES


def barycentric(points: np.ndarray) -> np.ndarray:
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


class Lagrange:
    """P_degree, with nodes that are well spread and symmetric under relabelling the vertices."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        self.cell = getattr(basix.CellType, CELL_NAMES[dim])
        self._element = basix.create_element(
            basix.ElementFamily.P, self.cell, degree, basix.LagrangeVariant.gll_warped
        )
        self.nodes = barycentric(self._element.points)
        self.size = len(self.nodes)
        self.interior = len(self._element.entity_dofs[dim][0])
        facets = self._element.entity_closure_dofs[dim - 1]
        self.facet_nodes = np.array(facets[::-1] if dim == 1 else facets)  # opposite each vertex

    @cache  # noqa: B019, as `lagrange` keeps every element anyway
    def ufl(self, components: int = 1) -> basix.ufl._ElementBase:
        return basix.ufl.element(
            "Lagrange",
            CELL_NAMES[self.dim],
            self.degree,
            basix.LagrangeVariant.gll_warped,
            shape=(components,) if components > 1 else None,
        )

    def at(self, points: np.ndarray) -> np.ndarray:
        """The basis, of shape (point, function), at points in barycentric coordinates."""
        if len(points) < self.size:
            return self.tabulate(0, points)[0]
        # Basix's own product of these two is several times as slow.
        kind, places = basix.PolynomialType.legendre, np.ascontiguousarray(points[:, 1:])
        orthonormal = basix.tabulate_polynomials(kind, self.cell, self.degree, places)
        return orthonormal.T @ self._element.coefficient_matrix.T

    def derivatives_at(self, points: np.ndarray) -> np.ndarray:
        return self.tabulate(1, points)[1:]

    def tabulate(self, order: int, points: np.ndarray) -> np.ndarray:
        """The basis and, for `order` 1, its derivatives along the edges from vertex 0."""
        if not len(points):  # on which Debian's Basix aborts
            return np.empty((1 + order * self.dim, 0, self.size))
        return self._element.tabulate(order, np.ascontiguousarray(points[:, 1:]))[..., 0]

    @cached_property
    def mass(self) -> np.ndarray:
        coefficients = self._element.coefficient_matrix  # in an orthonormal basis
        return coefficients @ coefficients.T

    @cached_property
    def lattice(self) -> np.ndarray:
        """Each node's place in the equispaced lattice, as whole barycentric coordinates."""
        equispaced = basix.create_element(
            basix.ElementFamily.P, self.cell, self.degree, basix.LagrangeVariant.equispaced
        )
        return np.rint(self.degree * barycentric(equispaced.points)).astype(int)

    @cached_property
    def node_orders(self) -> np.ndarray:
        """For each of `vertex_orders`, the old numbers of the nodes of the relabelled cell."""
        code = (self.degree + 1) ** np.arange(self.dim + 1)
        number = np.zeros(self.degree * code[-1] + 1, dtype=np.int32)
        number[self.lattice @ code] = np.arange(self.size)
        return np.array([number[self.lattice @ code[order]] for order in vertex_orders(self.dim)])


@cache
def lagrange(dim: int, degree: int) -> Lagrange:
    return Lagrange(dim, degree)


@cache
def interpolation(dim: int, degree: int, to_degree: int) -> np.ndarray:
    """The matrix that takes rows of nodal values to those at the nodes of another degree."""
    return np.ascontiguousarray(lagrange(dim, degree).at(lagrange(dim, to_degree).nodes).T)


def degree_with(dim: int, nodes: int) -> int:
    """Of the element with this many nodes; 0 for none."""
    return next(p for p in itertools.count() if math.comb(p + dim, dim) >= nodes)


@cache
def vertex_orders(dim: int) -> np.ndarray:
    return np.array(list(itertools.permutations(range(dim + 1))), dtype=np.int32)


def midpoints(ends: np.ndarray) -> np.ndarray:
    """Barycentric corners of a part of a cell, each midway between a pair of the cell's own."""
    return np.eye(len(ends))[ends].mean(axis=1)
