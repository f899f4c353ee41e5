"""Algorithm 2: flow, estimate, mark, refine, until the tolerance is met or a limit is reached."""

from collections.abc import Callable

import numpy as np

from ..adapt.grading import Grading, refine_towards
from ..adapt.marking import Marks
from ..adapt.refinement import refine
from ..fem.space import Space
from ..runtime import parallel
from .history import History
from .level import Level, resolution, solve_level
from .origins import Origin, in_a_wider_box
from .stopping import obstacle, stop_reason
from .task import Task

_AIM = 0.6  # of the tolerance: the last refinement must leave room for the other errors


def adaptive_flow(
    task: Task, origin: Origin, after_level: Callable[[Level, History], str | None]
) -> tuple[Level, History, str]:
    """Returns the last level, all levels' entries, and why the loop ended.

    `after_level` may end it, by returning a reason. The line numbers are the paper's.
    """
    clock, began, grading, widenings = task.clock, task.clock.working_seconds, Grading(), 0
    space, u, history, energies = origin.first_iterate(task)  # lines 1 and 2
    del origin  # or its mesh would stay in memory
    while True:  # line 3
        level = solve_level(task, space, u, history, energies)  # lines 4 to 10
        history.append(level.entry)
        reason = after_level(level, history)
        if wider := None if reason else in_a_wider_box(task, level, widenings):
            (space, u, history, energies), widenings = wider.first_iterate(task), widenings + 1
            continue
        if reason := stop_reason(task.settings, level, history) or reason:  # lines 11, 15 and 16
            return level, history, reason

        with clock.phase("marking"):  # line 12: Algorithm 1
            marks = _mark(task, level)
            grades = task.method.fits_meshes and task.settings.refinement == "adaptive"
            depths = (
                grading.depths(space, level.estimate.indicators, _goal(level)) if grades else {}
            )
        if reason := obstacle(space, marks.cells, clock, clock.working_seconds - began):
            return level, history, reason

        began = clock.working_seconds
        with clock.phase("refinement"):  # lines 13 and 14
            mesh, values = space.mesh, space.cell_values(level.iterate.u)
            del level, space, u
            mesh, values = refine(mesh, marks.cells, values, marks.gently)
            mesh, values = refine_towards(mesh, depths, values)
        with clock.phase("space"):
            space = Space(mesh, task.settings.degree, values.shape[2])
            u, energies = space.from_cell_values(values), None
            del values


def _goal(level: Level) -> float:
    """The estimate that the last refinement aims at."""
    reachable = max(level.target, level.estimate.round_off / 2)
    return _AIM * min(reachable, resolution(level.iterate))


def _mark(task: Task, level: Level) -> Marks:
    space, estimate = level.space, level.estimate
    if task.settings.refinement == "uniform":
        return Marks(np.full(space.cell_count, True))
    doubtful = level.doubtful if estimate.reducible <= level.target else None
    if doubtful is not None and parallel.anywhere(space.comm, doubtful):
        return Marks(doubtful)
    return task.method.mark(space, estimate, task.settings.theta, _goal(level))
