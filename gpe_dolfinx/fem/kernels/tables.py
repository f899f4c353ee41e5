"""What the kernels read of the reference cell."""

from functools import cache

import basix
import numpy as np

from ...geometry.reference import barycentric, lagrange
from .bridge import Struct

_LAST_COMPACT_RULE = {1: 0, 2: 30, 3: 15}  # the highest degree of Xiao and Gimbutas's in Basix


@cache
def rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points and positive weights, exact to this degree.

    In 3D at degree 16 we make do with 15: that takes 214 points and not 729, and misses only the
    square of n's part of degree 8.
    """
    last, kind = _LAST_COMPACT_RULE[dim], basix.QuadratureType.xiao_gimbutas
    if degree > last + 1:
        last, kind = degree, basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(lagrange(dim, 1).cell, min(degree, last), kind)
    return barycentric(points), weights


@cache
def tables(dim: int, degree: int, exactness: int, dtype: type) -> Struct:
    """`Tables` in simplex.h."""
    element, (points, weights) = lagrange(dim, degree), rule(dim, exactness)
    modes, quadratics = (
        basix.tabulate_polynomials(
            basix.PolynomialType.legendre, element.cell, k, np.ascontiguousarray(points[:, 1:])
        )
        for k in (degree - 1, 2)
    )
    derivatives = element.derivatives_at(points)
    gradient = np.linalg.solve((modes * weights) @ modes.T, (modes * weights) @ derivatives)
    products = {(k, m): gradient[k].T @ gradient[m] for k in range(dim) for m in range(k + 1)}
    stiffness = [s if k == m else s + s.T for (k, m), s in products.items()]
    basis = np.concatenate([[element.at(points)], derivatives]).transpose(2, 0, 1)
    fields = (basis, weights, points, gradient, modes.T, np.stack(stiffness, axis=-1), element.mass)
    weighted_masses = (basis[:, None, 0] * basis[:, 0]) @ (quadratics * weights).T
    return Struct(*(np.ascontiguousarray(a, dtype) for a in (*fields, quadratics, weighted_masses)))


@cache
def field_at_points(dim: int, degree: int, exactness: int) -> np.ndarray:
    """From a field's nodal values to its values at the points; corrected, where the rule falls one
    short of degree 4p, so that it still integrates the field exactly against P_2p."""
    element, (points, weights) = lagrange(dim, 2 * degree), rule(dim, exactness)
    basis = element.at(points)
    if not exactness == 4 * degree == _LAST_COMPACT_RULE[dim] + 1:
        return basis
    return basis @ np.linalg.solve(basis.T * weights @ basis, element.mass)


def sampling(
    dim: int, degree: int, exactness: int, map_degree: int, corners: np.ndarray, field_degree: int
) -> np.ndarray:
    """`Sampling` in simplex.h, for the part of a cell that has these barycentric corners."""
    nodes, points = lagrange(dim, 2 * degree).nodes @ corners, rule(dim, exactness)[0]
    field = field_at_points(dim, degree, exactness) @ lagrange(dim, field_degree).at(nodes)
    parts = [np.pad(field, ((0, 0), (0, len(nodes) - field.shape[1])))]
    if map_degree:
        element = lagrange(dim, map_degree)
        on_part = np.concatenate([[element.at(points)], element.derivatives_at(points)])
        parts.append(on_part @ element.at(element.nodes @ corners))
    return np.concatenate([part.ravel() for part in parts])


@cache
def whole_cell_sampling(
    dim: int, degree: int, exactness: int, map_degree: int, field_degree: int, dtype: type
) -> np.ndarray:
    return sampling(dim, degree, exactness, map_degree, np.eye(dim + 1), field_degree).astype(dtype)
