"""A run for a state's Bogoliubov modes: from its options, through the driver, to the result."""

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..fem.evaluation import by_species
from ..fem.factors import require_mumps
from ..fem.space import Space
from ..geometry.symmetry import Symmetry
from ..model.identity import differences, identity
from ..model.problem import Problem, congruent
from ..model.units import frequencies_in_hertz
from ..output.record import UNFINISHED
from ..output.run_folder import MODES
from ..output.snapshot import Snapshot
from ..readers.options import checked_option
from ..readers.saved_problem import saved_problem
from ..runtime import parallel
from ..runtime.clock import Clock
from ..runtime.environment import one_thread
from ..runtime.errors import InputError, StoppedShort, brief, check_names, whole_number
from ..runtime.failures import all_or_none
from ..runtime.progress import log_on_root
from ..solver.driver import Run
from ..solver.first_meshes import fitted_mesh
from ..solver.goal import Level
from ..solver.history import History, LevelEntry
from ..solver.initial import as_guess
from ..solver.settings import resolve_settings
from ..solver.starts import Start
from ..solver.state import State
from ..solver.task import Task
from .folder import check_room_for_modes, read_modes, write_modes
from .goal import ModeGoal, ModeLevel, Spectrum, needs_no_factors
from .numbers import NUMBERS
from .record import BY_MODE, MODES_FORMAT, ModesRecord, without_modes
from .spectrum import Modes
from .wavevectors import folded, wavevectors_of

MAX_COUNT = 100
OPTIONS = ("tol", "degree", "theta", "max_dofs", "max_seconds", "refinement", "petsc")
_TOL = 1e-6
_MAX_DOFS = {1: 200_000, 2: 500_000, 3: 200_000}  # if the Hessian is factorised
_MAX_DOFS_ON_MULTIGRID = 500_000


