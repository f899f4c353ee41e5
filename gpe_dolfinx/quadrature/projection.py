"""The potential on one mesh: its L² projection V_h onto P_2p in each cell.

For v and w of degree p, ∫ V v w = ∫ V_h v w. So the energy is exact, whatever V does inside a
cell, as far as the projection's integrals are; and no form depends on the potential.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Protocol

from mpi4py import MPI

import numpy as np

from ..geometry.reference import lagrange
from ..geometry.simplices import points_in_cells
from ..model.potentials import Potential
from ..runtime import parallel
from .rules import NestedRule, collapse, drawn_in, legendre_at, line_rule

_BLOCK = 50_000  # points at a time, to stay in the cache
_PANELS = {1: (4001,), 2: (9, 41, 161), 3: (5, 13, 41)}  # on a line, in ever costlier attempts
_BUDGET = 3e9  # evaluations that an attempt after the first may need at worst


@dataclass
class ProjectedPotential:
    exact: Potential
    values: np.ndarray  # (cell, node of P_2p)
    lowest: np.ndarray  # the smallest sample of V in each cell
    error: np.ndarray  # of the cell's integrals of V, per unit volume
    roughness: np.ndarray  # the mean of (V − V_h)² in the cell


class Space(Protocol):
    """What the projection reads of a finite element space."""

    comm: MPI.Comm
    dim: int
    degree: int
    cell_count: int
    corners: np.ndarray


def _tensor_product(factors: list[np.ndarray]) -> np.ndarray:
    return reduce(np.kron, factors) if factors else np.ones(1)


class _TensorRule:
    """One panel on each axis, as matrices that act on all of a cell's samples."""

    def __init__(self, dim: int, degree: int) -> None:
        # An even count keeps the nodes off a singularity at the centre.
        self.line = line = line_rule(degree + (4 if dim < 3 else 2))
        element = lagrange(dim, degree)
        grid = np.meshgrid(*[line.nodes] * dim, indexing="ij")
        self.points = np.stack(collapse(list(grid)), axis=-1).reshape(-1, dim + 1)
        weights = [line.weights * (1 - line.nodes) ** (dim - 1 - k) for k in range(dim)]
        self.mean = _tensor_product(weights) * math.factorial(dim)
        self.basis = element.at(self.points)
        # The basis is a combination of Legendre products, which the Gauss nodes determine.
        polynomials = legendre_at(line.nodes, degree)
        expansion = (polynomials * line.weights[:, None] * (2 * np.arange(degree + 1) + 1)).T
        in_legendre = self.basis.reshape(*grid[0].shape, -1)
        for axis in range(dim):
            in_legendre = np.moveaxis(np.tensordot(expansion, in_legendre, (1, axis)), 0, axis)
        inverse = np.linalg.inv(element.mass)
        self.from_moments = in_legendre.reshape(-1, element.size) @ inverse
        self.from_samples = (self.basis * self.mean[:, None] / math.factorial(dim)) @ inverse
        self.dim = dim
        # A line of sentinels speaks for the strip along the boundary, and so for the vertices.
        gaps = np.maximum(line.weights, line.nodes[1])
        strips = [gaps * (1 - line.nodes) ** (dim - 1 - k) for k in range(dim)]
        self._across = [_tensor_product(strips[:k] + strips[k + 1 :]) for k in range(dim)]

    def error(self, samples: np.ndarray) -> np.ndarray:
        """The mean misfit at the sentinels, over all lines along all axes."""
        count, error = len(self.line.nodes), np.zeros(len(samples))
        for axis, across in enumerate(self._across):
            lines = samples.reshape(-1, count, count ** (self.dim - 1 - axis)).transpose(0, 2, 1)
            misfits = np.abs(lines.reshape(-1, count) @ self.line.misfits.T)
            error += misfits.reshape(len(samples), -1) @ np.repeat(across, 2)
        return math.factorial(self.dim) * error


@cache
def _tensor_rule(dim: int, degree: int) -> _TensorRule:
    return _TensorRule(dim, degree)


def project(
    potential: Potential,
    space: Space,
    tolerance: Callable[[], float | np.ndarray],
    will_do: Callable[[np.ndarray], bool] = lambda errors: False,
) -> ProjectedPotential:
    """Project V, aiming in each cell at an error per unit volume of `tolerance()`. If a first
    attempt misses that, `will_do` may accept its errors. Collective."""
    element, count = lagrange(space.dim, 2 * space.degree), space.cell_count
    result = ProjectedPotential(potential, np.empty((count, element.size)), *np.zeros((3, count)))
    if potential.polynomial_degree <= element.degree:
        with parallel.together(space.comm):
            for block in _blocks(count, element.size):
                values = potential(points_in_cells(space.corners[block], element.nodes))
                result.values[block], result.lowest[block] = values, reduce(np.minimum, values.T)
        return result

    rule = _tensor_rule(space.dim, element.degree)
    with parallel.together(space.comm):
        for block in _blocks(count, len(rule.points)):
            samples = potential(points_in_cells(drawn_in(space.corners[block]), rule.points))
            result.lowest[block] = samples.min(axis=1)
            # Without its mean, a large V leaves no round-off in the higher coefficients.
            mean = (samples @ rule.mean)[:, None]
            samples = samples - mean
            values = samples @ rule.from_samples
            result.values[block] = values + mean
            result.error[block] = np.maximum(rule.error(samples) - 1e-14 * np.abs(mean[:, 0]), 0)
            result.roughness[block] = (samples - values @ rule.basis.T) ** 2 @ rule.mean
    _improve(result, space, np.broadcast_to(tolerance(), count), will_do, rule)
    return result


def _improve(
    result: ProjectedPotential,
    space: Space,
    tolerance: np.ndarray,
    will_do: Callable[[np.ndarray], bool],
    rule: _TensorRule,
) -> None:
    """Integrate adaptively where one panel was not enough. What error is left stays on record."""
    potential, volume = result.exact, 1 / math.factorial(space.dim)
    for attempt, panels in enumerate(_PANELS[space.dim]):
        rough = np.flatnonzero(result.error > tolerance)
        cost = parallel.total(space.comm, len(rough)) * (panels * len(rule.line.nodes)) ** space.dim
        if cost == 0 or (attempt and (cost > _BUDGET or will_do(result.error))):
            return
        with parallel.together(space.comm):
            for block in _blocks(len(rough), len(rule.from_moments) // 8 + 1):
                cells = rough[block]
                corners = drawn_in(space.corners[cells])
                nested = NestedRule(
                    potential, potential.sample, corners, 2 * space.degree, rule.line, panels
                )
                moments, errors = nested.integrate(tolerance[cells] * volume)
                nodes = lagrange(space.dim, 2 * space.degree).node_orders[nested.orders]
                result.values[cells[:, None], nodes] = moments @ rule.from_moments
                result.error[cells] = errors / volume
                result.lowest[cells] = np.minimum(result.lowest[cells], nested.lowest)


def _blocks(count: int, width: int) -> list[slice]:
    step = max(1, _BLOCK // width)
    return [slice(first, first + step) for first in range(0, count, step)]
