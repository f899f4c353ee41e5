"""The paper's discrete gradient flow on one mesh: equations (14) to (18)."""

import numpy as np

from ..runtime import parallel
from .base import Flow, LocalSteps
from .line import Line

_RIESZ_TOLERANCE = 0.01  # of the correction, so the step's decay is right to about 1e-4
_MOST_HALVINGS = 50


class PaperFlow(Flow):
    def choose_shift(self) -> np.ndarray:
        """The paper assumes V ≥ 0 and β ≥ 0, and then nothing is added.

        A constant makes V and μ positive. Only at a pole, where that constant would grow without
        end and stall the flow, do single cells get more.
        """
        energy, iterate = self.energy, self.iterate
        levels = iterate.levels
        lowest = np.array([parallel.smallest(energy.space.comm, V) for V in energy.lowest.T])
        if parallel.anywhere(energy.space.comm, energy.has_poles):
            lowest = np.maximum(lowest, levels - 2 * iterate.internal_per_atom)
        return np.maximum(np.maximum(0, -np.minimum(lowest, levels)), -energy.lowest)

    def indicators(self, local_steps: LocalSteps) -> np.ndarray:
        """ΔE(κ), equation (18)."""
        return np.maximum(local_steps(self.energy, self.iterate, self.shift, False)[0], 0)

    def step(self) -> bool:
        """One step, with τ halved until the energy falls. False if only round-off is left."""
        energy, iterate = self.energy, self.iterate
        if not (energy.functional.is_linear and self.riesz.is_assembled):
            self.riesz.assemble(energy, iterate.u, self.shift, renew=False)
        # λG(u) = u + w, and so G / a_u(G, G) = (u + w) / (1 + (u, w)).
        w = self.riesz.solve(-iterate.residual, _RIESZ_TOLERANCE)
        along = energy.along(iterate, iterate.mass, w)
        line = Line(energy, iterate, (w - along * iterate.u) / (1 + along))
        least = np.spacing(abs(self.energies[-1]))
        for tau in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = line.at(tau)
            if trial.decay > least:
                self.advance(trial)
                return True
            if trial.angle * line.start.slope < least:  # nor will a shorter step gain more
                break
        return False
