"""The goal of a ground state: on each mesh, run the method's flow under its rule."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..adapt import batched, submesh
from ..adapt.estimate import Estimate, QuadratureDemand, estimate_error
from ..analysis.metastable import check_held
from ..analysis.walls import domain_error, wider_box
from ..convergence.policy import Demand, Rule
from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..fem.riesz import RieszSolver
from ..fem.space import Space, nodal_peaks
from ..flow.base import Flow
from ..model.interaction import check_smooth
from ..quadrature.projection import project
from ..runtime import parallel
from ..runtime.errors import InputError
from .goal import Arrival, Goal, Level
from .history import History, LevelEntry, level_entry
from .long_range import LongRangeEnergy
from .starts import Start, fresh_starts
from .state import State
from .task import Task

LOCAL_STEPS = {"batched": batched.local_steps, "submesh": submesh.local_steps}

_QUADRATURE_SHARE = {1: 1e-4, 2: 0.02, 3: 0.2}  # accuracy is all but free in 1D, and dear in 3D
_FIRST_LEVEL_ERROR = {1: 1e-3, 2: 1e-3, 3: 0.1}  # relative, and at best
_DENSE = 1e12  # an amplitude at which the term of highest order leads


@dataclass
class Minimum(Goal):
    """Attributes:
    to_beat: If this is one of several starts, the lowest energy that another has reached.
    """

    to_beat: float | None = None

    def starts(self, task: Task, initial: Any) -> list[Start]:
        return fresh_starts(task, initial)

    def can_resume(self, earlier: State) -> bool:
        """False if the run must begin again."""
        return True

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        with flow_on(task, arrival, expected_error(task, arrival.history), self.to_beat) as rule:
            with task.clock.phase("flow"):
                estimate, verdict = rule.judge()
            level = level_of(task, rule, estimate, verdict)
        _check_density(level.energy, level.iterate.u)
        return level, level_entry(rule.flow, estimate, task.clock)


def level_of(task: Task, rule: Rule, estimate: Estimate, verdict: str | None) -> Level:
    (energy, iterate), riesz = (rule.flow.energy, rule.flow.iterate), rule.flow.riesz
    level = Level(energy, iterate, estimate, rule.target, verdict, rule.checks, rule.doubtful)
    level.has_soft_modes, level.facts = (
        rule.has_soft_modes,
        {"preconditioner": riesz.preconditioner},
    )
    if task.is_in_free_space and verdict != "collapse":
        check_held(energy, iterate, estimate)
    if task.is_in_free_space and not verdict:
        level.wider_box = wider_box(energy, iterate, estimate, rule.target)
    if riesz.ignored:
        level.warnings.append(
            f"PETSc made no use of -{', -'.join(riesz.ignored)} on the last mesh; check the "
            "spelling, and -ksp_view for the prefixes that the solver's parts expect"
        )
    if rule.checks.get("chemical_potential") is False and verdict == "tolerance":
        level.warnings.append(
            "the energy has converged, but the chemical potential has not settled, so it has fewer "
            "correct digits"
        )
    return level


@contextmanager
def flow_on(
    task: Task, arrival: Arrival, expected_error: float, to_beat: float | None = None
) -> Iterator[Rule]:
    """The method's flow from the arrival's function, under the method's rule. Collective."""
    clock, settings, space = task.clock, task.settings, arrival.space

    def must_stop(flow: Flow) -> bool:
        clock.note(step=len(flow.energies) - 1, energy=flow.energies[-1])
        return clock.stop_reason(space.comm) is not None

    with clock.phase("potential"):
        energy = energy_on(task, space, arrival.u, expected_error)
    with clock.phase("flow"):
        riesz = RieszSolver(space, task.functional.species, settings.petsc)
    with parallel.closing(space.comm, riesz.close), parallel.closing(space.comm, energy.close):
        with clock.phase("flow"):
            flow = task.method.flow(
                energy, first_iterate(energy, arrival.u), riesz, arrival.energies
            )
        demand = Demand(
            settings.tol, settings.gamma, partial(estimate_flow, task), must_stop, clock
        )
        if to_beat is not None:
            demand = replace(demand, to_beat=to_beat, settles_mu=False, seeks_lower_states=False)
        yield task.method.rule(flow, demand)


