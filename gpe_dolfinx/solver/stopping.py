"""When the adaptive loop ends short of its goal, and why."""

from ..adapt.grading import too_small
from ..convergence.numbers import POLICY
from ..runtime import parallel
from ..runtime.clock import Clock
from .goal import Level
from .history import History
from .plan import Plan, plan_for_growth
from .settings import Settings

_RESERVE = 0.5  # of a level's forecast time, kept back for its estimate and for saving it
_LEAST_GROWTH = 1.1  # of the cells, in a step that is cut down to the time left


def stop_reason(settings: Settings, level: Level, history: History) -> str | None:
    """Why the run ends with this level, if it does."""
    estimate, minor = level.estimate, POLICY.minor
    if level.verdict:
        return level.verdict
    if estimate.reducible < minor * estimate.domain > minor * level.target:  # the walls' error
        return "stagnation"
    if estimate.total > level.target and estimate.reducible < estimate.round_off:
        return "round-off" if minor**2 * estimate.iteration < estimate.round_off else "stagnation"
    if history[-1].dofs > settings.max_dofs:
        return "unknowns"
    if len(history) > POLICY.patience:
        recent = history[-POLICY.patience - 1 :]
        before, *since = (entry.error_estimate for entry in recent)
        moved = abs(recent[0].energy - recent[-1].energy) > max(level.target, estimate.round_off)
        if min(since) > max(0.99 * before, level.target) and not moved:
            return "stagnation"
    return None


def affordable(
    plan: Plan, level: Level, clock: Clock, last_seconds: float
) -> tuple[Plan, str | None]:
    """The plan, cut down if time is short; and why the next level must not begin, if so."""
    space, comm = level.space, level.space.comm
    if parallel.anywhere(comm, too_small(space.corners[plan.marked])):
        return plan, "round-off"
    most = parallel.smallest(comm, clock.seconds_left / (1 + _RESERVE) / last_seconds)
    if plan.growth(space) > most:
        if most < _LEAST_GROWTH and parallel.anywhere(comm, clock.is_half_over):
            return plan, clock.stop_reason(comm) or "time"
        plan = plan_for_growth(level, max(most, _LEAST_GROWTH))
    clock.reserve(_RESERVE * min(plan.growth(space), most) * last_seconds)
    return plan, clock.stop_reason(comm)
