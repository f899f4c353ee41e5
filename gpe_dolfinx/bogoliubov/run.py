"""A run for a state's Bogoliubov modes: from its options, through the loop, to the result."""

import logging
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..fem.evaluation import by_species
from ..fem.meshes import Frame
from ..fem.riesz import parse_options
from ..geometry.symmetry import Symmetry
from ..model.identity import differences, identity
from ..model.problem import Problem, congruent
from ..model.units import frequencies_in_hertz
from ..output.snapshot import Snapshot
from ..readers.options import checked_option
from ..readers.problem_file import ProblemFile
from ..runtime import communicators, parallel
from ..runtime.clock import Clock
from ..runtime.environment import one_thread, versions
from ..runtime.errors import InputError, StoppedShort, brief, check_names, whole_number
from ..runtime.failures import all_or_none
from ..runtime.progress import log_on_root, logging_activity
from ..solver.goal import Level
from ..solver.history import History
from ..solver.loop import adaptive_flow
from ..solver.settings import resolve_settings
from ..solver.starts import start_for_modes
from ..solver.state import State
from ..solver.task import Task
from .folder import check_room_for_modes
from .goal import ModeLevels, Spectrum
from .pencil import slepc
from .record import MODES_FORMAT, ModesRecord
from .spectrum import Modes

MAX_COUNT = 100
OPTIONS = ("tol", "degree", "theta", "max_dofs", "max_seconds", "refinement", "petsc")
_TOL = 1e-6
_MAX_DOFS = {1: 200_000, 2: 500_000, 3: 200_000}  # the Hessian is factorised
_SAME_STATE = 10  # error estimates by which the energy may move


