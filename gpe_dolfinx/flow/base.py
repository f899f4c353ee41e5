"""What a method hands to the adaptive loop: its steps on one mesh, and its stopping rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..fem.energy import Energy, Iterate
from ..fem.riesz import RieszSolver
from .line import Line

# From the energy, the iterate and a lift to each cell's decay and its first-order prediction.
LocalSteps = Callable[[Energy, Iterate, np.ndarray], np.ndarray]


class Settings(Protocol):
    """What a flow reads of the solver's settings."""

    @property
    def tol(self) -> float: ...
    @property
    def gamma(self) -> float: ...
    @property
    def indicator(self) -> str: ...


class Flow(ABC):
    """The flow on one mesh. Its methods are collective.

    Args:
        must_stop: Asked before each step; true when time is up.
        energies: The energies so far on this mesh, if the flow is taken up again.

    Attributes:
        energies: E(u⁰), E(u¹), …
        lift: What is added to V in each cell to make the metric a_u.
        unfinished: An estimate of the energy that further steps would gain.
    """

    def __init__(
        self,
        energy: Energy,
        iterate: Iterate,
        riesz: RieszSolver,
        settings: Settings,
        must_stop: Callable[[], bool],
        energies: list[float] | None = None,
    ) -> None:
        self.energy, self.iterate, self.riesz = energy, iterate, riesz
        self.settings, self.must_stop = settings, must_stop
        self.energies = list(energies or [iterate.energy])
        if abs(drift := iterate.energy - self.energies[-1]) > iterate.round_off:
            self.energies = [value + drift for value in self.energies]  # the quadrature improved
        self.unfinished = np.inf
        self.lift = self.choose_lift()

    @property
    def gain(self) -> float:
        """ΔE_N^n: what the steps on this mesh have gained."""
        return self.energies[0] - self.energies[-1]

    @property
    def target(self) -> float:
        """The tolerance as an energy."""
        return self.settings.tol * self.iterate.scale

    @abstractmethod
    def choose_lift(self) -> np.ndarray: ...

    @abstractmethod
    def relax(self) -> None:
        """Take steps until refining the mesh is the better investment."""

    @abstractmethod
    def polisher(self) -> Any:
        """The flow that is run to the end before convergence is claimed."""

    @abstractmethod
    def indicators(self, local_steps: LocalSteps) -> np.ndarray:
        """The energy that refining each cell would gain; NaN where the local step failed."""

    def allows_stop(self) -> bool:
        """A condition for ending the run, beyond the error estimate."""
        return True

    def advance(self, line: Line, step: float) -> None:
        self.iterate = line.move(step)
        # A small decay is known better than the difference of two energies is.
        decay = line.decay(step)
        small = decay < 100 * self.iterate.round_off
        self.energies.append(self.energies[-1] - decay if small else self.iterate.energy)
