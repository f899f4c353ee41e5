"""From a level's indicators to the next space."""

from dataclasses import dataclass, field

import numpy as np

from ..adapt.forecast import next_aim, refine_until
from ..adapt.grading import Grading, Point, refine_towards
from ..adapt.marking import doerfler
from ..adapt.refinement import refine
from ..convergence.policy import resolution
from ..fem.space import Space
from ..runtime import parallel
from .goal import Arrival, Level
from .task import Task

_DRIFT = 4  # by which errors exceed their forecast when vortices leave the cells refined for them
_SOFT_STAGE = 20  # times the goal
# Of the tolerance: the last refinement must leave room for the other errors, and for its
# forecast's, which is largest in 3D.
_AIM = {1: 0.6, 2: 0.6, 3: 0.5}


@dataclass
class Plan:
    """Attributes:
    marked: Flags on the cells to refine, unless there is a forecast.
    forecast: The indicators, and the sum that refinement should bring them down to.
    depths: Singular vertices, and how many more times to refine around them.
        gently: Whether marked cells are only bisected.
    """

    marked: np.ndarray
    forecast: tuple[np.ndarray, float] | None = None
    depths: dict[Point, int] = field(default_factory=dict)
    gently: bool = False

    def growth(self, space: Space) -> float:
        """About how many times as many cells there will be. Collective."""
        if self.forecast:
            gain = parallel.total(space.comm, self.forecast[0]) / self.forecast[1]
            return 1.2 * gain ** (space.dim / (2 * space.degree))
        chosen, cells = parallel.summed(space.comm, [self.marked.sum(), space.cell_count])
        # Conformity about doubles the work that the marked cells cause, or triples it in 3D.
        return 1 + (2 if self.gently else 2**space.dim - 1) * min(1, space.dim * chosen / cells)

    def carry_out(self, arrival: Arrival) -> Arrival:
        """The same functions on the refined mesh. Collective."""
        space, carried = arrival.space, arrival.carried
        values = space.cell_values(arrival.u)
        values = values if carried is None else np.dstack([values, carried])
        if self.forecast:
            mesh, values = refine_until(space, values, *self.forecast)
        else:
            mesh, values = refine(space.mesh, self.marked, values, self.gently)
        mesh, values = refine_towards(mesh, self.depths, values)
        space = Space(mesh, space.degree, space.components)
        values, rest = np.dsplit(values, [space.components])
        u = space.from_cell_values(values)
        return Arrival(space, u, arrival.history, carried=None if carried is None else rest)


def plan_for_growth(level: Level, growth: float) -> Plan:
    """Bisect the worst cells, so that there are about `growth` times as many. Collective."""
    space, theta = level.space, 1.0
    while True:
        theta *= 0.8
        plan = Plan(doerfler(space.comm, level.estimate.indicators, theta), gently=growth < 2)
        if plan.growth(space) <= growth or theta < 0.01:
            return plan


def plan_refinement(task: Task, level: Level, grading: Grading, last_aim: float | None) -> Plan:
    """`last_aim` is that of the forecast which led to this level. Collective."""
    space, estimate, theta = level.space, level.estimate, task.settings.theta
    if task.settings.refinement == "uniform":
        return Plan(np.full(space.cell_count, True))
    doubtful = level.doubtful if estimate.reducible <= level.target else None
    if doubtful is not None and parallel.anywhere(space.comm, doubtful):
        return Plan(doubtful)
    plan = Plan(task.method.marking(space.comm, estimate.indicators, theta))
    if task.method.fits_meshes and estimate.reducible > 0:
        reachable = max(level.target, estimate.round_off / 2)
        goal = _AIM[space.dim] * min(reachable, resolution(level.iterate))
        plan.depths = grading.depths(space, estimate.indicators, goal)
        if not plan.depths and (aim := next_aim(space.degree, estimate.reducible, goal)):
            if level.has_soft_modes:  # on a middling mesh, where the steps are still cheap
                aim = max(aim, _SOFT_STAGE * goal * (estimate.reducible > 2 * _SOFT_STAGE * goal))
            elif last_aim and aim == goal:
                # A forecast that missed by more than the room left for it will miss again,
                # though by less on the finer mesh.
                room = _AIM[space.dim]
                aim *= np.clip(last_aim / estimate.reducible / room, room**0.5, 1)
            plan.forecast = estimate.indicators, aim / (_DRIFT if level.has_soft_modes else 1)
    return plan
