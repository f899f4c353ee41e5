"""From the local energy decays to an estimate of the energy's error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..fem.energy import Energy
from ..fem.evaluation import by_species
from ..fem.iterate import Iterate
from ..fem.kernels.tables import rule
from ..fem.space import Space, nodal_peaks
from ..model.density import diff
from ..runtime import parallel

# The true error is about this multiple of the decays' sum, by dimension and then degree:
# patches overlap, which counts some of it twice, but each sees only one level of refinement.
# experiments/calibration.py fits them. The last serves all higher degrees.
CALIBRATION = {1: (1.4, 1.1), 2: (0.8, 1.1), 3: (1.7, 1.45, 1.5, 1.55)}


@dataclass
class Estimate:
    indicators: np.ndarray  # each cell's share of the parts that refinement reduces
    discretisation: float
    quadrature: float
    iteration: float
    round_off: float
    domain: float = 0.0  # from cutting free space off, or from the map of a curved wall
    field: float = 0.0  # of long-range forces

    @property
    def reducible(self) -> float:
        return self.discretisation + self.quadrature + self.field

    @property
    def total(self) -> float:
        return self.reducible + self.iteration + self.round_off + self.domain


def calibration(space: Space) -> float:
    return CALIBRATION[space.dim][: space.degree][-1]


def estimate_error(energy: Energy, iterate: Iterate, decays: np.ndarray) -> Estimate:
    """`decays` is NaN where a local step failed. The algebraic error is left at 0. Collective."""
    space = energy.space
    unresolved, quadrature = field_errors(energy, iterate.u, iterate.cell_mass)
    if energy.functional.inexact:
        quadrature += _rule_errors(energy, iterate.u)
    if (space.dim, space.degree) == (1, 1):
        unresolved += _odd_errors(energy, iterate)
    discretisation = calibration(space) * decays + unresolved
    # Local steps fail only if V_h swings far below V, and then the cell must be refined.
    unknown = iterate.internal_per_atom * iterate.cell_mass.sum(axis=1)
    discretisation, quadrature = (
        np.where(np.isfinite(part), part, unknown) for part in (discretisation, quadrature)
    )
    return Estimate(
        discretisation + quadrature,
        parallel.total(space.comm, discretisation),
        parallel.total(space.comm, quadrature),
        0.0,
        iterate.round_off,
    )


def _odd_errors(energy: Energy, iterate: Iterate) -> np.ndarray:
    """The energy that a cubic, odd about its middle, would gain in each P1 interval.

    The local step adds just one even function there. So it sees nothing in a cell that is centred
    on a turning point.
    """
    space, functional = energy.space, energy.functional
    mean_field, stiffness = energy.local_response(iterate.u, np.eye(2))  # at the two ends
    potentials = np.array([V.values[:, :2] for V in energy.potentials])
    excess = 2 * (potentials + mean_field) - iterate.eigenvalues[:, None, None]
    amplitude = np.abs(by_species(iterate.u, functional.species)).T[:, space.dofs]
    rise, diffusion = np.diff(excess * amplitude)[..., 0], functional.diffusion[:, None]
    screening = np.maximum(excess + 2 * stiffness, 0).mean(axis=2) * space.volumes**2 / 42
    return (
        (rise**2 / (diffusion + screening)).sum(axis=0)
        * space.volumes**2
        * space.whole_volumes
        / 1440
    )


def field_errors(
    energy: Energy, u: np.ndarray, cell_mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The energy that each cell may be missing because the local steps see V_h and not V, and the
    error of its quadrature; and so for the other fields.

    The first is 2‖(V − V_h)u‖² in H⁻¹, where V − V_h has 2p or more zeros across the cell.
    """
    space, functional = energy.space, energy.functional
    unresolved, quadrature = np.zeros((2, space.cell_count))
    for k, (symbol, field) in enumerate(zip(functional.gas.fields, energy.fields, strict=True)):
        if not (field.error.any() or field.roughness.any()):
            continue
        if k < functional.species:
            effect = np.eye(functional.species)[k]
        else:  # as a potential
            slopes = [diff(mean_field, symbol) for mean_field in functional.mean_fields]
            inputs = energy.local_inputs(u, space.element.nodes, slice(None))
            effect = (
                np.abs(functional.compiled(slopes, functional.local_inputs)(inputs)).max(axis=2).T
            )
        quadrature += field.error * (effect * cell_mass).sum(axis=1)
        unresolved += field.roughness * (effect**2 * cell_mass / functional.diffusion).sum(axis=1)
    if unresolved.any():
        unresolved *= space.volumes ** (2 / space.dim) * 4 / (np.pi * (2 * space.degree + 1)) ** 2
    return unresolved, quadrature


def _rule_errors(energy: Energy, u: np.ndarray) -> np.ndarray:
    """What a finer rule than the kernels' changes in the densities that are no quartics."""
    space, functional = energy.space, energy.functional
    density = functional.compiled([sum(functional.inexact)], functional.local_inputs)
    (coarse, minus), (fine, plus) = (rule(space.dim, 4 * space.degree + more) for more in (0, 3))
    places, weights = np.vstack([coarse, fine]), np.append(-minus, plus)
    errors = np.empty(space.cell_count)
    for cells in space.blocks(len(places)):
        inputs = energy.local_inputs(u, places, cells)
        errors[cells] = (density(inputs)[0] * space.symmetry.measure(inputs)) @ weights
    return np.abs(errors) * space.volumes / plus.sum()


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
        masses = space.whole_volumes * np.maximum(
            density, 1e-3 * parallel.largest(space.comm, density)
        )
        return masses / parallel.total(space.comm, masses)

    def tolerances(self) -> np.ndarray:
        """For each cell an error of V per unit volume. Those with little mass get more slack."""
        cells = parallel.total(self._space.comm, self._space.cell_count)
        return self._allowance / 2 * np.maximum(1, 1 / cells / self._shares)

    def is_met(self, errors: np.ndarray) -> bool:
        """Whether these errors will do as a whole, even if some exceed their tolerances."""
        return parallel.total(self._space.comm, errors @ self._shares) <= self._allowance / 2
