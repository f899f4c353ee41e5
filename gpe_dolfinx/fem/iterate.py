"""A function that meets the constraints, with its energy and its residual."""

from dataclasses import dataclass, field

import numpy as np

_INTERACTIONS = ("interaction", "spin", "dipolar", "self_gravity")
ROUND_OFF = 2e-14  # of the energy's parts


@dataclass
class Iterate:
    """A function that meets the constraints, with all that one pass over the cells tells of it.

    Attributes:
        norms, eigenvalues, metric_norms: For each species: (u, u); λ, equation (5), which is twice
            the chemical potential; and a_u(u, u).
        residual: r = E′(u) − λ(u, ·).
        mass: The functional (u, ·).
        cell_mass: Of shape (cell, species).
        kinetic: The energy of the gradients, with those of all terms that change a mass.
        precision: The round-off in the energy, as a share of its parts.
    """

    u: np.ndarray
    energy: float
    parts: dict[str, float]
    norms: np.ndarray
    eigenvalues: np.ndarray
    metric_norms: np.ndarray
    residual: np.ndarray
    mass: np.ndarray
    cell_mass: np.ndarray
    kinetic: float
    precision: float = ROUND_OFF
    level_slopes: list[np.ndarray] | None = field(default=None, init=False)  # once asked for

    @property
    def chemical_potential(self) -> float:
        """E′(u)[u] / 2, for each atom."""
        return float(self.eigenvalues @ self.norms / self.norms.sum()) / 2

    @property
    def levels(self) -> np.ndarray:
        """Each species' chemical potential."""
        return self.eigenvalues / 2

    @property
    def scale(self) -> float:
        """What the tolerance is relative to."""
        return max(abs(sum(self.parts.values())), self.kinetic)

    @property
    def internal(self) -> float:
        """The size of the energy's variations, whatever constant is added to V."""
        return self.kinetic + abs(self.interaction)

    @property
    def interaction(self) -> float:
        return sum(self.parts.get(name, 0.0) for name in _INTERACTIONS)

    @property
    def internal_per_atom(self) -> float:
        return self.internal / float(self.norms.sum())

    @property
    def round_off(self) -> float:
        return self.precision * sum(map(abs, self.parts.values()))
