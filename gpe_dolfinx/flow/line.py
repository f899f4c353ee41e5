"""The energy along a direction, as a rational function of the step."""

import math

import numpy as np
from numpy.polynomial import polynomial

from ..fem.energy import Energy, Iterate


class Line:
    """The normalised functions u + t·direction. Only creating it and moving need the mesh."""

    def __init__(self, energy: Energy, start: Iterate, direction: np.ndarray) -> None:
        self._energy, self._start, self._direction = energy, start, direction
        s, dQ, dF = energy.expansion(start.u, direction)
        self._mass = np.add(s, [1, 0, 0])
        # No term here is of the size of E, so small decays keep their digits.
        self._numerator = np.convolve(s * start.quadratic - dQ, self._mass)
        self._numerator += np.convolve(s, np.add(s, [2, 0, 0])) * start.interaction - dF

    @property
    def initial_slope(self) -> float:
        """Of the decay."""
        return float(self._numerator[1])

    def decay(self, t: float) -> float:
        """E(u) less the energy at the step t."""
        return float(
            polynomial.polyval(t, self._numerator) / polynomial.polyval(t, self._mass) ** 2
        )

    def best_step(self) -> float:
        """The step with the greatest decay on the whole line."""
        length = math.sqrt(max(self._mass[2], 0))
        if length == 0:
            return 0.0
        powers = length ** np.arange(5.0)
        numerator, mass = self._numerator / powers, self._mass / powers[:3]
        slope = np.convolve(polynomial.polyder(numerator), mass)
        slope = (slope - 2 * np.convolve(numerator, polynomial.polyder(mass)))[:5]  # t⁵ cancels
        steps = [0.0, 1e8, *np.roots(slope[::-1]).real]
        if slope[1]:  # eigenvalues do not resolve a root this close to zero
            steps.append(-slope[0] / slope[1])
        return max((float(np.clip(step, -1e8, 1e8)) / length for step in steps), key=self.decay)

    def move(self, t: float) -> Iterate:
        norm = math.sqrt(polynomial.polyval(t, self._mass))
        return self._energy.at((self._start.u + t * self._direction) / norm)
