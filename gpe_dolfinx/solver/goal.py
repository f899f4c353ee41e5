"""What the adaptive loop computes on each mesh, and what it needs to know of that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..adapt.estimate import Estimate
from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..fem.space import Space
from .history import History, LevelEntry
from .task import Task


@dataclass
class Arrival:
    """What the loop brings to a mesh.

    Attributes:
        history: Of the earlier levels.
        energies: Those of this level's steps so far, if it is resumed.
        carried: What the last level asked to be carried, embedded in this mesh.
    """

    space: Space
    u: np.ndarray
    history: History
    energies: list[float] | None = None
    carried: np.ndarray | None = None


@dataclass
class Level:
    """A state on one mesh, with the error of what the goal wants of it.

    Attributes:
        target: The error that is allowed.
        verdict: "tolerance" if the goal is reached, or another reason why the run must end.
        checks: Whether each one that ran has passed.
        doubtful: Flags on cells to refine once the estimate is met, since they may hide something.
        wider_box: Where the walls that stand for free space must move to, if they must.
        has_soft_modes: Whether the state may move away from the cells that are refined for it.
        carried: Further functions for the next mesh, of shape (cell, node, column).
        facts, warnings: For the record.
    """

    energy: Energy
    iterate: Iterate
    estimate: Estimate
    target: float
    verdict: str | None
    checks: dict[str, bool] = field(default_factory=dict)
    doubtful: np.ndarray | None = None
    wider_box: np.ndarray | None = None
    has_soft_modes: bool = False
    carried: np.ndarray | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def space(self) -> Space:
        return self.energy.space


class Goal(ABC):
    """A minimum, another stationary state, modes or a bound."""

    @abstractmethod
    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        """Collective."""
