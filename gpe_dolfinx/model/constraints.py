"""What is held while the energy falls: quadratic forms Σ_j W_kj ‖u_j‖², each with its target.

They give the multipliers, the tangent space and the retraction. All three act on a function by one
factor for each species, so everything here is arithmetic on the species' norms ‖u_j‖².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_MOST_NEWTON_STEPS = 200  # each of which may change a norm by a factor of e


@dataclass(frozen=True, eq=False)
class Constraints:
    """Attributes:
    weights: W, of shape (constraint, species).
    chemical_potential: If no norm is held, E less this times ‖u‖² is what falls.
    """

    weights: np.ndarray
    targets: np.ndarray
    chemical_potential: float = 0.0

    @cached_property
    def are_norms(self) -> bool:
        """Whether each species counts towards just one constraint, which is then a norm."""
        return bool(np.isin(self.weights, (0, 1)).all() and (self.weights.sum(axis=0) == 1).all())

    @property
    def leave_the_norm_free(self) -> bool:
        return not len(self.targets)

    @cached_property
    def groups(self) -> np.ndarray:
        """Rows of flags on the species that can exchange atoms."""
        return self.weights if self.are_norms else np.ones((1, self.weights.shape[1]))

    @cached_property
    def shares(self) -> np.ndarray:
        """Norms that could be the species', for a first guess."""
        return self.retracted(np.full(count := self.weights.shape[1], 1 / count))

    def along(self, norms: np.ndarray, products: np.ndarray) -> np.ndarray:
        """The factors c such that v − c·u is tangent, from the products (u_j, v_j)."""
        W = self.weights
        if self.are_norms:
            return W @ products / (W @ norms) @ W
        sizes = np.sqrt(W**2 @ norms)
        W = W[sizes > 0] / sizes[sizes > 0, None]
        return np.linalg.pinv(W * norms @ W.T, hermitian=True) @ W @ products @ W

    def eigenvalues(self, norms: np.ndarray, work: np.ndarray) -> np.ndarray:
        """Each species' λ, equation (5), from E′(u)[u_j]."""
        fixed = 2 * self.chemical_potential
        return fixed + self.along(norms, work - fixed * norms)

    def retracted(self, norms: np.ndarray) -> np.ndarray:
        """The norms that meet the targets, by the least change in their logarithms."""
        W = self.weights
        if self.are_norms:
            return norms * (self.targets / (W @ norms) @ W)
        # A form of one sign is zero only if its species are empty.
        is_definite = (self.targets == 0) & ((W <= 0).all(axis=1) | (W >= 0).all(axis=1))
        norms = np.where(W[is_definite].any(axis=0), 0.0, norms)
        for _ in range(_MOST_NEWTON_STEPS):
            if self.are_met(norms) or not np.isfinite(norms).all():
                break
            change = self.along(norms, -self._misses(norms))
            norms = norms * np.exp(change / max(np.abs(change).max(), 1))
        return norms

    def factors(self, norms: np.ndarray) -> np.ndarray:
        """Those on the species' amplitudes that meet the targets."""
        return np.sqrt(
            np.divide(self.retracted(norms), norms, np.ones(len(norms)), where=norms > 0)
        )

    def are_met(self, norms: np.ndarray) -> bool:
        misses = np.abs(self.weights @ norms - self.targets)
        return bool((misses <= 1e-13 * np.abs(self.weights) @ norms).all())

    def excess(self, norms: np.ndarray, eigenvalues: np.ndarray) -> float:
        """What to take from E: the fixed μ's share, and what round-off in the norms adds."""
        misses = self._misses(norms)
        return float(self.chemical_potential * norms.sum() + eigenvalues @ misses / 2)

    def _misses(self, norms: np.ndarray) -> np.ndarray:
        """The least change of the norms that accounts for the misses of the targets."""
        return self._inverse @ (self.weights @ norms - self.targets)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.weights)


def each_norm(shares: Sequence[float]) -> Constraints:
    return Constraints(np.eye(len(shares)), np.array(shares))


def total_norm(species: int) -> Constraints:
    return Constraints(np.ones((1, species)), np.ones(1))


def free_norm(species: int, chemical_potential: float) -> Constraints:
    return Constraints(np.empty((0, species)), np.empty(0), chemical_potential)