def energy_on(task: Task, space: Space, u: np.ndarray, expected_error: float) -> Energy:
    """With the fields integrated well enough for functions like u and errors like that."""
    if not task.functional.inverse_mass.is_scalar:
        with parallel.together(space.comm):
            task.functional.inverse_mass.check_positive(space.node_coordinates())
    allowance = _QUADRATURE_SHARE[space.dim] * expected_error
    if task.functional.constraints.leave_the_norm_free:  # for each atom
        allowance /= max(parallel.total(space.comm, space.whole_volumes @ nodal_peaks(space, u)), 1)
    demand = QuadratureDemand(space, u, allowance)
    distinct = {id(field): field for field in task.fields}
    projected = {
        key: project(field, space, demand.tolerances, demand.is_met)
        for key, field in distinct.items()
    }
    fields = [projected[id(field)] for field in task.fields]
    if task.functional.is_local:
        return Energy(space, task.functional, fields)
    return LongRangeEnergy(space, task.functional, fields, expected_error, u)


def expected_error(task: Task, history: History) -> float:
    """The least that this level is likely to reach."""
    settings = task.settings
    if not history:  # the kinetic energy is at least that in the bounding box
        least = np.sum((np.pi / np.ptp(task.problem.domain.typical_bounds, axis=1)) ** 2) / 2
        return float(least) * max(settings.tol, _FIRST_LEVEL_ERROR[len(task.symmetry.axes)])
    estimates = [entry.error_estimate for entry in history[-2:]]
    rate = 4.0**-settings.degree
    if len(estimates) == 2:  # jumps slow the rate at any degree
        rate = max(rate, min(estimates[1] / estimates[0], 1) / 4)
    return max(settings.tol * history[-1].scale, 0.1 * rate * estimates[-1])


def first_iterate(energy: Energy, u: np.ndarray) -> Iterate:
    """The iterate u; with the second species' sign flipped if their exchange favours that."""
    if energy.functional.inexact:
        factors = energy.constraints.factors(energy.norms(u))
        _check_density(energy, u * energy.by_column(factors))
    iterate = energy.at(u)
    if energy.constraints.leave_the_norm_free:
        return _of_best_norm(energy, iterate)
    if energy.constraints.groups.shape == (1, 2):
        flipped = energy.at(u * np.repeat([1, -1], u.shape[1] // 2))
        return min(iterate, flipped, key=lambda trial: trial.energy)
    return iterate


def _of_best_norm(energy: Energy, iterate: Iterate) -> Iterate:
    """The multiple, by a power of √2, that has the least E − μ‖u‖²."""
    mu, dense = (
        energy.constraints.chemical_potential,
        energy.at(iterate.u * _DENSE / np.sqrt(iterate.norms.sum())),
    )
    if dense.energy < 0 or energy.functional.is_linear:
        cause = f"with chemical_potential = {mu:g} there is no minimum: nothing repels the atoms"
        raise parallel.shared(
            InputError(f"{cause}, so E − μ‖u‖² falls without end as they are added")
        )
    for factor in (2**0.5, 2**-0.5):
        while (trial := energy.at(factor * iterate.u)).energy < iterate.energy:
            if (iterate := trial).norms.sum() < _DENSE**-2:
                cause = f"with chemical_potential = {mu:g} the only solution that was found is zero"
                raise parallel.shared(InputError(cause))
    return iterate


def _check_density(energy: Energy, u: np.ndarray) -> None:
    """At the densities that u has, in the cell where it peaks on each rank."""
    if not energy.functional.inexact:
        return
    space, parts = energy.space, np.hsplit(u, energy.functional.species)
    peaks = np.array([nodal_peaks(space, part) for part in parts])
    with parallel.together(space.comm):
        if space.cell_count:
            cell = peaks.sum(axis=0).argmax()
            check_smooth(energy.functional, space.corners[cell].mean(axis=0), peaks[:, cell])


def estimate_flow(task: Task, flow: Flow) -> Estimate:
    with task.clock.phase("indicators"):
        flow.energy.take_state(flow.iterate.u)
        decays = flow.indicators(LOCAL_STEPS[task.settings.indicator])
        estimate = estimate_error(flow.energy, flow.iterate, decays)
        estimate.domain = domain_error(task.problem.domain, flow.energy, flow.iterate)
        flow.energy.add_own_errors(estimate, flow.iterate)
        return estimate
