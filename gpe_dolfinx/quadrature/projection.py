"""The potential on one mesh: its L² projection V_h onto P_2p in each cell.

For v and w of degree p, ∫ V v w = ∫ V_h v w. So the energy is exact, whatever V does inside a
cell, as far as the projection's integrals are; and no form depends on the potential.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

from mpi4py import MPI

import numpy as np

from ..geometry.reference import lagrange
from ..geometry.simplices import points_in_cells
from ..model.potentials import Potential
from ..runtime import parallel
from .data import project_data
from .poles import integrate_barriers
from .rules import NestedRule, OutOfTime, drawn_in
from .tensor import Projection, blocks, one_panel, tensor_rule

_PANELS = {1: (4001,), 2: (9, 41, 161), 3: (5, 13, 41)}  # on a line, in ever costlier attempts
_BUDGET = 3e9  # evaluations that an attempt after the first may need at worst


@dataclass
class ProjectedPotential(Projection):
    exact: Potential


class Space(Protocol):
    """What the projection reads of a finite element space."""

    comm: MPI.Comm
    dim: int
    degree: int
    cell_count: int
    corners: np.ndarray


def project(
    potential: Potential,
    space: Space,
    tolerance: Callable[[], float | np.ndarray],
    will_do: Callable[[np.ndarray], bool] = lambda errors: False,
) -> ProjectedPotential:
    """Project V, aiming in each cell at an error per unit volume of `tolerance()`. If a first
    attempt misses that, `will_do` may accept its errors. Collective."""
    degree, corners = 2 * space.degree, space.corners
    if potential.grids:
        smooth = project(potential.without_data, space, tolerance, will_do)
        wanted = np.broadcast_to(tolerance(), len(corners))
        data = project_data(potential, space.comm, corners, degree, wanted, will_do)
        return ProjectedPotential(
            smooth.values + data.values,
            # Where the data are constant, their samples may have missed the rest's bottom.
            np.minimum(data.lowest, smooth.lowest + data.values.max(axis=1) + data.error),
            smooth.error + data.error,
            smooth.roughness + data.roughness,
            potential,
        )
    if potential.polynomial_degree <= degree:
        with parallel.together(space.comm):
            result = _interpolated(potential, corners, degree)
        return result
    with parallel.together(space.comm):
        result = ProjectedPotential(**vars(one_panel(potential, corners, degree)), exact=potential)
    _improve(result, space, np.broadcast_to(tolerance(), len(corners)), will_do)
    return result


def _interpolated(potential: Potential, corners: np.ndarray, degree: int) -> ProjectedPotential:
    element, count = lagrange(potential.dim, degree), len(corners)
    lowest, error, roughness = np.zeros((3, count))
    values = np.empty((count, element.size))
    for block in blocks(count, element.size):
        values[block] = potential(points_in_cells(corners[block], element.nodes))
        lowest[block] = reduce(np.minimum, values[block].T)
    return ProjectedPotential(values, lowest, error, roughness, potential)


def _improve(
    result: ProjectedPotential,
    space: Space,
    tolerance: np.ndarray,
    will_do: Callable[[np.ndarray], bool],
) -> None:
    """Integrate adaptively where one panel was not enough. What error is left stays on record."""
    potential, degree, volume = result.exact, 2 * space.degree, 1 / math.factorial(space.dim)
    rule = tensor_rule(space.dim, degree)
    with parallel.together(space.comm):
        rough = np.flatnonzero(result.error > tolerance)
        barriers = integrate_barriers(result, potential, space.corners, rough, degree)
    for attempt, panels in enumerate(_PANELS[space.dim]):
        rough = np.flatnonzero((result.error > tolerance) & ~barriers)
        cost = parallel.total(space.comm, len(rough)) * (panels * len(rule.line.nodes)) ** space.dim
        if cost == 0 or (attempt and (cost > _BUDGET or will_do(result.error))):
            return
        with parallel.together(space.comm), suppress(OutOfTime):
            for block in blocks(len(rough), len(rule.from_moments) // 8 + 1):
                cells = rough[block]
                corners = drawn_in(space.corners[cells])
                nested = NestedRule(potential, potential.sample, corners, degree, rule.line, panels)
                moments, errors = nested.integrate(tolerance[cells] * volume)
                nodes = lagrange(space.dim, degree).node_orders[nested.orders]
                result.values[cells[:, None], nodes] = moments @ rule.from_moments
                result.error[cells] = errors / volume
                result.lowest[cells] = np.minimum(result.lowest[cells], nested.lowest)
