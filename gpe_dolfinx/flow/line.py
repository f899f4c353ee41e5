"""The energy along a direction, and the search for its least value."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..fem.energy import Energy
from ..fem.iterate import Iterate

RIGHT_ANGLE = math.pi / 2 - 1e-6
_MOST_TRIALS = 12
_FLAT_ENOUGH = (0.03, 0.2)  # the slope beside the first one: at the first trial, and at later ones
_GROWTH = 5  # of the step, at most, from one trial to the next
_STRAIGHT = 0.03  # an angle within which the residual is all but linear in the step


class Trial(NamedTuple):
    """A point on the line. The slope is the decay's, by the angle from the start."""

    angle: float
    step: float
    decay: float
    slope: float
    iterate: Iterate | None  # None if the energy has no value there


class Line:
    """The functions u + t·direction, retracted onto the constraints. Collective."""

    def __init__(self, energy: Energy, start: Iterate, direction: np.ndarray) -> None:
        self._energy, self._start, self._direction = energy, start, direction
        self._norms = energy.norms(direction)
        self._products = energy.dots(start.mass, direction)
        groups = energy.constraints.groups
        self._length = math.sqrt(np.max(groups @ self._norms / (groups @ start.norms))) or 1.0
        slope = -energy.dots(start.residual, direction).sum() / self._length
        self.start = Trial(0.0, 0.0, 0.0, float(slope), start)

    def _retracted(self, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The function, its norms, and the factors that have brought it onto the constraints."""
        norms = self._start.norms + step * (2 * self._products + step * self._norms)
        factors = self._energy.constraints.factors(norms)
        u = step * self._direction
        u += self._start.u
        u *= self._energy.by_column(factors)
        return u, factors**2 * norms, factors

    def at(self, step: float) -> Trial:
        energy, start, angle = self._energy, self._start, math.atan(step * self._length)
        u, _, factors = self._retracted(step)
        if (iterate := energy.if_finite_at(u)) is None:
            return Trial(angle, step, -math.inf, -math.inf, None)
        slope = -factors @ energy.dots(iterate.residual, self._direction)
        slope *= (1 + (step * self._length) ** 2) / self._length
        # Slopes keep the digits of a small decay, which a difference of energies loses.
        decay = start.energy - iterate.energy
        if abs(decay) < 100 * iterate.round_off and abs(angle) < 0.1:
            decay = angle * (self.start.slope + slope) / 2
        return Trial(angle, step, float(decay), float(slope), iterate)

    def at_angle(self, angle: float) -> Trial:
        return self.at(math.tan(angle) / self._length)

    def interpolated(self, trial: Trial) -> Trial | None:
        """The minimum as a parabola through the start and this trial has it, if that is near. It
        costs no pass over the cells, but only its u is exact."""
        start, end, drop = self._start, trial.iterate, self.start.slope - trial.slope
        if end is None or not (drop > self.start.slope / 2 and trial.angle < _STRAIGHT):
            return None
        share = self.start.slope / drop
        angle, step = share * trial.angle, math.tan(share * trial.angle) / self._length
        (u, norms, _), decay = self._retracted(step), angle * self.start.slope / 2
        mixed = {
            name: (1 - share) * getattr(start, name) + share * getattr(end, name)
            for name in ("residual", "mass", "eigenvalues")
        }
        iterate = replace(end, u=u, norms=norms, energy=start.energy - decay, **mixed)
        return Trial(angle, step, decay, 0.0, iterate)

    def first_minimum(self, step: float, widest: float = RIGHT_ANGLE) -> tuple[Trial, bool]:
        """The nearest minimum downhill, sought from a guess at the step; and whether the slopes
        were consistent, which they are not if they are round-off."""
        low, high, best = self.start, None, self.start
        angle = min(math.atan(step * self._length), widest)
        for count in range(_MOST_TRIALS):
            trial = self.at_angle(angle)
            best = max(best, trial, key=lambda t: t.decay)
            flat = abs(trial.slope) <= _FLAT_ENOUGH[count > 0] * self.start.slope
            if trial.decay > 0 and (flat or (angle >= widest and trial.slope > 0)):
                return trial, True
            if self._energy.is_draft and not count and (minimum := self.interpolated(trial)):
                return minimum, True
            if count > 2 and abs(trial.decay) < self._start.round_off:
                break
            if trial.slope > 0 and trial.decay > low.decay:
                before, low = low, trial
            else:
                high = trial
            angle = _between(low, high) if high else min(_beyond(before, low), widest)
        return best, best.decay > self._start.round_off

    def scan(self, narrowest: float) -> Trial:
        """The best of steps of all sizes down to the angle `narrowest`, even past a hill."""
        best, angle = self.start, math.copysign(RIGHT_ANGLE, self.start.slope)
        while abs(angle) > narrowest:
            trial = self.at_angle(angle)
            if 0 < best.decay > trial.decay:
                break
            best, angle = max(best, trial, key=lambda t: t.decay), angle / 3
        return best


def _beyond(before: Trial, last: Trial) -> float:
    """Where the slope vanishes, by the secant."""
    drop = (before.slope - last.slope) / (last.angle - before.angle)
    return min(last.angle + last.slope / drop if drop > 0 else math.inf, _GROWTH * last.angle)


def _between(low: Trial, high: Trial) -> float:
    """The top of the cubic through both, kept off the ends."""
    width = high.angle - low.angle
    mean = (high.decay - low.decay) / width
    linear, quadratic = (
        3 * mean - 2 * low.slope - high.slope,
        3 * (low.slope + high.slope - 2 * mean),
    )
    denominator = math.sqrt(max(linear * linear - quadratic * low.slope, 0)) - linear
    share = low.slope / denominator if denominator > 0 else 0.1
    return low.angle + width * min(max(share, 0.02), 0.98)
