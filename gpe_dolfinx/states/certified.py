"""The goal of a guaranteed interval for the energy: on each mesh, the minimum and then a bound."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..adapt.estimate import Estimate
from ..analysis.walls import wider_box
from ..bounds.barrier import Barrier
from ..bounds.floors import box_below, check_bounded_below, floor_outside
from ..bounds.integral import integrate
from ..bounds.integrand import Integrand
from ..bounds.scope import check_covered
from ..bounds.upper import energy_errors
from ..bounds.walls import has_all_poles
from ..convergence.numbers import POLICY
from ..fem.factors import require_mumps
from ..runtime import parallel
from ..solver.goal import Arrival, Level
from ..solver.history import History, LevelEntry
from ..solver.loop import adaptive_flow
from ..solver.minimum import Minimum
from ..solver.settings import resolve_settings
from ..solver.starts import fresh_starts
from ..solver.task import Task

_BARRIER_SHARE = 0.1  # of the error that a mesh is expected to leave, or that the last one left
_TRIAL_GROWTH = 3  # of the unknowns, over which the interval's rate is measured


class Certified(Minimum):
    """A lower bound holds for the problem, whatever the mesh, so the best one so far is kept."""

    def __init__(self, task: Task) -> None:
        check_covered(task.problem, task.functional)
        require_mumps("lower bounds")
        self._lower, self._gap = -math.inf, math.inf
        self._is_first, self._is_loose = True, False
        self._since_converged: History = []
        options = {"tol": POLICY.minor * task.settings.tol}
        self._usual = resolve_settings(task.problem, options, task.symmetry)[0]

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        # The many cells of a low degree would make the bound dear, so a run of its own finds it.
        borrows = task.settings.degree < self._usual.degree or not task.method.fits_meshes
        if self._is_first and borrows:
            self._borrow(task)
        if not arrival.history:  # the walls have moved
            self._since_converged = []
        plain = [replace(e, error_estimate=sum(e.error_parts.values())) for e in arrival.history]
        level, entry = super().solve(task, replace(arrival, history=plain))
        gaps, comm = level.estimate.indicators, level.space.comm
        with task.clock.phase("bounds"):
            if self._is_first:
                check_bounded_below(level.energy)
            rule_error, hidden = energy_errors(level.energy, level.iterate)
            if self._lower == -math.inf or not (
                borrows or self._is_loose or task.clock.stop_reason(comm)
            ):
                gaps = self._raise_bound(task, arrival, level)
        self._is_first = False
        entry.energy += rule_error + parallel.total(comm, hidden) + _margin(task, level)
        if self._lower == -math.inf:
            level.verdict = level.verdict and "stagnation"
            level.warnings.append("no lower bound was found, so the error is only estimated")
            return level, entry
        level.facts["lower_bound"], entry.error_estimate = self._lower, entry.energy - self._lower
        level.checks["tolerance"] = bool(entry.error_estimate <= level.target)
        self._steer(task, level, entry, gaps + hidden)
        return level, entry

    def _borrow(self, task: Task) -> None:
        """With the usual degree, whose unknowns go so much further that far fewer will do."""
        share = min(task.settings.degree / self._usual.degree, 1) ** len(task.symmetry.axes)
        max_dofs = math.ceil(share * task.settings.max_dofs)
        goal = Certified(task := replace(task, settings=replace(self._usual, max_dofs=max_dofs)))
        reason = adaptive_flow(task, goal, fresh_starts(task, None)[0], lambda *_: None)[2]
        self._lower, self._is_loose = goal._lower, reason == "stagnation"

    def _raise_bound(self, task: Task, arrival: Arrival, level: Level) -> np.ndarray:
        """Returns each cell's share of the distance from this mesh's bound to the energy."""
        energy, iterate, space = level.energy, level.iterate, level.space
        mu = iterate.chemical_potential
        if task.is_in_free_space and (floor := floor_outside(energy, space.bounds, mu)) < mu:
            if level.wider_box is None:
                level.wider_box = box_below(energy, mu)
            mu, level.verdict = floor, level.verdict if level.wider_box is None else None
        if mu == -math.inf:
            return level.estimate.indicators
        integrand = Integrand(task.problem.domain, energy, iterate, mu)
        expected = min(max(level.estimate.discretisation, level.target / 3), iterate.internal)
        start, before = np.zeros((*space.dofs.shape, space.dim)), iterate.internal
        if arrival.carried is not None:
            start, before = arrival.carried, min(_BARRIER_SHARE * self._gap, before)
        level.carried = Barrier(integrand).minimise(
            start, before, _BARRIER_SHARE * expected, partial(task.clock.stop_reason, space.comm)
        )
        value, error, gap = integrate(integrand, level.carried, expected)
        lower = mu - parallel.total(space.comm, value + error) - _margin(task, level)
        if not has_all_poles(task.problem.domain):  # there, refining gains next to nothing
            at_walls = parallel.total(space.comm, gap[np.unique(space.walls[0])])
            self._is_loose = at_walls > max(self._gap / POLICY.caution, level.target)
        self._lower, self._gap = max(self._lower, lower), iterate.energy - lower
        return np.fmin(gap + error, iterate.scale)

    def _steer(self, task: Task, level: Level, entry: LevelEntry, gaps: np.ndarray) -> None:
        """Set the level's verdict, and the indicators by which it is refined."""
        plain, width, comm = level.estimate, entry.error_estimate, level.space.comm
        if level.verdict != "tolerance":  # a loose bound must not starve the rest of the mesh
            scale = POLICY.caution * plain.reducible / (parallel.total(comm, gaps) or 1)
            gaps = np.maximum(plain.indicators, min(scale, 1) * gaps)
        elif width > level.target:
            self._since_converged.append(entry)
            level.verdict = None
            if task.is_in_free_space:  # the walls cost at both ends of the interval
                level.wider_box = wider_box(
                    level.energy, level.iterate, plain, POLICY.minor * level.target
                )
            if 2 * _margin(task, level) > level.target:
                level.verdict = "round-off"
            elif self._is_loose or self._is_out_of_reach(level, task.settings.max_dofs):
                level.verdict = "stagnation"
                level.warnings.append(_looseness(task, width, plain))
        total = parallel.total(comm, gaps)
        level.estimate = replace(plain, indicators=gaps, discretisation=total, quadrature=0.0)

    def _is_out_of_reach(self, level: Level, max_dofs: int) -> bool:
        """Whether the interval, at the rate at which it shrinks, would need too many unknowns.
        In 1D it shrinks by fits and starts, and a few more cells halve it even at a step."""
        old, new = self._since_converged[0], self._since_converged[-1]
        recent = self._since_converged[-POLICY.patience :]
        if len(recent) == POLICY.patience and 2 * new.error_estimate > recent[0].error_estimate:
            return True
        if (growth := new.dofs / old.dofs) < _TRIAL_GROWTH or level.space.dim == 1:
            return False
        gained = math.log(old.error_estimate / new.error_estimate)
        wanted = math.log(new.error_estimate / level.target)
        return gained * math.log(max_dofs / new.dofs) < wanted * math.log(growth)


def _margin(task: Task, level: Level) -> float:
    """For round-off, and for the distance from a curved wall to the mesh's."""
    return level.estimate.round_off + (0.0 if task.is_in_free_space else level.estimate.domain)


def _looseness(task: Task, width: float, plain: Estimate) -> str:
    cause = "a step may cut through cells, the repulsion be very weak, or V be below μ far out"
    if not has_all_poles(task.problem.domain):
        cause = "it is loose where the gas touches the wall of a polygon or of your own mesh"
    return (
        f"the interval is true, but the lower bound is too loose for the tolerance: {cause}. Its "
        f"width is {width:.1e}, while the energy's error is estimated at {plain.total:.1e}"
    )
