"""A whole run for any goal: its clock, its folder, its log and its checkpoints."""

import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from ..fem.riesz import parse_options
from ..fem.space import Space
from ..output import run_folder
from ..output.locks import claiming
from ..output.record import UNFINISHED
from ..runtime import communicators, parallel
from ..runtime.environment import warn_of_lone_tasks
from ..runtime.errors import InputError, brief
from ..runtime.failures import all_or_none, sharing_errors
from ..runtime.progress import log_on_root, logging_activity
from .goal import Goal, Level
from .history import History
from .loop import adaptive_flow
from .starts import Start
from .task import Task


class Result(Protocol):
    record: Any


R = TypeVar("R", bound=Result)


class Run(ABC, Generic[R]):
    """Creating one checks the input. A subclass says what its result is, and how it is stored."""

    def __init__(
        self,
        task: Task,
        goal: Goal,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        callback: Callable[[R], object] | None = None,
    ) -> None:
        self.task, self.goal, self.callback = task, goal, callback
        self.comm, self.clock = task.problem.comm, task.clock
        parse_options(task.settings.petsc)
        run_folder.check_resume(out, resume, overwrite)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {brief(callback)}")
        self.clock.limit(task.settings.max_seconds)
        self.folder = None if out is None else Path(out)
        self.resumes, self.overwrites = resume, overwrite

    def solve(self, initial: Any = None) -> R:
        warn_of_lone_tasks()
        with (
            all_or_none(self.comm),
            claiming(self.comm, self.folder),
            self.clock.running(),
            logging_activity(self.comm, self.clock),
        ):
            communicators.require_headroom(self.comm)
            if self.folder is not None:
                self.take_up(self.folder)
            return self.compute(initial)

    @abstractmethod
    def take_up(self, folder: Path) -> None:
        """Make sure that the result may go there, and read what is to be resumed."""

    @abstractmethod
    def compute(self, initial: Any) -> R:
        """Choose a start, and `follow` it."""

    @abstractmethod
    def result(self, level: Level, history: History) -> R: ...

    @abstractmethod
    def write(self, folder: Path, result: R, space: Space | None = None) -> None:
        """A checkpoint if the run is unfinished, or else all files. `space` is the result's own, if
        that is at hand."""

    def describe(self, history: History) -> str:
        """The last level, for the log."""
        entry = history[-1]
        return (
            f"level {len(history) - 1:2d}  unknowns {entry.dofs:9d}  steps {entry.steps:3d}  "
            f"energy {entry.energy:#.14g}  estimate {entry.error_estimate:.1e}  "
            f"{entry.seconds:7.2f} s"
        )

    def stamp(self, result: R, reason: str) -> R:
        """With how and when the run ended."""
        record, times = result.record, (self.clock.seconds, dict(self.clock.phases))
        record["converged"], record["stop_reason"] = reason == "tolerance", reason
        record["seconds"], record["timings"] = self.comm.bcast(times)
        return result

    def follow(self, starts: list[Start]) -> R:
        """Take the last start off the list, so that its mesh can go, and run the loop from it."""
        level, history, reason = adaptive_flow(self.task, self.goal, starts.pop(), self.after_level)
        return self.finish(self.result(level, history), reason, level.space)

    def after_level(self, level: Level, history: History, save: bool = True) -> str | None:
        self.clock.has_result = True
        self.clock.note(level=len(history), step=0, energy=history[-1].energy)
        log_on_root(self.comm, self.describe(history))
        # A converged level is saved next in any case.
        if self.callback is None and (level.verdict == "tolerance" or not (save and self.folder)):
            return None
        result = self.stamp(self.result(level, history), UNFINISHED)
        if save:
            self.checkpoint(result)
        if self.callback is None:
            return None
        with sharing_errors(self.comm):
            stop = self.callback(result) is True
        return "interrupted" if parallel.anywhere(self.comm, stop) else None

    def checkpoint(self, result: R) -> None:
        if self.folder is not None:
            with self.clock.phase("output"):
                self.write(self.folder, self.stamp(result, UNFINISHED))

    def finish(self, result: R, reason: str, space: Space | None = None) -> R:
        for warning in self.stamp(result, reason).record["warnings"]:
            log_on_root(self.comm, warning, logging.WARNING)
        if self.folder is not None:
            with self.clock.phase("output"):
                self.write(self.folder, result, space)
        return result
