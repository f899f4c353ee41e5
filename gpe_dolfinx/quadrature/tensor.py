"""Projecting a function onto polynomials with one Gauss panel per collapsed axis of a simplex."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import basix
import numpy as np

from ..geometry.reference import barycentric, lagrange
from ..geometry.simplices import points_in_cells
from ..runtime.clock import overdue
from .jumps import Function
from .rules import collapse, drawn_in, legendre_at, line_rule

_BLOCK = 50_000  # points at a time, to stay in the cache
_FEWEST_CELLS = 24  # at a time, or reading a rule's matrices costs more than using them
_SENTINEL_WEIGHT = 0.002


@dataclass
class Projection:
    values: np.ndarray  # (cell, node of P_2p)
    lowest: np.ndarray  # the smallest sample of V in each cell
    error: np.ndarray  # of the cell's integrals of V, per unit volume
    roughness: np.ndarray  # the mean of (V − V_h)² in the cell


def _tensor_product(factors: list[np.ndarray]) -> np.ndarray:
    return reduce(np.kron, factors) if factors else np.ones(1)


class TensorRule:
    """One panel on each axis, as matrices that act on all of a cell's samples."""

    def __init__(self, dim: int, degree: int, more: int) -> None:
        # An even count keeps the nodes off a singularity at the centre.
        self.line = line = line_rule(degree + (4 if dim < 3 else 2) + more)
        element = lagrange(dim, degree)
        grid = np.meshgrid(*[line.nodes] * dim, indexing="ij")
        self.points = np.stack(collapse(list(grid)), axis=-1).reshape(-1, dim + 1)
        weights = [line.weights * (1 - line.nodes) ** (dim - 1 - k) for k in range(dim)]
        self.mean = _tensor_product(weights) * math.factorial(dim)
        self._element, self._inverse = element, np.linalg.inv(element.mass)
        weighted = element.at(self.points) * (self.mean[:, None] / math.factorial(dim))
        self.from_samples, self.dim = weighted @ self._inverse, dim
        # A line of sentinels speaks for the strip along the boundary, and so for the vertices.
        gaps = np.maximum(line.weights, line.nodes[1])
        strips = [gaps * (1 - line.nodes) ** (dim - 1 - k) for k in range(dim)]
        self._across = [_tensor_product(strips[:k] + strips[k + 1 :]) for k in range(dim)]

    @cached_property
    def from_moments(self) -> np.ndarray:
        """The basis is a combination of Legendre products, which the Gauss nodes determine."""
        line, element = self.line, self._element
        polynomials = legendre_at(line.nodes, element.degree)
        expansion = (
            polynomials * line.weights[:, None] * (2 * np.arange(element.degree + 1) + 1)
        ).T
        in_legendre = element.at(self.points).reshape(*[len(line.nodes)] * self.dim, -1)
        for axis in range(self.dim):
            in_legendre = np.moveaxis(np.tensordot(expansion, in_legendre, (1, axis)), 0, axis)
        return in_legendre.reshape(-1, element.size) @ self._inverse

    def error(self, samples: np.ndarray) -> np.ndarray:
        """The mean misfit at the sentinels, over all lines along all axes."""
        count, error = len(self.line.nodes), np.zeros(len(samples))
        for axis, across in enumerate(self._across):
            if (inner := count ** (self.dim - 1 - axis)) > 1:
                ends = np.abs(self.line.misfits @ samples.reshape(-1, count, inner)).transpose(
                    1, 0, 2
                )
            else:
                ends = np.abs(self.line.misfits @ samples.reshape(-1, count).T)
            error += (ends[0] + ends[1]).reshape(len(samples), -1) @ across
        return math.factorial(self.dim) * error


@cache
def tensor_rule(dim: int, degree: int, more: int = 0) -> TensorRule:
    return TensorRule(dim, degree, more)


def one_panel(function: Function, corners: np.ndarray, degree: int, more: int = 0) -> Projection:
    """Once time is up, the remaining cells get a cheap interpolant and a large error."""
    element, rule = lagrange(corners.shape[2], degree), tensor_rule(corners.shape[2], degree, more)
    result = Projection(np.empty((len(corners), element.size)), *np.zeros((3, len(corners))))
    for block in blocks(len(corners), len(rule.points), _FEWEST_CELLS):
        if overdue():
            inner = 0.98 * element.nodes + 0.02 / (rule.dim + 1)  # clear of poles at vertices
            result.values[block] = values = function(points_in_cells(corners[block], inner))
            result.lowest[block], result.error[block] = values.min(axis=1), np.ptp(values, axis=1)
            continue
        samples = function(points_in_cells(drawn_in(corners[block]), rule.points))
        result.lowest[block] = samples.min(axis=1)
        # Without its mean, a large V leaves no round-off in the higher coefficients.
        mean = (samples @ rule.mean)[:, None]
        samples = samples - mean
        values = samples @ rule.from_samples
        result.values[block] = values + mean
        result.error[block] = np.maximum(rule.error(samples) - 1e-14 * np.abs(mean[:, 0]), 0)
        # By Pythagoras, less its round-off.
        whole, kept = samples**2 @ rule.mean, np.einsum("kn,kn->k", values @ element.mass, values)
        result.roughness[block] = np.maximum(
            whole * (1 - 1e-13) - kept * math.factorial(rule.dim), 0
        )
    return result


def blocks(count: int, width: int, fewest: int = 1) -> list[slice]:
    """Runs of cells that suit work on `width` points in each."""
    step = max(fewest, _BLOCK // width)
    return [slice(first, first + step) for first in range(0, count, step)]


@cache
def _compact_rule(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Points in a tetrahedron with sentinels on its edges; weights for the mean misfit; and the
    matrices from samples to nodal values, and back."""
    element, sentinels = lagrange(3, degree), lagrange(3, 2).nodes
    points, weights = basix.make_quadrature(element.cell, 15, basix.QuadratureType.xiao_gimbutas)
    basis = element.at(points := np.vstack([barycentric(points), sentinels]))
    fitted = np.append(weights, np.zeros(len(sentinels)))
    fit = np.linalg.solve(basis.T * fitted @ basis, basis.T * fitted).T
    return points, np.append(6 * weights, np.full(len(sentinels), _SENTINEL_WEIGHT)), fit, basis.T


def fitted_in_3d(function: Function, corners: np.ndarray, degree: int) -> Projection:
    """As `one_panel` from a quarter of the samples, for a function without jumps."""
    points, weights, fit, basis = _compact_rule(degree)
    result = Projection(np.empty((len(corners), len(basis))), *np.zeros((3, len(corners))))
    for block in blocks(len(corners), len(points)):
        samples = function(points_in_cells(drawn_in(corners[block]), points))
        result.lowest[block] = lowest = samples.min(axis=1)
        samples = samples - lowest[:, None]
        misfit = np.abs(samples - (values := samples @ fit) @ basis)
        result.values[block] = values + lowest[:, None]
        result.error[block] = np.maximum(misfit @ weights - 1e-14 * np.abs(lowest), 0)
        result.roughness[block] = misfit**2 @ weights
    return result
