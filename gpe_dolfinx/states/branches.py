"""Following a stationary state while its problem changes. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..convergence.numbers import POLICY
from ..convergence.saddles import SADDLES, StepControl, proposal
from ..fem.resolvent import products
from ..fem.space import Space
from ..flow.guesses import Guess
from ..model.identity import differences, identity
from ..model.problem import Problem
from ..runtime.progress import log_on_root
from ..solver.first_meshes import as_fine_as, fitted_mesh, with_features
from ..solver.goal import Arrival, Goal, Level
from ..solver.history import LevelEntry
from ..solver.loop import adaptive_flow
from ..solver.minimum import Minimum
from ..solver.starts import Start
from ..solver.state import State
from ..solver.task import Task
from .stationary import (
    END_OF_BRANCH,
    LOST,
    Stationary,
    as_function,
    balanced,
    newton_flow,
    nodal,
)
from .waves import resolving_start, rough


class Path(NamedTuple):
    """The tasks along a branch, as a number with this `name` goes from `start` to `end`."""

    name: str
    start: float
    end: float
    task_at: Callable[[float], Task]


class Continuation(NamedTuple):
    """A sweep's `initial`: its last state, which it has for the value `start`."""

    state: State
    name: str
    start: float
    end: float
    problem_at: Callable[[float], Problem]


@dataclass
class OnBranch(Minimum):
    """A whole run's goal: a subclass leads to the state, and Newton's method refines it.

    Attributes:
        notes: What was found on the way, for the record's warnings.
        branch: Which one was taken, if there was a choice.
    """

    def __post_init__(self) -> None:
        self.newton, self.branch = Stationary(), ""
        self.notes: list[str] = []

    def first_start(self, task: Task, initial: Any) -> Start:
        raise NotImplementedError

    def starts(self, task: Task, initial: Any) -> list[Start]:
        if not isinstance(initial, Continuation):
            return [self.first_start(task, initial)]

        def task_at(value: float) -> Task:
            problem = initial.problem_at(value)
            return replace(task, problem=problem, identity=identity(problem))

        (space, u), state = initial.state.snapshot.on_mesh(), initial.state
        self.newton, self.branch = Stationary(), state.record.get("branch", "")
        path = Path(initial.name, initial.start, initial.end, task_at)
        return [self.along(path, as_function(space, u, state.snapshot.species), space)]

    def along(self, path: Path, guess: Guess, space: Space) -> Start:
        """From the state at the path's start to its end, or as far as the branch goes."""
        level, reached = _follow(path, guess, space.bounds)
        if reached != path.end:
            task = path.task_at(reached)
            self.newton.lost = task.clock.stop_reason(task.problem.comm) or END_OF_BRANCH
        if self.newton.lost == END_OF_BRANCH:
            self.notes.append(f"the branch folds or ends near {path.name} = {reached:.4g}")
        return _start_from(path.task_at(reached), level, path.task_at(path.end))

    def can_resume(self, earlier: State) -> bool:
        record = earlier.record
        was_found = len(record["levels"]) > 1 or record["checks"].get("stationary", False)
        self.branch = record.get("branch", "")
        return was_found and record["stop_reason"] not in LOST

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        level, entry = self.newton.solve(task, arrival)
        level.warnings += self.notes
        if self.branch:
            level.facts["branch"] = self.branch
            level.warnings.append(self.branch)
        return level, entry


def settled(task: Task, goal: Goal, start: Start) -> tuple[Level, str]:
    """A loop that leaves no trace."""
    level, _, reason = adaptive_flow(task, goal, start, lambda *_: None)
    return level, reason


def _follow(path: Path, guess: Guess, bounds: np.ndarray) -> tuple[Level, float]:
    """The last state that is surely on the branch, and the number that it has."""
    value, task = path.start, rough(path.task_at(path.start))
    level, _ = settled(task, Stationary(guess), resolving_start(task, guess, bounds))
    comm, steps = task.problem.comm, StepControl(abs(path.end - path.start))
    while value != path.end and level.verdict not in LOST and not task.clock.stop_reason(comm):
        steps.size = min(steps.size, left := abs(path.end - value))
        ahead = value + steps.size * float(np.sign(path.end - value))
        ahead = path.end if steps.size == left else ahead
        next_task, goal = rough(path.task_at(ahead)), Stationary(neighbours_error=_error_of(level))
        found, _ = settled(next_task, goal, _start_from(task, level, next_task))
        length, blurred = goal.first_length or 0.0, _error_of(level) / level.iterate.internal
        is_found = found.checks["stationary"] and found.verdict not in LOST
        crosses = is_found and found.facts["index"] != level.facts.get("index")
        if crosses and steps.closes_in(length):
            continue
        if is_found and _leads_back(found, level):
            log_on_root(comm, f"following the branch: {path.name} = {ahead:.6g}")
            value, task, level = ahead, next_task, found
            steps.accept(length, crosses, blurred)
        elif not steps.retries(length, blurred):
            break
    return level, value


def _error_of(level: Level) -> float:
    return max(level.estimate.total, POLICY.negligible * level.target)


def _start_from(task: Task, level: Level, next_task: Task) -> Start:
    space = level.space
    if "domain" in differences(task.identity, next_task.identity):
        mesh = as_fine_as(space, fitted_mesh(next_task))
    else:
        mesh = with_features(next_task, space.mesh)
    return Start(mesh, as_function(space, level.iterate.u, task.functional.species))


def _leads_back(found: Level, before: Level) -> bool:
    """Whether Newton's steps for the last problem return to its state. They do not after a jump to
    another branch, or where the branch has merged with one."""
    energy, space = before.energy, before.space
    function = as_function(found.space, found.iterate.u, energy.functional.species)

    def square(u: np.ndarray) -> float:
        return space.dot(energy.apply(v := u - before.iterate.u).mass, v)

    with newton_flow(energy, balanced(energy, nodal(energy, function))) as flow:
        still = SADDLES.still**2 * before.iterate.norms.sum()
        allowed = max(SADDLES.contraction**2 * square(flow.iterate.u), still)
        for _ in range(SADDLES.steps_back):
            flow.take(step := proposal(flow, _error_of(before), SADDLES.stride))
            along_flat = products(
                space, step.flat.masses, (flow.iterate.u - before.iterate.u)[None]
            )
            if square(flow.iterate.u) - np.sum(along_flat**2) <= allowed:
                return True
    return False
