"""Conjugate gradients on the Hessian, preconditioned by the metric, which is Lanczos's method."""

from collections.abc import Callable

import numpy as np

from .energy import Energy
from .iterate import Iterate

Coefficients = list[tuple[float, float]]  # each step's length, and its conjugation ratio


def condition_estimate(coefficients: Coefficients) -> float:
    """The largest ratio of the metric to the Hessian that these steps have shown."""
    alpha, beta = np.array(coefficients)[:, 0], np.array(coefficients)[1:, 1]
    factor = np.diag(alpha**-0.5) + np.diag(np.sqrt(beta / alpha[:-1]), -1)
    return float(1 / max(np.linalg.eigvalsh(factor @ factor.T)[0], 1e-12))


class Lanczos:
    """Solves H z = f among the tangents, where H = E″(u) − λ + 2·`shift`. Collective.

    Attributes:
        gain: ½ f·z, which grows to ½ f·H⁻¹f.
        change: The last step's, in z.
        is_positive: False once H is not positive along `direction`.
    """

    def __init__(
        self,
        energy: Energy,
        iterate: Iterate,
        precondition: Callable[[np.ndarray], np.ndarray],
        f: np.ndarray,
        shift: float = 0.0,
    ) -> None:
        self._energy, self._iterate, self._precondition = energy, iterate, precondition
        self.eigenvalues = iterate.eigenvalues - 2 * shift
        self.z = self.direction = self.change = np.zeros_like(f)
        self.gain, self.is_positive = 0.0, True
        self.coefficients: Coefficients = []
        self._residual, self._size, self._spread = self.z, np.inf, 0.0
        self._take(f)
        self._first_size = self._size

    @property
    def progress(self) -> float:
        """The residual's norm, beside its first."""
        return (self._size / self._first_size) ** 0.5 if self._size > 0 else 0.0

    def remainder(self, condition: float) -> float:
        """Gauss and Radau's bound on what is left to gain, if H is at least a_u / `condition`."""
        return max(self._size, 0) / self._spread * condition / 2

    def step(self) -> bool:
        """False if there is none to take."""
        if not self._size > 0:
            return False
        space = self._energy.space
        image = self._energy.hessian(self._iterate.u, self.eigenvalues, self.direction)
        if not (curvature := space.dot(self.direction, image)) > 0:
            self.is_positive = False
            return False
        slope = space.dot(self._residual, self.direction)
        self.change = slope / curvature * self.direction
        self.z, self.gain = self.z + self.change, self.gain + slope**2 / curvature / 2
        self.coefficients.append((self._size / curvature, self._ratio))
        self._take(self._residual - slope / curvature * image)
        return True

    def solve(self, tolerance: float, most_steps: int, must_stop: Callable[[], bool]) -> bool:
        """Returns whether the residual fell by the factor `tolerance`."""
        while self.progress > tolerance:
            if len(self.coefficients) == most_steps or must_stop() or not self.step():
                return False
        return True

    def _take(self, residual: np.ndarray) -> None:
        energy, iterate = self._energy, self._iterate
        residual = residual - energy.along(iterate, residual, iterate.u) * iterate.mass
        w = energy.tangent(iterate, self._precondition(residual))
        size = energy.space.dot(residual, w)
        # Polak and Ribière's rule, which tolerates inexact solves.
        self._ratio = max((size - energy.space.dot(self._residual, w)) / self._size, 0.0)
        self.direction = w + self._ratio * self.direction
        self._residual, self._size, self._spread = residual, size, 1 + self._ratio * self._spread
