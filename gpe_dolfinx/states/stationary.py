"""The goal of a stationary state that need not be a minimum: on each mesh, Newton's method."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..adapt.estimate import Estimate
from ..analysis.likeness import has_lost_its_nodes, shared_part
from ..analysis.metastable import check_held
from ..analysis.walls import wider_box
from ..convergence.numbers import POLICY
from ..convergence.saddles import SADDLES, Newton, blur
from ..fem.energy import Energy
from ..fem.evaluation import by_species, evaluate
from ..fem.iterate import Iterate
from ..fem.riesz import RieszSolver
from ..fem.space import Space
from ..flow.guesses import Guess
from ..flow.newton import NewtonFlow
from ..runtime import parallel
from ..runtime.errors import SolverError
from ..solver.goal import Arrival, Goal, Level
from ..solver.history import LevelEntry, level_entry
from ..solver.minimum import energy_on, estimate_flow, expected_error
from ..solver.task import Task
from .fixed_level import with_norm_error

STRAYED, NOT_STATIONARY, END_OF_BRANCH = LOST = "strayed", "not stationary", "end of branch"
_FACTORS = 2.0 ** (np.arange(60) / 2)  # by which a guess's amplitude may be off


@dataclass
class Stationary(Goal):
    """The state near the one that arrives first, or near the `guess`.

    Attributes:
        neighbours_error: If the first one is a neighbour on a branch, which the state must stay on,
            its error estimate.
        first_length: That of Newton's first step.
        lost: A verdict that is certain before the loop begins.
    """

    guess: Guess | None = None
    neighbours_error: float = np.inf
    first_length: float | None = None
    lost: str | None = None

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        with task.clock.phase("potential"):
            energy = energy_on(
                task, arrival.space, arrival.u, expected_error(task, arrival.history)
            )
        return self.solve_on(task, energy, arrival)

    def solve_on(self, task: Task, energy: Energy, arrival: Arrival) -> tuple[Level, LevelEntry]:
        space, history = energy.space, arrival.history
        self.guess = self.guess or as_function(space, arrival.u, task.functional.species)
        first = energy.at(arrival.u) if history else balanced(energy, arrival.u)
        guess = first if history else balanced(energy, nodal(energy, self.guess))
        with task.clock.phase("flow"), newton_flow(energy, first, arrival.energies) as flow:

            def must_stop() -> bool:
                task.clock.note(step=len(flow.energies) - 1, energy=flow.energies[-1])
                is_late = task.clock.stop_reason(space.comm)
                return bool(self.lost or is_late or self.has_left(energy, guess, flow.iterate))

            is_first = self.first_length is None
            newton = Newton(flow, must_stop, is_first and self.neighbours_error < np.inf)
            before = history[-1].error_estimate if history else self.neighbours_error
            level = _judged(task, newton, min(before, SADDLES.resolved * first.internal))
            if is_first:
                self.first_length = newton.first_length
            if level.verdict and history:  # it may have crept away, a little on each mesh
                guess = balanced(energy, nodal(energy, self.guess))
            if self.has_strayed(energy, guess, flow.iterate):
                level.verdict = STRAYED
            elif not level.checks["stationary"]:
                level.verdict = self.lost or task.clock.stop_reason(space.comm) or NOT_STATIONARY
            if level.verdict not in (None, "tolerance"):
                level.facts.pop("index", None)
            elif task.is_in_free_space:
                check_held(energy, flow.iterate, level.estimate)
                if not level.verdict:
                    level.wider_box = wider_box(energy, flow.iterate, level.estimate, level.target)
            return level, level_entry(flow, level.estimate, task.clock)

    def has_left(self, energy: Energy, guess: Iterate, iterate: Iterate) -> bool:
        """Whether the steps need not go on."""
        is_unlike = shared_part(energy, guess, iterate) < SADDLES.near
        return is_unlike or self.has_vanished(guess, iterate)

    def has_vanished(self, guess: Iterate, iterate: Iterate) -> bool:
        return iterate.norms.sum() < POLICY.negligible * guess.norms.sum()

    def has_strayed(self, energy: Energy, guess: Iterate, iterate: Iterate) -> bool:
        return self.has_left(energy, guess, iterate) or has_lost_its_nodes(energy, guess, iterate)


def made_stationary(task: Task, arrival: Arrival, allowed: float) -> tuple[NewtonFlow, Estimate]:
    """For goals that are of first order in the state's error, and allow that much of it. The
    estimate's algebraic part is of that order too. Collective."""
    with task.clock.phase("potential"):
        energy = energy_on(task, arrival.space, arrival.u, allowed)
    comm, first = energy.space.comm, energy.at(arrival.u)
    with task.clock.phase("flow"), newton_flow(energy, first) as flow:
        newton = Newton(flow, lambda: bool(task.clock.stop_reason(comm)), follows=False)
        is_found = newton.run(SADDLES.resolved * first.internal)
        for _ in range(POLICY.most_rounds):
            estimate, steps = estimate_flow(task, flow), len(flow.energies)
            accuracy = max(allowed, POLICY.minor * estimate.reducible) ** 2 / first.internal
            error = max(estimate.total, POLICY.minor * allowed)
            is_found = is_found and newton.run(error, accuracy)
            if np.ptp(flow.energies[steps - 1 :]) <= POLICY.stale * error:
                break  # or else the indicators may have mostly shown the algebraic error
    has_strayed = Stationary().has_strayed(energy, first, flow.iterate)
    if (has_strayed or not is_found) and not task.clock.stop_reason(comm):
        raise parallel.shared(SolverError("on a finer mesh, Newton's method has lost the state"))
    estimate.iteration = (newton.gain * first.internal) ** 0.5
    return flow, estimate


