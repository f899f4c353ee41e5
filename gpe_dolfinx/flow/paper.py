"""The paper's discrete gradient flow on one mesh: lines 4 to 11 of Algorithm 2."""

import numpy as np

from ..runtime import parallel
from .accelerated import AcceleratedFlow
from .base import Flow, LocalSteps
from .line import Line

_RIESZ_TOLERANCE = 0.01  # of the correction, so the step's decay is right to about 1e-4
_MOST_HALVINGS = 50


class PaperFlow(Flow):
    _assembled = False

    def choose_shift(self) -> np.ndarray:
        """The paper assumes V ≥ 0 and β ≥ 0, and then nothing is added.

        A constant makes V and μ positive. Only at a pole, where that constant would grow without
        end and stall the flow, do single cells get more.
        """
        energy, iterate = self.energy, self.iterate
        levels = energy.by_species(iterate.eigenvalues) / 2
        lowest = np.array([parallel.smallest(energy.space.comm, V) for V in energy.lowest.T])
        if parallel.anywhere(energy.space.comm, energy.has_poles):
            lowest = np.maximum(lowest, levels - 2 * iterate.internal)
        return np.maximum(np.maximum(0, -np.minimum(lowest, levels)), -energy.lowest)

    def indicators(self, local_steps: LocalSteps) -> np.ndarray:
        """ΔE(κ), equation (18)."""
        return np.maximum(local_steps(self.energy, self.iterate, self.shift, False)[0], 0)

    def relax(self) -> None:
        """The γ rule."""
        while len(self.energies) < 2 or self._increment(1) > self.controls.gamma * self.gain:
            if len(self.energies) > 1 and self.must_stop():
                break
            if not self.step():
                self.algebraic_error = 0.0
                return
        ratio = (
            self._increment(1) / (self._increment(2) or np.inf) if len(self.energies) > 2 else 0.5
        )
        self.algebraic_error = self._increment(1) * min(ratio, 0.99) / (1 - min(ratio, 0.99))

    def allows_stop(self) -> bool:
        """The ε rule."""
        return self.gain <= self.target

    def step(self) -> bool:
        """One step, with τ halved until the energy falls. False if only round-off is left."""
        energy, iterate = self.energy, self.iterate
        if not (energy.functional.is_linear and self._assembled):
            self.riesz.assemble(energy, iterate.u, self.shift, renew=False)
            self._assembled = True
        # λG(u) = u + w, and so G / a_u(G, G) = (u + w) / (1 + (u, w)).
        w = self.riesz.solve(-iterate.residual, _RIESZ_TOLERANCE)
        along = energy.by_column(energy.dots(iterate.mass, w) / iterate.masses)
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

    def polisher(self) -> AcceleratedFlow:
        """A scout on a copy: it measures how far there is to go, and leaves the iterate alone."""
        scout = AcceleratedFlow(self.energy, self.iterate, self.riesz, self.controls)
        if self._assembled:
            scout.offer_metric(self.shift)
        return scout

    def _increment(self, back: int) -> float:
        """inc_N^n for back = 1."""
        return self.energies[-back - 1] - self.energies[-back]
