"""When the adaptive loop ends, and why."""

from ..adapt.grading import too_small
from ..fem.space import Space
from ..runtime import parallel
from ..runtime.clock import Clock
from .history import History
from .level import Level
from .plan import Plan
from .settings import Settings

_PATIENCE = 10  # levels without progress


def stop_reason(settings: Settings, level: Level, history: History) -> str | None:
    """Why the run ends with this level, if it does."""
    estimate = level.estimate
    if level.converged:
        return "tolerance"
    if level.collapsed:
        return "collapse"
    if estimate.reducible < 0.1 * estimate.domain > 0.1 * level.target:  # a curved wall's map
        return "stagnation"
    if estimate.total > level.target and estimate.reducible < estimate.round_off:
        return "round-off" if estimate.iteration < 100 * estimate.round_off else "stagnation"
    if history[-1].dofs > settings.max_dofs:
        return "unknowns"
    if len(history) > _PATIENCE:
        recent = history[-_PATIENCE - 1 :]
        before, *since = (entry.error_estimate for entry in recent)
        moved = abs(recent[0].energy - recent[-1].energy) > max(level.target, estimate.round_off)
        if min(since) > max(0.99 * before, level.target) and not moved:
            return "stagnation"
    return None


def obstacle(space: Space, plan: Plan, clock: Clock, last_seconds: float) -> str | None:
    """Why the next level must not begin, if so."""
    comm, growth = space.comm, plan.growth(space)
    if parallel.anywhere(comm, too_small(space.corners[plan.marked])):
        return "round-off"
    clock.reserve(0.5 * growth * last_seconds)
    return clock.stop_reason(comm, next_task=growth * last_seconds)
