"""What every flow on one mesh has: an iterate, its energies so far, and a metric."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fem.energy import Energy, Iterate
from ..fem.riesz import RieszSolver
from .line import Trial

LocalSteps = Callable[[Energy, Iterate, np.ndarray, bool], np.ndarray]  # as adapt/batched.py has it


@dataclass(frozen=True)
class Controls:
    """How far a flow goes.

    Attributes:
        must_stop: Asked before each step, with the energies so far; true when time is up.
        to_beat: The lowest energy that another start has reached.
    """

    tol: float
    gamma: float
    must_stop: Callable[[list[float]], bool] = lambda energies: False
    to_beat: float = np.inf


class Flow(ABC):
    """The flow on one mesh. Its methods are collective.

    Attributes:
        energies: E(u⁰), E(u¹), …; pass those so far if the flow is taken up again.
        shift: What is added to V, for each cell and species, to make the metric a_u.
        algebraic_error: An estimate of the energy that further steps would gain.
    """

    def __init__(
        self,
        energy: Energy,
        iterate: Iterate,
        riesz: RieszSolver,
        controls: Controls,
        energies: list[float] | None = None,
    ) -> None:
        self.energy, self.iterate, self.riesz, self.controls = energy, iterate, riesz, controls
        self.energies = list(energies or [iterate.energy])
        if abs(drift := iterate.energy - self.energies[-1]) > iterate.round_off:
            self.energies = [value + drift for value in self.energies]  # the quadrature improved
        self.algebraic_error = np.inf
        self.shift = self.choose_shift()

    @property
    def gain(self) -> float:
        """ΔE_N^n: what the steps on this mesh have gained."""
        return self.energies[0] - self.energies[-1]

    @property
    def target(self) -> float:
        """The tolerance as an energy."""
        return self.controls.tol * self.iterate.scale

    def must_stop(self) -> bool:
        return self.controls.must_stop(self.energies)

    @abstractmethod
    def choose_shift(self) -> np.ndarray: ...

    @abstractmethod
    def relax(self) -> None:
        """Take steps until refining the mesh is the better investment."""

    @abstractmethod
    def polisher(self) -> Any:
        """The accelerated flow that is run to the end before convergence is claimed."""

    @abstractmethod
    def indicators(self, local_steps: LocalSteps) -> np.ndarray:
        """The energy that refining each cell would gain; NaN where the local step failed."""

    def creep(self, discretisation: float) -> bool:
        """Go on, now that the mesh's error is known. Returns whether it did."""
        return False

    def allows_stop(self) -> bool:
        """A condition for ending the run, beyond the error estimate."""
        return True

    def advance(self, trial: Trial) -> None:
        assert trial.iterate is not None
        self.iterate = trial.iterate
        # A small decay is known better than the difference of two energies is.
        small = trial.decay < 100 * self.iterate.round_off
        self.energies.append(self.energies[-1] - trial.decay if small else self.iterate.energy)
