"""The accelerated flow: conjugate directions and exact line searches, in the metric a_u."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from .base import Flow, LocalSteps
from .line import Line

_RIESZ_TOLERANCE = 0.1
_MOST_STEPS = 3000  # in one go
_STEPS_PER_METRIC = 100


class AcceleratedFlow(Flow):
    _assembled_at: float | None = None  # the energy at which the metric was last set up
    _slowness = 1.0  # the largest ratio of the metric to the Hessian that the steps have shown

    def choose_lift(self) -> np.ndarray:
        """Shift V so that λ measures the state's own energies and not V's offset. Cells in which
        that would make V negative get more."""
        shift = 2 * self.iterate.internal - self.iterate.eigenvalue / 2
        return np.maximum(shift, -self.energy.potential.lowest)

    def indicators(self, local_steps: LocalSteps) -> np.ndarray:
        """The paper's local steps, with V shifted in each cell to bring a_u close to the Hessian.

        Where cells are larger than the wavelength, plain a_u is so stiff that a step sees only a
        fraction of the error; and where β|u|² dominates, τ = 1 overshoots, so the decay's
        prediction counts if it is larger.
        """
        energy, repulsion = self.energy, self.energy.repulsion(self.iterate.u)
        # The Hessian has 2β|u|² more than a_u has, but not for changes of the phase.
        extra = 0.0 if energy.omega else 2 * reduce(np.minimum, repulsion.T)
        lowest = reduce(np.minimum, (energy.potential.values + repulsion).T)
        lift = np.maximum(
            extra - self.iterate.eigenvalue / 2, -np.maximum(lowest, energy.potential.lowest)
        )
        return local_steps(energy, self.iterate, lift).max(axis=0)

    def polisher(self) -> "AcceleratedFlow":
        return self

    def offer_metric(self, lift: np.ndarray) -> None:
        """Keep the solver's metric, which has this lift, if it is nearly as good as ours."""
        ours, offered = (self.energy.metric_norm(self.iterate, x) for x in (self.lift, lift))
        if offered < 3 * ours:
            self.lift, self._assembled_at = lift, self.iterate.energy

    def relax(self) -> None:
        gamma = self.settings.gamma
        if self.energy.omega:  # vortices creep across plateaus, so a small decay says little
            self._descend(lambda: 1e-3 * max(self.target, 1e-3 * gamma * self.gain), 1.0)
        else:
            self._settle(lambda: max(gamma * self.gain, 0.01 * self.target), 1.0, stray_mass=1e-4)

    def polish(self, accuracy: float) -> None:
        """Go on until `accuracy` is all that is left, even along modes too slow to have shown."""
        internal = self.iterate.internal
        # Moving mass between distant wells costs little but interaction energy. A mode slower
        # than this cannot hold more than `accuracy`.
        slowness = max(internal / max(0.1 * self.iterate.interaction, accuracy), 1.0)
        if self.energy.omega:
            self._descend(lambda: accuracy, max(slowness, 1e3))
        else:
            self._settle(lambda: accuracy, slowness, stray_mass=self.target / internal)

    def _settle(self, goal: Callable[[], float], slowness: float, stray_mass: float) -> None:
        """Descend; and if the sign flips between wells, which repulsion makes a local minimum,
        descend from |u| as well."""
        self._descend(goal, slowness)
        space, iterate = self.energy.space, self.iterate
        negative = space.dot(np.minimum(iterate.u, 0), iterate.mass)
        if min(negative, 1 - negative) <= stray_mass:
            return
        before = self.energies, self.unfinished
        self.iterate = self.energy.at(np.abs(iterate.u))
        self.energies = [*before[0][:-1], self.iterate.energy]
        self._descend(goal, slowness)
        if self.energies[-1] < before[0][-1]:  # the detour counts as one step
            self.energies = [*before[0], self.energies[-1]]
        else:
            self.iterate, (self.energies, self.unfinished) = iterate, before

    def search(self, direction: np.ndarray, worthwhile: float) -> bool:
        """Take the best step along a direction that was found elsewhere, if it gains enough."""
        line = Line(self.energy, self.iterate, self._tangent(direction))
        step = line.best_step()
        if line.decay(step) <= worthwhile:
            return False
        self.advance(line, step)
        return True

    def _tangent(self, v: np.ndarray) -> np.ndarray:
        return v - self.energy.space.dot(self.iterate.mass, v) * self.iterate.u

    def _metric_is_stale(self) -> bool:
        if self._assembled_at is None:
            return True
        return self._assembled_at - self.energies[-1] > 0.2 * self.iterate.internal

    def _descend(self, goal: Callable[[], float], hidden_slowness: float) -> None:
        space = self.energy.space
        direction = last_residual = space.zeros()
        last_slope = np.inf
        steps: list[float] = []
        ratios: list[float] = []
        for count in range(_MOST_STEPS + 1):
            stale = self._metric_is_stale()
            if stale or (self.energy.beta and count % _STEPS_PER_METRIC == _STEPS_PER_METRIC - 1):
                self.lift = self.choose_lift()
                self.riesz.assemble(self.energy, self.iterate.u, self.lift)
                self._assembled_at = self.energies[-1]
            if stale:
                last_slope, steps, ratios = np.inf, [], []
            residual = self.iterate.residual
            w = self.riesz.solve(-residual, _RIESZ_TOLERANCE)
            slope = -space.dot(residual, w)
            self.unfinished = abs(slope) / 2 * max(4 * self._slowness, hidden_slowness)
            if self.unfinished <= goal() or count == _MOST_STEPS or self.must_stop():
                return
            # Polak and Ribière's rule, which tolerates inexact solves and a changing metric.
            ratio = max(0.0, (slope + space.dot(last_residual, w)) / last_slope)
            direction = self._tangent(w + ratio * direction)
            line = Line(self.energy, self.iterate, direction)
            step = line.best_step()
            # The line and the residual tell the same slope, unless both are round-off.
            mismatch = abs(line.initial_slope + space.dot(residual, direction))
            negligible = space.dot(w, w) < 1e-27 * space.dot(self.iterate.u, self.iterate.u)
            if negligible or mismatch > 0.3 * slope or not line.decay(step) > 0:
                if negligible or ratio == 0:  # noise hides nothing
                    self.unfinished = abs(slope) * 2 * self._slowness
                    return
                last_slope, steps, ratios = np.inf, [], []
                continue
            self.advance(line, step)
            last_residual, last_slope = residual, slope
            steps.append(abs(step))
            ratios.append(ratio)
            if self.energies[-2] - self.energies[-1] < 1e-4 * self.iterate.internal:
                self._slowness = max(self._slowness, _inverse_ritz_value(steps[-30:], ratios[-30:]))


def _inverse_ritz_value(steps: list[float], ratios: list[float]) -> float:
    """CG's coefficients form Lanczos's matrix for the Hessian relative to the metric."""
    alpha, beta = np.array(steps), np.array(ratios[1:])
    factor = np.diag(alpha**-0.5) + np.diag(np.sqrt(beta / alpha[:-1]), -1)
    return float(1 / max(np.linalg.eigvalsh(factor @ factor.T)[0], 1e-12))
