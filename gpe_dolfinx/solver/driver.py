"""A whole run: from a problem and options, through starts and checkpoints, to a state."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..analysis.walls import Wall
from ..fem.riesz import parse_options
from ..fem.space import Space
from ..model.identity import identity
from ..model.problem import Problem
from ..output import run_folder
from ..output.locks import claiming
from ..output.record import UNFINISHED, StartRecord
from ..runtime import communicators, parallel
from ..runtime.clock import Clock
from ..runtime.environment import one_thread, warn_of_lone_tasks
from ..runtime.errors import InputError, brief
from ..runtime.failures import all_or_none, sharing_errors
from ..runtime.progress import log_on_root, logging_activity
from .history import History
from .level import Level
from .loop import adaptive_flow
from .multistart import Multistart, start_record
from .record import make_state
from .settings import resolve_settings
from .starts import Start, continuing, fresh_starts
from .state import State, load
from .task import Task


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
            earlier state. Where there are local minima it may be a list of starts.
        callback: Called on every rank with the state after each level. Returning True ends the run.
        out: A folder for the checkpoints and the results.
        resume: Continue from the checkpoint in `out`, if there is one.
        overwrite: Replace the run in `out`.
        options: Those of the command line: tol, method, degree, theta, gamma, max_dofs,
            max_seconds, indicator, refinement, petsc, seed, starts and symmetry.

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
        self.comm, self.clock, self.callback = problem.comm, clock, callback
        with parallel.together(self.comm):
            settings, symmetry = resolve_settings(problem, options)
            self.task = Task(problem, settings, symmetry, clock, identity(problem))
        parse_options(settings.petsc)
        run_folder.check_resume(out, resume, overwrite)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {brief(callback)}")
        clock.limit(settings.max_seconds)
        self.folder = None if out is None else Path(out)
        self.earlier: State | None = None
        self.ranked: list[StartRecord] = []
        self.start_count = 1
        self._options, self._resumes, self._replaces_a_run = options, resume, overwrite

    def solve(self, initial: Any = None) -> State:
        warn_of_lone_tasks()
        with (
            all_or_none(self.comm),
            claiming(self.comm, self.folder),
            self.clock.running(),
            logging_activity(self.comm, self.clock),
        ):
            communicators.require_headroom(self.comm)
            if self.folder is not None:
                found = run_folder.prepare(
                    self.comm, self.folder, self._replaces_a_run, self._resumes
                )
                if self._resumes and found:
                    self._resume(load(self.folder, self.comm))
            return self._solve(initial)

    def _resume(self, earlier: State) -> None:
        """The run keeps its degree and its symmetry."""
        options, symmetry = self._options, earlier.snapshot.symmetry
        run_folder.check_same_problem(self.folder, self.task.identity, earlier.identity)
        if options.get("degree") not in (None, earlier.degree):
            raise InputError(f"cannot resume: the run in {self.folder} has degree {earlier.degree}")
        if options.get("symmetry") not in (None, "auto") and symmetry != self.task.symmetry:
            used = ", ".join(symmetry.names) or "none"
            raise InputError(f"cannot resume: the run in {self.folder} has the symmetry {used}")
        options = options | {"degree": earlier.degree}
        settings = resolve_settings(self.task.problem, options, symmetry)[0]
        self.task = replace(self.task, settings=settings, symmetry=symmetry)
        self.earlier, self.ranked = earlier, earlier.record.get("starts", [])
        self.start_count = earlier.record.get("start_count", 1)
        log_on_root(self.comm, f"resuming from {earlier.dofs} unknowns")

    def _solve(self, initial: Any) -> State:
        starts = []
        if names := self.task.symmetry.names:
            log_on_root(self.comm, f"symmetry: {', '.join(names)}")
        with self.clock.phase("set-up"):
            if self.earlier is None or len(self.ranked) < self.start_count > 1:
                starts = fresh_starts(self.task, initial)
                self.start_count = len(starts)
        if len(starts) > 1:
            self._warn_early(starts[0])
            multistart = Multistart(self.task, self.ranked, self.earlier)
            reason = multistart.run(
                starts, self._after_level, self._checkpoint, self.callback is None
            )
            self.earlier = multistart.leader
            if reason and self.earlier:
                return self._finish(self.earlier, reason)
            del multistart
        starts = [continuing(self.earlier)] if self.earlier else starts
        self.earlier = None
        self.clock.begin(len(starts[-1].history), "best" if self.start_count > 1 else None)
        after_level = partial(self._after_level, save=True)
        level, history, reason = adaptive_flow(self.task, starts.pop(), after_level)
        return self._finish(self._state(level, history), reason, level.space)

    def _warn_early(self, start: Start) -> None:
        if (functional := self.task.functional).vorticity:
            space = Space(start.mesh, self.task.settings.degree, functional.components)
            for warning in Wall(functional, space).centrifugal_warning():
                log_on_root(self.comm, warning)

    def _after_level(self, level: Level, history: History, save: bool) -> str | None:
        entry = history[-1]
        self.clock.has_result = True
        self.clock.note(level=len(history), step=0, energy=entry.energy)
        log_on_root(
            self.comm,
            f"level {len(history) - 1:2d}  unknowns {entry.dofs:9d}  steps {entry.steps:3d}  "
            f"energy {entry.energy:#.14g}  estimate {entry.error_estimate:.1e}  "
            f"{entry.seconds:7.2f} s",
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
        return self._stamped(make_state(self.task, level, history), UNFINISHED)

    def _stamped(self, state: State, reason: str) -> State:
        """With how and when the run ended, and with its starts."""
        state.problem, record = self.task.problem, state.record
        record["converged"], record["stop_reason"] = reason == "tolerance", reason
        times = self.comm.bcast((self.clock.seconds, dict(self.clock.phases)))
        record["seconds"], record["timings"] = times
        if not self.task.functional.is_convex:
            alone = self.start_count == 1
            record["starts"] = [start_record(record, reason)] if alone else list(self.ranked)
            record["start_count"] = self.start_count
            if reason != "collapse" and any(start.get("collapsed") for start in self.ranked):
                record["metastable"] = True
        return state

    def _checkpoint(self, state: State) -> None:
        if self.folder is not None:
            with self.clock.phase("output"):
                record = self._stamped(state, UNFINISHED).record
                self._take_over(self.folder)
                run_folder.write_progress(self.folder, state.snapshot, record, state.identity)

    def _take_over(self, folder: Path) -> None:
        """A run that is overwritten stays whole until we have something to put in its place."""
        if self._replaces_a_run:
            run_folder.discard_results(self.comm, folder)
            self._replaces_a_run = False

    def _finish(self, state: State, reason: str, space: Space | None = None) -> State:
        self._stamped(state, reason)
        for warning in state.warnings:
            log_on_root(self.comm, warning, logging.WARNING)
        if self.folder is not None:
            with self.clock.phase("output"):
                self._take_over(self.folder)
                run_folder.write_run(
                    self.folder, state.snapshot, state.record, state.identity, space
                )
        return state
