"""Running the accelerated flow until little is left to gain."""

import math
from collections.abc import Callable

from ..flow.accelerated import AcceleratedFlow
from ..flow.base import Flow
from ..runtime import parallel
from ..runtime.clock import overdue
from .numbers import POLICY

_ALWAYS_SOLVED = 100_000  # unknowns; beyond them, one more solve takes too long once time is up


class Descent:
    """Its methods are collective.

    Attributes:
        algebraic_error: What further steps are expected to gain.
        is_on_plateau: Whether that was read off the recent gains, and not the gradient.
    """

    def __init__(self, flow: AcceleratedFlow, must_stop: Callable[[Flow], bool]) -> None:
        self.flow, self.must_stop = flow, lambda: must_stop(flow)
        self.algebraic_error, self.is_on_plateau = math.inf, False

    def run(self, goal: Callable[[], float], hidden_condition: float = 1.0) -> None:
        """Allowing for modes that are this much softer than the metric, even if none has shown."""
        while True:
            with self.flow.drafting():
                self._run(goal, hidden_condition)
                drafted = len(self.flow.energies)
            if len(self.flow.energies) == drafted:  # or the drafts were taken back
                return

    def _run(self, goal: Callable[[], float], hidden_condition: float) -> None:
        flow, space = self.flow, self.flow.energy.space
        for count in range(POLICY.most_steps + 1):
            if space.unknowns > _ALWAYS_SOLVED and parallel.anywhere(space.comm, overdue()):
                self.algebraic_error = flow.iterate.internal
                return
            self._forecast(hidden_condition)
            if self.algebraic_error <= goal() or count == POLICY.most_steps or self.must_stop():
                return
            if not flow.step():  # the gradient is round-off, which hides nothing
                self._forecast(1.0)
                return

    def _forecast(self, hidden_condition: float) -> None:
        """By the softest mode. But that of a lattice only turns it, and gains next to nothing; so
        there the last third of a long descent may stand for half of what is left."""
        flow, energies, recent = self.flow, self.flow.energies, math.inf
        left = abs(flow.slope) / 2 * max(POLICY.caution * flow.condition, hidden_condition)
        if len(energies) > POLICY.plateau_steps and not flow.energy.functional.is_convex:
            recent = 2 * (energies[-max(POLICY.plateau_steps, len(energies) // 3)] - energies[-1])
        self.algebraic_error, self.is_on_plateau = min(left, recent), recent < left