def modes(
    state: State,
    count: int = 8,
    *,
    problem: Problem | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Modes:
    """The state's lowest Bogoliubov modes. Collective on its communicator.

    Args:
        problem: The state's. A loaded state needs it if its record cannot state the problem.
        out, overwrite: As for `Modes.save`.
        options: tol, which is relative to the highest frequency and 1e-6 by default; and degree,
            theta, max_dofs, max_seconds, refinement and petsc.
    """
    if not isinstance(state, State):
        raise InputError(f"state must come from ground_state or load, not {brief(state)}")
    with all_or_none(state.snapshot.comm), one_thread():
        check_request(count, options)
        if out is not None:
            check_room_for_modes(state.snapshot.comm, Path(out), state.record, overwrite)
        result = ModesRun(state, problem, count, options, Clock()).solve()
        if out is not None:
            result.save(out, overwrite)
        return result


def check_request(count: Any, options: dict[str, Any]) -> None:
    """What can be checked before there is a state."""
    if whole_number("count", count, 1) > MAX_COUNT:
        raise InputError(f"count must be at most {MAX_COUNT}, not {count:g}")
    check_names("option", options, OPTIONS)
    for name in (name for name, value in options.items() if value is not None):
        checked_option(name, options[name])
    try:
        slepc()
    except ImportError as error:
        raise parallel.shared(error) from None


class ModesRun:
    """Creating one checks the input."""

    def __init__(
        self,
        state: State,
        problem: Problem | None,
        count: int,
        options: dict[str, Any],
        clock: Clock,
    ) -> None:
        self.comm, self.clock = state.snapshot.comm, clock
        self._state, symmetry = state, state.snapshot.symmetry
        if not state.converged:
            raise InputError(
                f"modes need a state that has converged, but its run ended with the reason "
                f"'{state.stop_reason}'; resume it, or solve with a looser tolerance"
            )
        problem = _problem_of(state, problem)
        _check_terms(problem, symmetry)
        defaults = {"tol": _TOL, "max_dofs": _MAX_DOFS[len(symmetry.axes)], "starts": 1}
        if state.record["settings"]["method"] != "paper":
            defaults["degree"] = state.degree
        given = {name: value for name, value in options.items() if value is not None}
        settings = resolve_settings(problem, defaults | given, symmetry)[0]
        parse_options(settings.petsc)
        clock.limit(settings.max_seconds)
        self._task = Task(problem, settings, symmetry, clock, state.identity)
        self._levels = ModeLevels(int(count), state.energy_parts["kinetic"])
        self._last: tuple[Spectrum, History] | None = None

    def solve(self) -> Modes:
        with (
            self.clock.running(),
            logging_activity(self.comm, self.clock),
        ):
            communicators.require_headroom(self.comm)
            self.clock.begin(0, None)
            try:
                start = start_for_modes(self._task, self._state)
                reason = adaptive_flow(self._task, self._levels, start, self._note)[2]
            except StoppedShort as stop:
                reason = stop.args[0]
            if self._last is None:
                cause = "time was up" if reason == "time" else "interrupted"
                raise parallel.shared(StoppedShort(f"{cause} before any modes were found"))
            return self._result(*self._last, reason)

    def _note(self, level: Level, history: History) -> None:
        spectrum, entry = self._levels.spectrum, history[-1]
        assert spectrum is not None
        self._last, self.clock.has_result = (spectrum, list(history)), True
        self.clock.note(level=len(history))
        log_on_root(
            self.comm,
            f"modes {len(history) - 1:2d}  unknowns {entry.dofs:9d}  highest {spectrum.scale:#.10g}"
            f"  estimate {entry.error_estimate:.1e}  {entry.seconds:7.2f} s",
        )

    def _result(self, spectrum: Spectrum, history: History, reason: str) -> Modes:
        task, (_, energy, iterate) = self._task, spectrum.background
        space, listed = energy.space, spectrum.modes[: spectrum.count]
        frequencies, errors = spectrum.frequencies, spectrum.errors
        stable = bool((frequencies.imag <= errors).all())
        record = ModesRecord(
            format=MODES_FORMAT,
            frequencies=(frequencies.real[: len(listed)] + 0.0).tolist(),
            growth_rates=frequencies.imag[: len(listed)].tolist(),
            error_estimates=errors[: len(listed)].tolist(),
            converged=reason == "tolerance",
            stop_reason=reason,
            stable=stable,
            minimum=stable and bool((frequencies.real >= -errors).all()),
            odd=[["xyz"[axis] for axis in mode.sector.odd] for mode in listed],
            turns=[mode.turns for mode in listed],
            continuum=spectrum.continuum,
            dofs=space.unknowns,
            degree=space.degree,
            ranks=self.comm.size,
            warnings=self._warnings(spectrum),
            levels=[{"dofs": e.dofs, "error_estimate": e.error_estimate} for e in history],
            settings={name: asdict(task.settings)[name] for name in OPTIONS},
            state={"energy": self._state.energy, "symmetry": task.symmetry.to_json()},
            versions=versions(),
            seconds=self.comm.bcast(self.clock.seconds),
            timings=self.comm.bcast(dict(self.clock.phases)),
        )
        if task.problem.units:
            record["laboratory"] = frequencies_in_hertz(task.problem.units, record)
        for warning in record["warnings"]:
            log_on_root(self.comm, warning, logging.WARNING)
        species = task.functional.species
        functions = [by_species(iterate.u, species)[:, None] + 0j]
        functions += [mode.u_and_v() for mode in listed]
        columns = np.hstack(functions).reshape(len(iterate.u), (1 + 2 * len(listed)) * species)
        snapshot = Snapshot.of(space, columns.view(float), species)
        snapshot.frame = Frame(task.symmetry.unconstrained, snapshot.frame.stretch)
        return Modes(self._state, snapshot, record)

    def _warnings(self, spectrum: Spectrum) -> list[str]:
        warnings, state, iterate = [], self._state, spectrum.background.iterate
        if spectrum.continuum:
            warnings.append(
                f"only {spectrum.count} modes are bound: from the frequency "
                f"{spectrum.continuum:.6g} on, atoms escape and the spectrum is continuous"
            )
        allowed = _SAME_STATE * max(state.error_estimate, self._task.settings.tol * iterate.scale)
        if state.energy - iterate.energy > allowed:
            warnings.append(
                f"on the finer mesh the state sank to another minimum, with the energy "
                f"{iterate.energy:.10g}; these are that one's modes"
            )
        return warnings


def _problem_of(state: State, given: Problem | None) -> Problem:
    comm = state.snapshot.comm
    if given is None and state.problem is not None:
        return state.problem
    if given is not None and not (isinstance(given, Problem) and congruent(given.comm, comm)):
        raise InputError(f"problem must be a Problem on the state's ranks, not {brief(given)}")
    cure = "give the problem too: gpe modes PROBLEM --out DIR --resume, or modes(state, problem=…)"
    try:
        problem = given or ProblemFile(state.record["problem"], comm).problem({})
    except InputError as error:
        raise InputError(
            f"the saved run does not hold its whole problem ({error}); {cure}"
        ) from None
    if different := " and ".join(differences(identity(problem), state.identity)):
        if given:
            raise InputError(f"this state belongs to a problem with another {different}")
        raise InputError(f"the saved run does not hold its problem's {different}; {cure}")
    return problem


def _check_terms(problem: Problem, symmetry: Symmetry) -> None:
    whole = problem.functional(Symmetry(symmetry.dim))
    if not whole.is_quadratic_but_for_local:
        raise InputError("for modes, each term of your own must be a density F(n, x), or quadratic")
    if symmetry.axial and problem.own_terms and whole.is_complex:
        raise InputError(
            "modes cannot use axial symmetry with terms of your own that make u complex"
        )
