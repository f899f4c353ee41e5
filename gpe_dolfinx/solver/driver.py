"""A whole run: from a problem and options, through starts and checkpoints, to a state."""

import logging
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..analysis.walls import Wall
from ..fem.forms import forms
from ..fem.riesz import parse_options
from ..fem.space import Space
from ..io import run_folder
from ..io.locks import claiming
from ..model.problem import Problem, identity
from ..runtime import communicators, compiler, parallel
from ..runtime.clock import Clock
from ..runtime.environment import one_thread, warn_of_lone_tasks
from ..runtime.errors import InputError, brief
from ..runtime.failures import all_or_none, sharing_errors
from ..runtime.progress import logging_activity
from .level import Level
from .loop import History, Origin, adaptive_flow
from .origins import continuing, fresh_origins
from .record import UNFINISHED, make_record, status
from .settings import resolve_settings
from .state import State, load

logger = logging.getLogger(__name__)

_RANKING_TOL = {2: 1e-5, 3: 1e-4}  # minima closer than this count as equally low


def ground_state(
    problem: Problem,
    *,
    initial: Any = None,
    callback: Callable[[State], object] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> State:
    """Minimise the problem's energy. Collective on the problem's communicator.

    Args:
        initial: A function of points of shape (dim, n), an expression, a DOLFINx function or an
            earlier state. With rotation it may be a list of starts.
        callback: Called on every rank with the state after each level. Returning True ends the run.
        out: A folder for the checkpoints and the results.
        resume: Continue from the checkpoint in `out`, if there is one.
        overwrite: Replace the run in `out`.
        options: Those of the command line: tol, method, degree, theta, gamma, max_dofs,
            max_seconds, indicator, refinement, petsc, seed and starts.

    Raises:
        InputError, SolverError, StorageError: On every rank. An error that only some ranks meet
            ends the job.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a gpe_dolfinx.Problem, not {brief(problem)}")
    with all_or_none(problem.comm):
        run = Run(problem, options, Clock(), out, resume, overwrite, callback)
    with one_thread():
        return run.solve(initial)


class Run:
    """Creating one checks the input."""

    def __init__(
        self,
        problem: Problem,
        options: dict[str, Any],
        clock: Clock,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        callback: Callable[[State], object] | None = None,
    ) -> None:
        self.problem, self.comm, self.clock, self.callback = problem, problem.comm, clock, callback
        self.settings = resolve_settings(options, problem.domain.dim)
        parse_options(self.settings.petsc)
        run_folder.check_resume(out, resume, overwrite)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {brief(callback)}")
        clock.limit(self.settings.max_seconds)
        with parallel.together(self.comm):
            self.identity = identity(problem)
        self.folder = None if out is None else Path(out)
        self.earlier: State | None = None
        self.starts: list[dict[str, Any]] = []  # those that are ranked
        self.start_count = 1
        self._options, self._resumes, self._replaces_a_run = options, resume, overwrite

    def solve(self, initial: Any = None) -> State:
        warn_of_lone_tasks()
        with (
            all_or_none(self.comm),
            claiming(self.comm, self.folder),
            self.clock.running(),
            logging_activity(self.clock) if self.comm.rank == 0 else nullcontext(),
        ):
            communicators.require_headroom(self.comm)
            if self.folder is not None:
                found = run_folder.prepare(
                    self.comm, self.folder, self._replaces_a_run, self._resumes
                )
                if self._resumes and found:
                    self._resume(load(self.folder, self.comm), self._options)
            return self._solve(initial)

    def _resume(self, earlier: State, options: dict[str, Any]) -> None:
        run_folder.check_same_problem(self.folder, self.identity, earlier.identity)
        if options.get("degree") not in (None, earlier.degree):
            raise InputError(f"cannot resume: the run in {self.folder} has degree {earlier.degree}")
        self.settings = resolve_settings(
            options | {"degree": earlier.degree}, self.problem.domain.dim
        )
        self.earlier, self.starts = earlier, earlier.record.get("starts", [])
        self.start_count = earlier.record.get("start_count", 1)
        self._log(f"resuming from {earlier.dofs} unknowns")

    def _solve(self, initial: Any) -> State:
        origins = []
        with self.clock.phase("set-up"):
            if self.earlier is None or len(self.starts) < self.start_count > 1:
                origins = fresh_origins(self.problem, self.settings, initial)
                self.start_count = len(origins)
                self._prepare(origins[0])
        reason = self._rank(origins) if len(origins) > 1 else None
        if reason and self.earlier:
            return self._finish(self.earlier, reason)
        origins = [continuing(self.earlier)] if self.earlier else origins
        self.earlier = None
        self._note_origin(origins[-1], "best" if self.start_count > 1 else None)
        level, history, reason = adaptive_flow(
            self.problem, self.settings, origins.pop(), self.clock, self._after_level
        )
        return self._finish(self._state(level, history), reason, level.energy.space)

    def _prepare(self, origin: Origin) -> None:
        """Compile now what the end needs, so that it cannot upset a time limit; and warn early."""
        key = (self.problem.domain.dim, self.settings.degree, 2 if self.problem.omega else 1)
        compiler.root_first(self.comm, lambda: forms(*key).observables)
        if self.problem.omega and self.start_count > 1:
            for warning in Wall(self.problem, Space(origin.mesh, *key[1:])).centrifugal_warning():
                self._log(warning)

    def _rank(self, origins: list[Origin]) -> str | None:
        """Follow each start until it is clear whether it is the lowest so far, and keep that one
        as `earlier`. Returns a reason if the run must stop."""
        tol = max(self.settings.tol, _RANKING_TOL[self.problem.domain.dim])

        def after_level(level: Level, history: History) -> str | None:
            if not self.starts:
                return self._after_level(level, history)
            reason = self._after_level(level, history, save=False)
            lowest = min(start["energy"] for start in self.starts)
            beaten = history[-1]["energy"] - 5 * history[-1]["error_estimate"] > lowest
            return reason or ("beaten" if beaten else None)

        for number in range(len(self.starts), len(origins)):
            self._log(f"start {number + 1} of {len(origins)}")
            self._note_origin(origins[number], f"{number + 1} of {len(origins)}")
            level, history, reason = adaptive_flow(
                self.problem,
                replace(self.settings, tol=tol),
                origins[number],
                self.clock,
                after_level,
            )
            state = self._state(level, history)
            if self.earlier is None or not self.starts or state.energy < self.earlier.energy:
                self.earlier = state
            if reason in ("time", "interrupted"):
                return reason
            self.starts.append(_start_entry(state))
            self._checkpoint(self.earlier)
            if reason_to_stop := self.clock.stop_reason(self.comm):
                return reason_to_stop
        return None

    def _after_level(self, level: Level, history: History, save: bool = True) -> str | None:
        entry = history[-1]
        self.clock.has_result = True
        self.clock.note(level=len(history), step=0, energy=entry["energy"])
        self._log(
            f"level {len(history) - 1:2d}  unknowns {entry['dofs']:9d}  steps {entry['steps']:3d}  "
            f"energy {entry['energy']:#.14g}  estimate {entry['error_estimate']:.1e}  "
            f"{entry['seconds']:7.2f} s"
        )
        # A converged level is saved next in any case.
        if self.callback is None and (level.converged or not (save and self.folder)):
            return None
        state = self._state(level, history)
        if save:
            self._checkpoint(state)
        if self.callback is None:
            return None
        with sharing_errors(self.comm):
            stop = self.callback(state) is True
        return "interrupted" if parallel.anywhere(self.comm, stop) else None

    def _state(self, level: Level, history: History) -> State:
        space, u = level.energy.space, level.iterate.u
        with self.clock.phase("observables"):
            record = make_record(self.problem, self.settings, level, history)
        if (
            not self.problem.omega
            and parallel.total(self.comm, level.iterate.mass[: space.owned]) < 0
        ):
            u = -u
        return self._stamped(State(space, u, record, self.identity), UNFINISHED)

    def _stamped(self, state: State, reason: str) -> State:
        state.record |= self.comm.bcast(status(reason, self.clock))
        if self.problem.omega:
            starts = [_start_entry(state)] if self.start_count == 1 else list(self.starts)
            state.record |= {"starts": starts, "start_count": self.start_count}
        return state

    def _checkpoint(self, state: State) -> None:
        if self.folder is not None:
            with self.clock.phase("output"):
                record = self._stamped(state, UNFINISHED).record
                self._take_over(self.folder)
                run_folder.write_progress(self.folder, state.snapshot, record, self.identity)

    def _take_over(self, folder: Path) -> None:
        """A run that is overwritten stays whole until we have something to put in its place."""
        if self._replaces_a_run:
            run_folder.discard_results(self.comm, folder)
            self._replaces_a_run = False

    def _finish(self, state: State, reason: str, space: Space | None = None) -> State:
        self._stamped(state, reason)
        for warning in state.warnings:
            self._log(warning, logging.WARNING)
        if self.folder is not None:
            with self.clock.phase("output"):
                self._take_over(self.folder)
                run_folder.write_run(
                    self.folder, state.snapshot, state.record, self.identity, space
                )
        return state

    def _note_origin(self, origin: Origin, start: str | None) -> None:
        self.clock.notes = {"start": start} if start else {}
        self.clock.note(level=max(len(origin.history) - 1, 0))

    def _log(self, message: str, level: int = logging.INFO) -> None:
        if self.comm.rank == 0:
            logger.log(level, message)


def _start_entry(state: State) -> dict[str, Any]:
    names = ("energy", "error_estimate", "angular_momentum", "dofs")
    return {name: state.record[name] for name in names} | {
        "vortex_count": len(state.vortices or [])
    }
