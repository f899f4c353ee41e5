"""The potential on one mesh: its L² projection V_h onto P_2p in each cell.

For v and w of degree p, ∫ V v w = ∫ V_h v w. So the energy is exact, whatever V does inside a
cell, as far as the projection's integrals are; and no form depends on the potential.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..expressions.formula import Formula
from ..geometry.reference import lagrange
from ..geometry.simplices import points_in_cells
from ..model.potentials import Potential
from ..runtime import parallel
from .charts import Chart
from .data import project_data
from .jumps import Function, blend, may_hold_corners
from .pieces import pieces
from .poles import integrate_barriers
from .rules import NestedRule, OutOfTime, drawn_in
from .tensor import Projection, blocks, fitted_in_3d, one_panel, tensor_rule

_PANELS = {1: (4001,), 2: (9, 41, 161), 3: (5, 13, 41)}  # on a line, in ever costlier attempts
_BUDGET = 3e9  # evaluations that an attempt after the first may need at worst
_BUDGET_IF_CURVED = 1e8
_MORE_POINTS = 6  # on each axis: such a panel still costs a tenth of an adaptive rule


@dataclass
class ProjectedPotential(Projection):
    exact: Potential
    degree: float = math.inf  # at most, in any cell

    def plus(self, values: np.ndarray) -> "ProjectedPotential":
        """With a function of P_2p added, which is given as `values` are."""
        return replace(self, values=self.values + values, degree=math.inf)


class Patchwork(NamedTuple):
    """The cells that one projection works on, and what is asked of it."""

    comm: MPI.Comm
    corners: np.ndarray
    chart: Chart | None  # if they stand for curved cells
    degree: int
    tolerance: Callable[[], np.ndarray]
    will_do: Callable[[np.ndarray], bool]


def project(
    potential: Potential,
    space: Any,
    tolerance: Callable[[], float | np.ndarray],
    will_do: Callable[[np.ndarray], bool] = lambda errors: False,
) -> ProjectedPotential:
    """Project V, aiming in each cell at an error per unit volume of `tolerance()`. If a first
    attempt misses that, `will_do` may accept its errors. Collective."""

    def on(cells: np.ndarray, piece: Potential, curved: bool) -> Projection:
        def will_do_here(errors: np.ndarray) -> bool:
            everywhere = np.zeros(space.cell_count)
            everywhere[cells] = errors
            return will_do(everywhere)

        def wanted() -> np.ndarray:
            return np.broadcast_to(tolerance(), space.cell_count)[cells]

        chart = Chart(mesh.maps[cells]) if curved else None
        corners = chart.corners if chart else space.corners[cells]
        work = Patchwork(space.comm, corners, chart, 2 * space.degree, wanted, will_do_here)
        return _project(piece, work)

    mesh, groups = space.mesh, []
    for piece, cells in pieces(potential, mesh):
        if mesh.bend_degree and piece.polynomial_degree > 0:
            groups += [(cells & ~mesh.curved, piece, False), (cells & mesh.curved, piece, True)]
        else:
            groups.append((cells, piece, False))
    parts = [vars(on(*group)) for group in groups]
    degree = max(math.inf if curved else piece.polynomial_degree for _, piece, curved in groups)
    if len(parts) == 1:
        return ProjectedPotential(**parts[0], exact=potential, degree=degree)
    order = np.argsort(np.concatenate([np.flatnonzero(cells) for cells, *_ in groups]))
    merged = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    return ProjectedPotential(**merged, exact=potential, degree=degree)


def _project(potential: Potential, work: Patchwork) -> Projection:
    comm, corners, chart, degree, tolerance, will_do = work
    if potential.grids:
        smooth = _project(potential.without_data, work)
        data = project_data(potential, comm, corners, chart, degree, tolerance(), will_do)
        return Projection(
            smooth.values + data.values,
            # Where the data are constant, their samples may have missed the rest's bottom.
            np.minimum(data.lowest, smooth.lowest + data.values.max(axis=1) + data.error),
            smooth.error + data.error,
            smooth.roughness + data.roughness,
        )
    if chart:
        potential = _Charted(potential.function, potential.description, potential.dim, chart=chart)
    is_exact = potential.polynomial_degree <= degree
    with parallel.together(comm):
        result = _interpolated(potential, corners, degree) if is_exact else None
    if result is None:
        wanted = tolerance()
        with parallel.together(comm):
            result = _first_attempt(potential, corners, degree, wanted)
        _improve(result, potential, work)
    return result


@dataclass(frozen=True)
class _Charted(Potential):
    """A potential as a function on the chart."""

    chart: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def formula(self) -> None:
        return None

    def switches(self, x: np.ndarray) -> np.ndarray:
        return super().switches(self.chart(x))

    def sample(self, x: np.ndarray) -> np.ndarray:
        return super().sample(self.chart(x))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return Potential(self.function, self.description, self.dim)(self.chart(x))


def _interpolated(potential: Potential, corners: np.ndarray, degree: int) -> Projection:
    element, count = lagrange(potential.dim, degree), len(corners)
    lowest, error, roughness = np.zeros((3, count))
    values = np.empty((count, element.size))
    for block in blocks(count, element.size):
        values[block] = potential(points_in_cells(corners[block], element.nodes))
        lowest[block] = reduce(np.minimum, values[block].T)
    return Projection(values, lowest, error, roughness)


def _cornered(potential: Potential, corners: np.ndarray) -> np.ndarray:
    flags = np.zeros(len(corners), dtype=bool)
    if len(corners) and len(potential.switches(corners[0].T)) > 1:
        for block in blocks(len(corners), 20):
            flags[block] = may_hold_corners(potential.switches, drawn_in(corners[block]))
    return flags


def _is_graded(potential: Potential, degree: int) -> bool:
    """Whether the first attempt itself tries several rules."""
    is_analytic = isinstance(potential.function, Formula) and potential.function.is_analytic
    return potential.dim == 3 and degree >= 6 and is_analytic


def _first_attempt(
    potential: Potential, corners: np.ndarray, degree: int, tolerance: np.ndarray
) -> Projection:
    """One panel. Where the potential has no jumps, it begins with few points and adds more."""
    if not _is_graded(potential, degree):
        return one_panel(potential, corners, degree)
    result = fitted_in_3d(potential, corners, degree)
    for more in (0, _MORE_POINTS):
        if len(rough := np.flatnonzero(result.error > tolerance)):
            for name, better in vars(one_panel(potential, corners[rough], degree, more)).items():
                getattr(result, name)[rough] = better
    return result


def _improve(result: Projection, potential: Potential, work: Patchwork) -> None:
    """Integrate adaptively where one panel was not enough. What error is left stays on record."""
    dim, degree, tolerance = potential.dim, work.degree, work.tolerance()
    volume = 1 / math.factorial(dim)
    rule = tensor_rule(dim, degree)
    with parallel.together(work.comm):
        rough = np.flatnonzero(result.error > tolerance)
        barriers = integrate_barriers(result, potential, work.corners, rough, degree)
        cornered = _cornered(potential, work.corners)
        result.error[cornered] = np.maximum(result.error, 2 * tolerance)[cornered]

    def batches(cells: np.ndarray) -> Iterator[tuple[np.ndarray, Function | None]]:
        for guided, guide in ((False, None), (True, blend(potential.switches))):
            alike = cells[cornered[cells] == guided]
            for block in blocks(len(alike), len(rule.from_moments) // 8 + 1):
                yield alike[block], guide

    for attempt, panels in enumerate(_PANELS[dim]):
        rough = np.flatnonzero((result.error > tolerance) & ~barriers)
        cost = parallel.total(work.comm, len(rough)) * (panels * len(rule.line.nodes)) ** dim
        if cost == 0 or (attempt and cost > (_BUDGET_IF_CURVED if work.chart else _BUDGET)):
            return
        if (attempt or _is_graded(potential, degree)) and work.will_do(result.error):
            return
        with parallel.together(work.comm), suppress(OutOfTime):
            for cells, guide in batches(rough):
                corners = drawn_in(work.corners[cells])
                nested = NestedRule(
                    potential, potential.sample, corners, degree, rule.line, panels, guide
                )
                moments, errors = nested.integrate(tolerance[cells] * volume)
                nodes = lagrange(dim, degree).node_orders[nested.orders]
                result.values[cells[:, None], nodes] = moments @ rule.from_moments
                result.error[cells] = errors / volume
                result.lowest[cells] = np.minimum(result.lowest[cells], nested.lowest)
