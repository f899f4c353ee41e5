"""What every flow on one mesh has: an iterate, its energies so far, and a metric."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..fem.riesz import RieszSolver
from .line import Trial

LocalSteps = Callable[[Energy, Iterate, np.ndarray, bool], np.ndarray]  # as adapt/batched.py has it


class Flow(ABC):
    """The flow on one mesh. It only takes steps, and `convergence/` says how many. Its methods are
    collective.

    Attributes:
        energies: E(u⁰), E(u¹), …; pass those so far if the flow is taken up again.
        shift: What is added to V, for each cell and species, to make the metric a_u.
    """

    def __init__(
        self,
        energy: Energy,
        iterate: Iterate,
        riesz: RieszSolver,
        energies: list[float] | None = None,
    ) -> None:
        self.energy, self.iterate, self.riesz = energy, iterate, riesz
        self.energies = list(energies or [iterate.energy])
        if abs(drift := iterate.energy - self.energies[-1]) > iterate.round_off:
            self.energies = [value + drift for value in self.energies]  # the quadrature improved
        self.shift = self.choose_shift()

    @property
    def gain(self) -> float:
        """ΔE_N^n: what the steps on this mesh have gained."""
        return self.energies[0] - self.energies[-1]

    @abstractmethod
    def choose_shift(self) -> np.ndarray: ...

    @abstractmethod
    def step(self) -> bool:
        """Lower the energy. False if only round-off is left."""

    @abstractmethod
    def indicators(self, local_steps: LocalSteps) -> np.ndarray:
        """The energy that refining each cell would gain; NaN where the local step failed."""

    def advance(self, trial: Trial) -> None:
        assert trial.iterate is not None
        self.iterate = trial.iterate
        # A small decay is known better than the difference of two energies is.
        small = trial.decay < 100 * self.iterate.round_off
        self.energies.append(self.energies[-1] - trial.decay if small else self.iterate.energy)
