"""The goal of the stationary state near a guess."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.likeness import has_other_defects, has_vortices, shared_part
from ..convergence.numbers import POLICY
from ..convergence.saddles import SADDLES
from ..expressions.parser import parse
from ..expressions.rewriting import dependencies
from ..fem.energy import Energy
from ..fem.evaluation import by_species
from ..fem.iterate import Iterate
from ..fem.riesz import RieszSolver
from ..fem.space import Space
from ..flow.accelerated import AcceleratedFlow
from ..flow.guesses import Guess
from ..runtime import parallel
from ..runtime.errors import InputError
from ..solver.goal import Arrival, Level
from ..solver.history import LevelEntry
from ..solver.initial import as_guess
from ..solver.minimum import Minimum, energy_on, expected_error
from ..solver.settings import GIVEN
from ..solver.starts import Start
from ..solver.task import Task
from .branches import OnBranch, settled
from .fixed_level import FixedLevel
from .stationary import STRAYED, Stationary, as_function, balanced, nodal
from .waves import resolving_start, rough

_ALIKE = 0.7  # a state with less of its guess may well be another than was meant


class Near(OnBranch):
    def first_start(self, task: Task, initial: Any) -> Start:
        parts = task.settings.near or []
        if (GIVEN in parts) != (initial is not None):
            raise parallel.shared(InputError("give the guess as near, and no other as initial"))
        guess = _given(task, initial) if GIVEN in parts else _stated(task, parts)
        arrival, species = resolving_start(task, guess).arrival(task), task.functional.species
        space = arrival.space
        energy = energy_on(task, space, arrival.u, expected_error(task, []))
        riesz = RieszSolver(space, species, task.settings.petsc)
        with parallel.closing(space.comm, riesz.close):
            flow = AcceleratedFlow(energy, energy.at(arrival.u), riesz)
            if has_vortices(energy, flow.iterate):  # which say more than its density does
                guess = as_function(space, _with_its_phase(flow).u, species)
            u = _relaxed(flow).u
        self.newton = _FromGuess(guess)
        return Start(space.mesh, space.cell_values(u))


def _descend(flow: AcceleratedFlow) -> bool:
    return bool(flow.step_along(flow.lanczos(-flow.iterate.residual).direction, 1.0))


def _with_its_phase(flow: AcceleratedFlow) -> Iterate:
    """Let the density relax, while the phase is imprinted again after each step."""
    energy, species = flow.energy, flow.energy.functional.species
    phase = np.exp(1j * np.angle(by_species(flow.iterate.u, species)))
    for _ in range(SADDLES.most_steps):
        before = flow.iterate
        _descend(flow)
        imprinted = energy.at((phase * np.abs(by_species(flow.iterate.u, species))).view(float))
        flow.iterate = min(before, imprinted, key=lambda iterate: iterate.energy)
        if before.energy - imprinted.energy < POLICY.soft * before.internal:
            break
    return flow.iterate


def _relaxed(flow: AcceleratedFlow) -> Iterate:
    """Steepest descent gives cores their width long before it moves them, so at first it comes
    closer to the saddle. Newton's method alone would rather split a wide core into several."""
    guess = best = flow.iterate
    slopes = [flow.slope]
    while len(slopes) < 3 or slopes[-1] < SADDLES.relaxing * slopes[-3]:
        if not _descend(flow) or _FromGuess().has_strayed(flow.energy, guess, flow.iterate):
            break
        best = flow.iterate if flow.slope < min(slopes) else best
        slopes.append(flow.slope)
    return best


class _FromGuess(Stationary):
    def has_strayed(self, energy: Energy, guess: Iterate, iterate: Iterate) -> bool:
        is_unlike = super().has_strayed(energy, guess, iterate)
        return is_unlike or has_other_defects(energy, guess, iterate)

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        level, entry = super().solve(task, arrival)
        if level.verdict not in ("tolerance", STRAYED):
            return level, entry
        assert self.guess
        guess = balanced(level.energy, nodal(level.energy, self.guess))
        share, mu = shared_part(level.energy, guess, level.iterate), task.problem.chemical_potential
        if self.has_vanished(guess, level.iterate):
            cause = f"with chemical_potential = {mu:g} the only solution near the guess is zero"
            raise parallel.shared(InputError(cause))
        if level.verdict == STRAYED:
            how = f"only {share:.0%} of it is left"
            if not self.has_left(level.energy, guess, level.iterate):
                how = (
                    "nodes or vortices have come or gone, as they go on the way to the ground state"
                )
            level.warnings.append(f"the iteration left the guess: {how}")
        elif share < _ALIKE:
            advice = "see that it is the one you meant"
            level.warnings.append(f"the state has {share:.0%} in common with the guess; {advice}")
        return level, entry


def _given(task: Task, initial: Any) -> Guess:
    guess = as_guess(task, initial)
    return lambda space: np.array(guess(space))  # which may be written to


def _stated(task: Task, parts: list[str]) -> Guess:
    """Where the ground state has a phase, u0 is its modulus and the guess takes that phase on."""
    dim, species = task.problem.domain.dim, task.functional.species
    with parallel.together(task.problem.comm):
        formulas = [parse(text, dim, task.problem.parameters, ["u0"]) for text in parts]
    uses_u0 = any(dim in dependencies(formula)[formula.result] for formula in formulas)
    ground = _ground_state(task) if uses_u0 else None

    def guess(space: Space) -> np.ndarray:
        x = space.symmetry.embed(space.node_coordinates())
        u0 = ground(space) if ground else np.ones((x.shape[1], species))
        with parallel.together(space.comm), np.errstate(all="ignore"):
            values = np.exp(1j * np.angle(u0))
            for j, amplitude in enumerate(np.abs(u0.T)):
                inputs = np.vstack([x, amplitude])
                values[:, j] *= sum(1j**k * formula(inputs) for k, formula in enumerate(formulas))
            if not np.isfinite(np.delete(values, space.boundary, axis=0)).all():
                raise InputError("the guess in near is NaN or infinite in part of the domain")
        return values

    return guess


def _ground_state(task: Task) -> Guess:
    task, lowest = rough(replace(task, settings=replace(task.settings, near=None))), None
    kind = FixedLevel if task.functional.constraints.leave_the_norm_free else Minimum
    for start in kind().starts(task, None):
        level, reason = settled(task, kind(lowest.iterate.energy if lowest else np.inf), start)
        if reason != "collapse" and not (lowest and lowest.iterate.energy <= level.iterate.energy):
            lowest = level
    if lowest is None:
        raise parallel.shared(InputError("near cannot use u0: the ground state collapses"))
    return as_function(lowest.space, lowest.iterate.u, task.functional.species)
