"""From the local energy decays to an estimate of the energy's error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..fem.energy import Energy, Iterate
from ..fem.space import Space, nodal_peaks
from ..runtime import parallel

# The true error is about this multiple of the decays' sum, by dimension and for degree 1 or more:
# patches overlap, which counts some of it twice, but each sees only one level of refinement.
_CALIBRATION = {1: (4 / 3, 1.1), 2: (0.8, 0.85), 3: (1.6, 1.3)}


@dataclass
class Estimate:
    indicators: np.ndarray  # each cell's share of the first two parts
    discretisation: float
    quadrature: float
    iteration: float
    round_off: float

    @property
    def total(self) -> float:
        return self.discretisation + self.quadrature + self.iteration + self.round_off


def estimate_error(
    energy: Energy, iterate: Iterate, decays: np.ndarray, unfinished: float
) -> Estimate:
    """`decays` is NaN where a local step failed. Collective."""
    space = energy.space
    unresolved, quadrature = potential_errors(energy, iterate.cell_mass)
    if (space.dim, space.degree) == (1, 1):
        unresolved += _odd_errors(energy, iterate)
    # Local steps fail only if V_h swings far below V, and then the cell must be refined.
    failed = np.isnan(decays)
    decays = np.where(failed, iterate.internal * iterate.cell_mass, decays)
    discretisation = _CALIBRATION[space.dim][space.degree > 1] * decays + unresolved
    return Estimate(
        discretisation + quadrature,
        parallel.total(space.comm, discretisation),
        parallel.total(space.comm, quadrature),
        unfinished,
        iterate.round_off,
    )


def _odd_errors(energy: Energy, iterate: Iterate) -> np.ndarray:
    """The energy that a cubic, odd about its middle, would gain in each P1 interval.

    The local step adds just one even function there. So it sees nothing in a cell that is centred
    on a turning point.
    """
    space, repulsion = energy.space, energy.repulsion(iterate.u)[:, :2]
    excess = 2 * (energy.potential.values[:, :2] + repulsion) - iterate.eigenvalue
    residual = excess * iterate.u[space.dofs, 0]  # at the two ends
    screening = np.maximum(excess + 4 * repulsion, 0).mean(axis=1) * space.volumes**2 / 42
    return (residual[:, 1] - residual[:, 0]) ** 2 * space.volumes**3 / 1440 / (1 + screening)


def potential_errors(energy: Energy, cell_mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy that each cell may be missing because the local steps see V_h and not V, and the
    error of its quadrature.

    The first is 2‖(V − V_h)u‖² in H⁻¹, where V − V_h has 2p or more zeros across the cell.
    """
    space, potential = energy.space, energy.potential
    unresolved = potential.roughness * cell_mass
    if unresolved.any():
        unresolved *= space.volumes ** (2 / space.dim) * 4 / (np.pi * (2 * space.degree + 1)) ** 2
    return unresolved, potential.error * cell_mass


class QuadratureDemand:
    """What keeps the quadrature's part of the error below about `allowance`, for functions like u.

    Its methods are collective.
    """

    def __init__(self, space: Space, u: np.ndarray, allowance: float) -> None:
        self._space, self._u, self._allowance = space, u, allowance

    @cached_property
    def _shares(self) -> np.ndarray:
        """Of the mass, by cell. None counts as empty, since mass may yet flow there."""
        space = self._space
        density = nodal_peaks(space, self._u)
        masses = space.volumes * np.maximum(density, 1e-3 * parallel.largest(space.comm, density))
        return masses / parallel.total(space.comm, masses)

    def tolerances(self) -> np.ndarray:
        """For each cell an error of V per unit volume. Those with little mass get more slack."""
        cells = parallel.total(self._space.comm, self._space.cell_count)
        return self._allowance / 2 * np.maximum(1, 1 / cells / self._shares)

    def is_met(self, errors: np.ndarray) -> bool:
        """Whether these errors will do as a whole, even if some exceed their tolerances."""
        return parallel.total(self._space.comm, errors @ self._shares) <= self._allowance / 2
