"""A run for a state: from a problem and options, through starts and checkpoints, to a state."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..analysis.walls import Wall
from ..fem.space import Space
from ..model.identity import identity
from ..model.problem import Problem
from ..output import run_folder
from ..output.record import UNFINISHED, StartRecord
from ..runtime import parallel
from ..runtime.clock import Clock
from ..runtime.environment import one_thread
from ..runtime.errors import InputError, brief
from ..runtime.failures import all_or_none
from ..runtime.progress import log_on_root
from ..solver.driver import Run
from ..solver.goal import Level
from ..solver.history import History
from ..solver.minimum import Minimum
from ..solver.multistart import Multistart, start_record
from ..solver.record import make_state
from ..solver.settings import resolve_settings
from ..solver.starts import Start, continuing
from ..solver.state import State, load
from ..solver.task import Task
from .goals import goal_for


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
            max_seconds, indicator, refinement, petsc, seed, starts, symmetry, certify, excited
            and near.

    Raises:
        InputError, SolverError, StorageError: On every rank. An error that only some ranks meet
            ends the job.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a gpe_dolfinx.Problem, not {brief(problem)}")
    with all_or_none(problem.comm):
        run = StateRun(problem, options, Clock(), out, resume, overwrite, callback)
    with one_thread():
        return run.solve(initial)


class StateRun(Run[State]):
    goal: Minimum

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
        with parallel.together(problem.comm):
            settings, symmetry = resolve_settings(problem, options)
            task = Task(problem, settings, symmetry, clock, identity(problem))
        super().__init__(task, goal_for(task), out, resume, overwrite, callback)
        self.earlier: State | None = None
        self.ranked: list[StartRecord] = []
        self.start_count, self._options = 1, options

    def take_up(self, folder: Path) -> None:
        if run_folder.prepare(self.comm, folder, self.overwrites, self.resumes) and self.resumes:
            self._resume(load(folder, self.comm))

    def _resume(self, earlier: State) -> None:
        """The run keeps its degree, its symmetry and the state that it seeks."""
        options, symmetry = self._options, earlier.snapshot.symmetry
        run_folder.check_same_problem(self.folder, self.task.problem, earlier.identity)
        if options.get("degree") not in (None, earlier.degree):
            raise InputError(f"cannot resume: the run in {self.folder} has degree {earlier.degree}")
        if options.get("symmetry") not in (None, "auto") and symmetry != self.task.symmetry:
            used = ", ".join(symmetry.names) or "none"
            raise InputError(f"cannot resume: the run in {self.folder} has the symmetry {used}")
        for name in ("excited", "near"):
            stored = earlier.record["settings"].get(name)
            if getattr(self.task.settings, name) not in (None, stored):
                raise InputError(f"cannot resume: the run in {self.folder} sought another state")
            options = options | {name: stored}
        options = options | {"degree": earlier.degree}
        settings = resolve_settings(self.task.problem, options, symmetry)[0]
        self.task = replace(self.task, settings=settings, symmetry=symmetry)
        self.goal = goal_for(self.task)
        if not self.goal.can_resume(earlier):
            return
        self.earlier, self.ranked = earlier, earlier.record.get("starts", [])
        self.start_count = earlier.record.get("start_count", 1)
        log_on_root(self.comm, f"resuming from {earlier.dofs} unknowns")

    def compute(self, initial: Any) -> State:
        starts = []
        if initial is not None and self.earlier is None:
            self._leave_room_for(initial)
        if names := self.task.symmetry.names:
            log_on_root(self.comm, f"symmetry: {', '.join(names)}")
        with self.clock.phase("set-up"):
            if self.earlier is None or len(self.ranked) < self.start_count > 1:
                starts = self.goal.starts(self.task, initial)
                self.start_count = len(starts)
        if len(starts) > 1:
            self._warn_early(starts[0])
            multistart = Multistart(self.task, self.ranked, self.earlier)
            reason = multistart.run(
                starts, self.after_level, self.checkpoint, self.callback is None
            )
            self.earlier = multistart.leader
            if reason and self.earlier:
                return self.finish(self.earlier, reason)
            del multistart
        starts = [continuing(self.earlier)] if self.earlier else starts
        self.earlier = None
        self.clock.begin(len(starts[-1].history), "best" if self.start_count > 1 else None)
        return self.follow(starts)

    def _leave_room_for(self, initial: Any) -> None:
        """The lowest state in a bowl is symmetric, but a user's start may lead to another."""
        task, nodes = self.task, self.task.problem.nodes
        if task.functional.is_convex or (
            isinstance(initial, State) and initial.snapshot.symmetry == task.symmetry
        ):
            return
        symmetry = replace(nodes, axial=nodes.axial or task.settings.symmetry == "axial")
        settings = resolve_settings(task.problem, self._options, symmetry)[0]
        self.task = replace(task, settings=settings, symmetry=symmetry)

    def _warn_early(self, start: Start) -> None:
        if (functional := self.task.functional).vorticity:
            space = Space(start.mesh, self.task.settings.degree, functional.components)
            for warning in Wall(functional, space).centrifugal_warning():
                log_on_root(self.comm, warning)

    def result(self, level: Level, history: History) -> State:
        return make_state(self.task, level, history)

    def stamp(self, result: State, reason: str) -> State:
        """With its starts too."""
        result.problem, record = self.task.problem, super().stamp(result, reason).record
        if self.task.settings.seeks_minimum and not self.task.functional.is_convex:
            alone = self.start_count == 1
            record["starts"] = [start_record(record, reason)] if alone else list(self.ranked)
            record["start_count"] = self.start_count
            if reason != "collapse" and any(start.get("collapsed") for start in self.ranked):
                record["metastable"] = True
        return result

    def write(self, folder: Path, result: State, space: Space | None = None) -> None:
        if self.overwrites:  # the old run has stayed whole until we had something in its place
            run_folder.discard_results(self.comm, folder)
            self.overwrites = False
        if result.stop_reason == UNFINISHED:
            run_folder.write_progress(folder, result.snapshot, result.record, result.identity)
        else:
            run_folder.write_run(folder, result.snapshot, result.record, result.identity, space)
