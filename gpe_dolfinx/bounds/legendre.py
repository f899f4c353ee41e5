"""The Legendre transform f*(W), the largest value of W n − f(n) over n ≥ 0, point by point."""

import numpy as np

from ..model.density import Compiled

_MOST_STEPS = 100
_GROWTH = 100  # of n in one step, since f″ may vanish at n = 0
_SETTLED = 1e-9  # a relative step in n, after which f*'s error is of the order of its square
_NO_BARRIER = 1e-60


class Transform:
    """At some points, with the rows x and fields. `interaction` gives f, f′ and f″."""

    def __init__(
        self, interaction: Compiled, is_quadratic: bool, x: np.ndarray, fields: np.ndarray
    ) -> None:
        self._interaction, self._is_quadratic = interaction, is_quadratic
        self._inputs, self._row = np.concatenate([x, np.ones_like(x[:1]), fields]), len(x)
        self._expand_at(np.full(x.shape[1:], float(not is_quadratic)))

    def density(self, W: np.ndarray, delta: float) -> np.ndarray:
        """The n that maximises W n − f(n) + δ log n, or NaN if none is found.

        Each step solves that exactly for the parabola that touches f at the last n.
        """
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                root = np.sqrt((shifted := W - self._offset) ** 2 + 4 * delta * self._beta)
                n = np.where(
                    shifted > 0, (shifted + root) / (2 * self._beta), 2 * delta / (root - shifted)
                )
                if self._is_quadratic:
                    return n
                last = self._inputs[self._row]
                # Where W is within round-off of f′(0), n is uncertain, but f* is not.
                moving = np.abs(n - last) * root > n * (_SETTLED * root + 1e-14 * np.abs(W))
                self._expand_at(np.fmax(np.fmin(n, _GROWTH * np.maximum(last, 1e-8)), 1e-300))
                if not moving.any():
                    break
            return np.where(moving, np.nan, n)

    def __call__(self, W: np.ndarray) -> np.ndarray:
        """Infinite where it cannot be found."""
        n = self._inputs[self._row] = self.density(W, _NO_BARRIER)
        value = W * n - self._interaction(self._inputs)[0]
        return np.where(np.isnan(value), np.inf, value)

    def derivatives(self, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f′ and f″."""
        if not self._is_quadratic:
            self._expand_at(n)
        return self._offset + self._beta * n, self._beta

    def _expand_at(self, n: np.ndarray) -> None:
        self._inputs[self._row] = n
        _, slope, self._beta = self._interaction(self._inputs)
        self._offset = slope - self._beta * n
