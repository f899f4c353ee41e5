"""Algorithm 2: flow, estimate, mark, refine, until the tolerance is met or a limit is reached."""

from collections.abc import Callable

from ..adapt.grading import Grading
from .goal import Arrival, Goal, Level
from .history import History
from .plan import plan_refinement
from .starts import Start, in_a_wider_box
from .stopping import affordable, stop_reason
from .task import Task


def adaptive_flow(
    task: Task, goal: Goal, start: Start, after_level: Callable[[Level, History], str | None]
) -> tuple[Level, History, str]:
    """Returns the last level, all levels' entries, and why the loop ended.

    `after_level` may end it, by returning a reason. The line numbers are the paper's.
    """
    clock, began, grading, widenings = task.clock, task.clock.working_seconds, Grading(), 0
    arrival = start.arrival(task)  # lines 1 and 2
    aim = None
    del start  # or its mesh would stay in memory
    while True:  # line 3
        level, entry = goal.solve(task, arrival)  # lines 4 to 10
        history = [*arrival.history, entry]
        reason = after_level(level, history)
        if wider := None if reason else in_a_wider_box(task, level, widenings):
            arrival, widenings = wider.arrival(task), widenings + 1
            continue
        if reason := stop_reason(task.settings, level, history) or reason:  # lines 11, 15 and 16
            return level, history, reason

        with clock.phase("marking"):  # line 12: Algorithm 1
            plan = plan_refinement(task, level, grading, aim)
            plan, reason = affordable(plan, level, clock, clock.working_seconds - began)
        if reason:
            return level, history, reason

        began, aim = clock.working_seconds, plan.forecast[1] if plan.forecast else None
        arrival = Arrival(level.space, level.iterate.u, history, carried=level.carried)
        del level
        with clock.phase("refinement"):  # lines 13 and 14
            arrival = plan.carry_out(arrival)
