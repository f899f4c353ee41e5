"""Algorithm 2: flow, estimate, mark, refine, until the tolerance is met or a limit is reached."""

from collections.abc import Callable

from ..adapt.grading import Grading
from .history import History
from .level import Level, solve_level
from .plan import plan_refinement
from .starts import Start, in_a_wider_box
from .stopping import obstacle, stop_reason
from .task import Task


def adaptive_flow(
    task: Task,
    start: Start,
    after_level: Callable[[Level, History], str | None],
    solve_level: Callable[..., Level] = solve_level,
) -> tuple[Level, History, str]:
    """Returns the last level, all levels' entries, and why the loop ended.

    `after_level` may end it, by returning a reason. Another `solve_level` adapts the mesh to
    another error than E's. The line numbers are the paper's.
    """
    clock, began, grading, widenings = task.clock, task.clock.working_seconds, Grading(), 0
    space, u, history, energies = start.first_iterate(task)  # lines 1 and 2
    del start  # or its mesh would stay in memory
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
            plan = plan_refinement(task, level, grading)
        if reason := obstacle(level.space, plan, clock, clock.working_seconds - began):
            return level, history, reason

        began, space, u = clock.working_seconds, level.space, level.iterate.u
        del level
        with clock.phase("refinement"):  # lines 13 and 14
            space, u = plan.carry_out(space, u)
            energies = None