def modes(
    state: State,
    count: int = 8,
    *,
    wavevector: Any = None,
    points: int | None = None,
    problem: Problem | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Modes:
    """The state's lowest Bogoliubov modes. Collective on its communicator.

    Args:
        wavevector: In a periodic cell, the modes' Bloch vector beside the state's; or a list of
            such vectors, for the line through them.
        points: How many wave vectors to take along that line.
        problem: The state's. A loaded state needs it if its record cannot state the problem.
        out: A folder for the state, and for the modes with a checkpoint at each level.
        resume: Continue from the modes in `out`, if there are any.
        overwrite: Replace those in `out`, or another state's run.
        options: tol, which is relative to the highest frequency and 1e-6 by default; and degree,
            theta, max_dofs, max_seconds, refinement and petsc.
    """
    if not isinstance(state, State):
        raise InputError(f"state must come from ground_state or load, not {brief(state)}")
    with all_or_none(state.snapshot.comm), one_thread():
        check_request(count, options)
        problem = problem_of(state, problem)
        request = options | {"count": count, "wavevector": wavevector, "points": points}
        return ModesRun(state, problem, request, Clock(), out, resume, overwrite).solve()


def check_request(count: Any, options: dict[str, Any]) -> None:
    """What can be checked before there is a problem."""
    if whole_number("count", count, 1) > MAX_COUNT:
        raise InputError(f"count must be at most {MAX_COUNT}, not {count:g}")
    check_names("option", options, OPTIONS)
    for name in (name for name, value in options.items() if value is not None):
        checked_option(name, options[name])
    require_mumps("modes")


class ModesRun(Run[Modes]):
    """The `request` has the options, with count, wavevector and points."""

    def __init__(
        self,
        state: State,
        problem: Problem,
        request: dict[str, Any],
        clock: Clock,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
    ) -> None:
        if not state.converged:
            raise InputError(
                f"modes need a state that has converged, but its run ended with the reason "
                f"'{state.stop_reason}'; resume it, or solve with a looser tolerance"
            )
        self._state, self._request, symmetry = state, request, state.snapshot.symmetry
        _check_terms(problem, symmetry)
        self._wavevectors = wavevectors_of(problem, request["wavevector"], request["points"])
        shortest = [folded(q, problem.domain.boundary) for q in self._wavevectors]
        stored = state.record["settings"]
        options = {"tol": _TOL, "starts": 1} | {
            name: stored.get(name) for name in ("excited", "near")
        }
        options |= {} if stored["method"] == "paper" else {"degree": state.degree}
        options |= {name: request[name] for name in OPTIONS if request.get(name) is not None}
        task = Task(problem, *resolve_settings(problem, options, symmetry), clock, state.identity)
        if "max_dofs" not in options:
            most = _MAX_DOFS[len(symmetry.axes)]
            most = _MAX_DOFS_ON_MULTIGRID if needs_no_factors(task, shortest) else most
            task = replace(task, settings=replace(task.settings, max_dofs=most))
        goal = ModeGoal(int(request["count"]), shortest, state)
        super().__init__(task, goal, out, resume, overwrite)
        self._holds_state = False
        self._earlier: Modes | None = None
        self._last: tuple[Level, History] | None = None

    def take_up(self, folder: Path) -> None:
        state = self._state
        self._holds_state = check_room_for_modes(
            self.comm, folder, state.record, self.overwrites, self.resumes
        )
        if self.resumes and parallel.on_root(self.comm, (folder / MODES).exists):
            earlier = Modes(state, *read_modes(self.comm, folder))
            if self._can_resume(earlier.record):
                self._earlier = earlier
                log_on_root(self.comm, f"resuming the modes from {earlier.dofs} unknowns")

    def _can_resume(self, record: ModesRecord) -> bool:
        """Resuming the state may have moved its energy a little."""
        state, moved = self._state, abs(record["state"]["energy"] - self._state.energy)
        return (
            record["format"] == MODES_FORMAT
            and record["degree"] == self.task.settings.degree
            and record["state"]["symmetry"] == self.task.symmetry.to_json()
            and moved <= NUMBERS.same_state * state.error_estimate
        )

    def compute(self, initial: Any) -> Modes:
        if (earlier := self._earlier) and earlier.converged:
            wanted = self._settings() | {
                "tol": min(earlier.record["settings"]["tol"], self.task.settings.tol)
            }
            if all(
                wanted[name] == earlier.record["settings"][name]
                for name in ("tol", "count", "wavevectors")
            ):
                return earlier
        starts, self._earlier, earlier = [self._start()], None, None
        self.clock.begin(len(starts[0].history), None)
        try:
            return self.follow(starts)
        except StoppedShort as stop:  # in the middle of a level
            if self._last is None:
                raise parallel.shared(NoModes(stop.args[0])) from None
            return self.finish(self.result(*self._last), stop.args[0])

    def _start(self) -> Start:
        task, state = self.task, self._state
        if self._earlier:
            stored = self._earlier.snapshot
            values = stored.values[:, :, : 2 * stored.species : 2 - task.functional.is_complex]
            frame = replace(stored.frame, symmetry=task.symmetry)
            space, u = replace(stored, frame=frame, values=np.ascontiguousarray(values)).on_mesh()
            history = [LevelEntry(**entry) for entry in self._earlier.record["levels"]]
            return Start(space.mesh, space.cell_values(u), history)
        if task.has_one_solution and task.functional.has_one_well and not state.norm:
            # No other state can turn up, so the full search may have a coarse mesh.
            roomy = replace(task.settings, tol=NUMBERS.room * task.settings.tol)
            return Start(
                fitted_mesh(replace(task, settings=roomy)), as_guess(task, state), fits=True
            )
        space, u = state.snapshot.on_mesh()
        if space.degree == task.settings.degree:
            return Start(space.mesh, space.cell_values(u))
        if state.record["settings"]["method"] == "paper":
            return Start(fitted_mesh(task), as_guess(task, state), fits=True)
        return Start(space.mesh, as_guess(task, state))

    def after_level(self, level: Level, history: History, save: bool = True) -> str | None:
        self._last = level, history
        return super().after_level(level, history, save)

    def describe(self, history: History) -> str:
        entry = history[-1]
        return (
            f"modes {len(history) - 1:2d}  unknowns {entry.dofs:9d}  highest {entry.scale:#.10g}"
            f"  estimate {entry.error_estimate:.1e}  {entry.seconds:7.2f} s"
        )

    def result(self, level: Level, history: History) -> Modes:
        assert isinstance(level, ModeLevel)
        task, spectrum, space, u = self.task, level.spectrum, level.space, level.iterate.u
        record = without_modes(UNFINISHED, self._state.record, self.comm.size)
        record["state"]["symmetry"] = task.symmetry.to_json()
        record.update(self._by_mode(spectrum))  # type: ignore[typeddict-item]
        record.update(
            {
                "stable": spectrum.is_stable,
                "minimum": spectrum.is_minimum,
                "continuum": spectrum.continuum if spectrum.is_cut_short else None,
                "checks": level.checks,
                "dofs": space.unknowns,
                "degree": space.degree,
                "warnings": level.warnings + _warnings(level),
                "levels": [asdict(entry) for entry in history],
                "settings": self._settings(),
            }
        )
        if task.problem.units:
            arrays = {name: np.array(record[name]) for name in BY_MODE[:3]}  # type: ignore[literal-required]
            hertz = frequencies_in_hertz(task.problem.units, arrays)
            record["laboratory"] = {name: np.array(rows).tolist() for name, rows in hertz.items()}
        species = task.functional.species
        functions = [by_species(u, species)[:, None] + 0j]
        functions += [
            m.u_and_v(bool(spectrum.growth_rate(m))) for row in spectrum.listed for m in row
        ]
        columns = np.hstack(functions).reshape(len(u), (2 * len(functions) - 1) * species)
        snapshot = Snapshot.of(space, columns.view(float), species)
        snapshot.frame = replace(snapshot.frame, symmetry=task.symmetry.unconstrained)
        return Modes(self._state, snapshot, record)

    def write(self, folder: Path, result: Modes, space: Space | None = None) -> None:
        if not self._holds_state:
            self._state.save(folder, overwrite=True)
            self._holds_state = True
        write_modes(folder, result.snapshot, result.record, self._state.identity)

    def _settings(self) -> dict[str, Any]:
        settings = {name: getattr(self.task.settings, name) for name in OPTIONS}
        return settings | {
            "count": int(self._request["count"]),
            "wavevectors": self._wavevectors.tolist(),
        }

    def _by_mode(self, spectrum: Spectrum) -> dict[str, Any]:
        entries = {
            "frequencies": lambda mode: mode.frequency.real + 0.0,
            "growth_rates": spectrum.growth_rate,
            "error_estimates": lambda mode: float(spectrum.errors[mode.pair]),
            "odd": lambda mode: ["xyz"[axis] for axis in mode.pair.sector.label.odd],
            "turns": lambda mode: mode.azimuthal,
        }
        rows: dict[str, Any] = {
            name: [list(map(entry, modes)) for modes in spectrum.listed]
            for name, entry in entries.items()
        }
        rows["zero_modes"] = [int(row.zero_count) for row in spectrum.rows]
        if len(self._wavevectors) > 1:
            return rows | {"wavevectors": self._wavevectors.tolist()}
        if self._request["wavevector"] is not None:
            rows["wavevector"] = self._wavevectors.tolist()
        return {name: row for name, (row,) in rows.items()}


class NoModes(StoppedShort):
    """The clock has ended a run, for the reason in its arguments, within its first level."""

    def __str__(self) -> str:
        cause = "time was up" if self.args[0] == "time" else "interrupted"
        return f"{cause} before any modes were found"


def _warnings(level: ModeLevel) -> list[str]:
    warnings, spectrum = [], level.spectrum
    if spectrum.is_cut_short:
        count, ceiling = len(spectrum.listed[0]), NUMBERS.bound * spectrum.continuum
        warnings.append(
            f"{count} bound mode(s) lie below the frequency {ceiling:.6g}. "
            f"None was sought from there to {spectrum.continuum:.6g}, where atoms escape and the "
            "spectrum turns continuous"
        )
    worst = max((spectrum.errors[mode.pair] for row in spectrum.listed for mode in row), default=0)
    if level.verdict == "tolerance" and worst > level.target:
        warnings.append(
            f"round-off leaves an error of {worst:.0e} in a frequency next to zero, which is more "
            "than the tolerance; the others meet it"
        )
    return warnings


def problem_of(state: State, given: Problem | None) -> Problem:
    comm = state.snapshot.comm
    if given is None and state.problem is not None:
        return state.problem
    if given is not None and not (isinstance(given, Problem) and congruent(given.comm, comm)):
        raise InputError(f"problem must be a Problem on the state's ranks, not {brief(given)}")
    cure = "give the problem too: gpe modes PROBLEM --out DIR --resume, or modes(state, problem=…)"
    try:
        problem = given or saved_problem(state.record, state.identity, state.folder, comm)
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
    jets = [*whole.gas.values, *whole.slopes]
    for term in (term for term in whole.others if whole.uses(term, whole.slopes)):
        if not np.allclose(4 * whole.probed([term]), whole.probed([term], jets, 2), 1e-12, 0):
            raise InputError("for modes, a term of your own that has gradients must be quadratic")
    if symmetry.axial and problem.own_terms and whole.is_complex:
        raise InputError(
            "modes cannot use axial symmetry with terms of your own that make u complex"
        )