def _judged(task: Task, newton: Newton, mesh_error: float) -> Level:
    """Newton's steps, until what is left is small beside the error that the mesh turns out to have.
    The last of them, and the index, come from the Hessian of the state itself."""
    facts: dict[str, Any] = {"preconditioner": "mumps"}
    flow, is_stationary = newton.flow, newton.run(mesh_error)
    for _ in range(POLICY.most_rounds):
        estimate = estimate_flow(task, flow)
        target = min(
            task.settings.tol * flow.iterate.scale, SADDLES.resolved * flow.iterate.internal
        )
        mesh_error = max(estimate.total, POLICY.negligible * target)
        if not is_stationary:
            break
        steps = len(flow.energies)
        if estimate.total <= target:
            flow.factorise(blur(flow.iterate, mesh_error))
        is_stationary = newton.run(mesh_error)
        if np.ptp(flow.energies[steps - 1 :]) <= POLICY.stale * mesh_error:
            break
    if is_stationary:
        estimate = _with_free_norm(flow, estimate)
        facts["index"] = flow.resolvent.negative_count
    estimate.iteration = newton.algebraic_error
    checks = {"stationary": is_stationary, "tolerance": bool(estimate.total <= target)}
    verdict = "tolerance" if all(checks.values()) else None
    return Level(flow.energy, flow.iterate, estimate, target, verdict, checks, facts=facts)


def _with_free_norm(flow: NewtonFlow, estimate: Estimate) -> Estimate:
    if not flow.energy.constraints.leave_the_norm_free:
        return estimate
    (response,) = flow.resolvent.solve(2 * flow.iterate.mass[None])
    return with_norm_error(estimate, flow.energy, flow.iterate, response)


@contextmanager
def newton_flow(
    energy: Energy, iterate: Iterate, energies: list[float] | None = None
) -> Iterator[NewtonFlow]:
    riesz = RieszSolver(energy.space)
    riesz.close()  # every flow has one, but this one solves by the Hessian's factors
    flow = NewtonFlow(energy, iterate, riesz, energies)
    with parallel.closing(energy.space.comm, flow.close):
        yield flow


def balanced(energy: Energy, u: np.ndarray) -> Iterate:
    """The iterate u. If μ is fixed, the nearest multiple that has this μ, if there is one."""
    if not energy.constraints.leave_the_norm_free:
        return energy.at(u)

    from scipy.optimize import brentq  # which takes long to load

    def excess(factor: float) -> float:
        found = energy.apply(factor * u)
        return found.work.sum() / found.norms.sum() - 2 * energy.constraints.chemical_potential

    here = excess(1)
    for factor in np.column_stack([_FACTORS[1:], 1 / _FACTORS[1:]]).ravel():
        if excess(factor) * here <= 0:
            return energy.at(brentq(excess, 1, factor, xtol=1e-20, rtol=1e-10) * u)
    return energy.at(u)


def as_function(space: Space, u: np.ndarray, species: int) -> Guess:
    def guess(other: Space) -> np.ndarray:
        if other.mesh is space.mesh:
            return by_species(u, species)
        return by_species(evaluate(space, u, other.node_coordinates().T.copy())[:, :-1], species)

    return guess


def nodal(energy: Energy, guess: Guess) -> np.ndarray:
    space, values = energy.space, np.array(guess(energy.space), dtype=complex, order="C")
    u = values.view(float) if energy.functional.is_complex else values.real.copy()
    space.update_ghosts(u)[space.boundary] = 0
    return u
