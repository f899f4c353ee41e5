"""What `gpe sweep` remembers of the branch of stationary states that it follows."""

from collections.abc import Callable
from typing import Any

from ..model.problem import Problem
from ..solver.state import State
from ..solver.task import Task
from ..states.branches import Continuation
from ..states.stationary import END_OF_BRANCH, LOST


class Branch:
    def __init__(self, name: str, problem_at: Callable[[float], Problem]) -> None:
        self._name, self._problem_at = name, problem_at
        self._last: tuple[float, State] | None = None
        self._ends: dict[bool, tuple[float, str]] = {}  # upwards or not: a value beyond, and a note
        self._is_fresh = True

    def beyond_its_end(self, value: float) -> dict[str, Any] | None:
        """The value's record, if the branch is known not to get there."""
        if self._last and (end := self._ends.get(is_up := value > self._last[0])):
            record = {"converged": False, "stop_reason": END_OF_BRANCH, "note": end[1]}
            return record if (value > end[0]) == is_up else None
        return None

    def initial(self, value: float, task: Task) -> Continuation | None:
        """None if the state must be sought as the first was: there is nothing to follow from
        another winding, nor from a degenerate level, whose combinations are all alike."""
        if self._last:
            start, state = self._last
            is_degenerate = "branch" in state.record and "count" in state.checks
            self._is_fresh = is_degenerate or state.snapshot.symmetry != task.symmetry
        if self._is_fresh:
            return None
        return Continuation(state, self._name, start, value, self._problem_at)

    def enter(self, value: float, state: State) -> str:
        """Returns the table's note."""
        notes, last = [], self._last
        if last and self._is_fresh:
            notes.append(f"sought afresh, so it need not continue the row for {last[0]:g}")
        if state.stop_reason in LOST:
            notes += state.warnings
            if last and not self._is_fresh:
                self._ends[value > last[0]] = value, "; ".join(notes)
        elif state.index is not None:
            self._last = value, state
            if last and last[1].index != state.index:
                between = f"between {self._name} = {last[0]:g} and {value:g}"
                notes.append(f"the index changes from {last[1].index} to {state.index} {between}")
        return "; ".join(notes)
