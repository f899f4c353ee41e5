"""Making sure that no lower state hides in a well that the iterate has left empty.

The flow and the indicators both weigh a region by the mass in it. A second well, a little deeper
but badly resolved, gets no mass, and so no refinement, and the run would converge to an excited
state. To see such wells we solve (H − λ + δ) z = f orthogonally to u, where H is the energy's
Hessian and f is about 1 wherever V + β|u|² < μ and u is small. In a well whose own level lies Δ
above λ, z is about 1/Δ, whatever u is there. So:

- if the operator is not positive, this mesh has a lower state, and CG finds the way to it;
- if the error indicators of z are not small beside ∫z in some well, the level of that well may be
  wrong by more than Δ, and the well must be refined.
"""

import itertools
import math
from functools import cached_property

import numpy as np

from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..fem.space import nodal_peaks
from ..geometry.search import zoom
from ..quadrature.rules import drawn_in
from ..runtime import parallel
from .batched import source_errors
from .estimate import field_errors

_ROOM = 0.2  # the least ∫kᵈ that can hold a state, with a wide margin


class LowerStates:
    """The check for one real iterate, which ignores states less than `slack` lower. Collective."""

    def __init__(self, energy: Energy, iterate: Iterate, slack: float) -> None:
        self._energy, self._iterate = energy, iterate
        space, coupling = energy.space, energy.functional.coupling
        assert coupling is not None
        energy.take_state(iterate.u)
        self._response = energy.local_response(iterate.u, space.element.nodes)
        # Exchange can lower a species' level by this much.
        levels = iterate.levels - 2 * np.diag(coupling).clip(min=0)
        levels += np.abs(coupling).sum(axis=1)
        stiffnesses = np.abs(np.diag(energy.curvature(iterate)) @ energy.constraints.groups) / 2
        # Repulsion fills every well that matters, unless it is weak beside the tolerance.
        self._weak = bool((stiffnesses <= slack).any())
        wavenumbers, suspect = [], []
        for j, (mu, stiffness) in enumerate(zip(levels, stiffnesses, strict=True)):
            floor = _bottoms(energy, j, mu) + self._response[0, j].max(axis=1)
            wavenumbers.append(
                np.sqrt(2 * np.maximum(mu - floor, 0) / energy.functional.diffusion[j])
            )
            density = nodal_peaks(space, iterate.u[:, [j]])
            share = 2.0 if stiffness <= slack else math.sqrt(slack / stiffness)
            suspect.append((density < share * parallel.largest(space.comm, density)) & (mu > floor))
        self._suspect = np.column_stack(suspect)
        self._wavenumbers = np.column_stack(wavenumbers)

    def possible(self) -> bool:
        """Whether the thinly filled regions have room, in phase space, for a state."""
        space = self._energy.space
        room = (self._wavenumbers**space.dim * space.volumes[:, None])[self._suspect]
        return parallel.total(space.comm, room) > (0.0 if self._weak or space.dim == 1 else _ROOM)

    @cached_property
    def load(self) -> np.ndarray:
        """The functional (f, ·)."""
        return self._energy.load(self._source)

    def unresolved(self, z: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
        """Flags on the cells that must be refined, from the solution z for the `load`."""
        energy, space, iterate = self._energy, self._energy.space, self._iterate
        residual = self.load - energy.hessian(iterate.u, eigenvalues, z)
        reaction = energy.along(iterate, residual, iterate.u) * space.cell_values(iterate.u)
        shift = np.maximum(self._response[1].min(axis=2).T - eigenvalues / 2, -energy.lowest)
        source = self._source[:, None] - reaction - energy.felt_change(iterate.u, z)
        errors = source_errors(energy, iterate.u, eigenvalues, source, shift.copy(), z)
        cell_mass = energy.apply_frozen(z).cell_mass
        errors = np.nan_to_num(errors, nan=np.inf) + sum(field_errors(energy, iterate.u, cell_mass))
        size = np.sqrt(np.abs(cell_mass).sum(axis=1) / space.whole_volumes)
        return self._doubtful(errors * space.volumes / space.whole_volumes, size)

    @cached_property
    def _source(self) -> np.ndarray:
        """f in each cell. The tilt reaches the modes that a symmetric source would miss."""
        space = self._energy.space
        waves = np.sqrt([7, 3, 2])[: space.dim] / np.ptp(space.bounds, axis=1)
        return self._suspect * (1 + np.sin(1 + space.corners.mean(axis=1) @ waves)[:, None] / 2)

    def _doubtful(self, errors: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Compare in boxes of the shortest wavelength, since no state is smaller than that."""
        space, centres = self._energy.space, self._energy.space.corners.mean(axis=1)
        length = 1 / parallel.largest(space.comm, self._wavenumbers)
        box = np.unique(np.floor(centres / length), axis=0, return_inverse=True)[1].ravel()
        volumes, worst = np.bincount(box, space.volumes), np.zeros(box.max(initial=-1) + 1)
        np.maximum.at(worst, box, errors)
        mean = np.bincount(box, z * space.volumes) / volumes
        # Where V stays above μ, z is a tail, whose errors count beside its size in a well.
        tail = np.bincount(box, self._wavenumbers.sum(axis=1)) == 0
        mean[tail] = np.maximum(mean[tail], length**2)
        # A level is off by about error / (size·z²), and lies 1/z above λ. If it is far off, that
        # is itself badly estimated.
        size, error = np.maximum(volumes, length**space.dim), np.bincount(box, errors)
        margin = np.where(error > 1e-4 * self._iterate.internal_per_atom * size * mean**2, 50, 4)
        doubtful = margin * error > size * mean
        return doubtful[box] & (errors >= 0.1 * worst[box])


def _bottoms(energy: Energy, species: int, mu: float) -> np.ndarray:
    """V's least value in each cell, sought out where it may dip below μ between the samples."""
    potential, bottoms = energy.potentials[species], energy.lowest[:, species].copy()
    spread = potential.values.max(axis=1) - bottoms
    steep = np.flatnonzero((mu < bottoms) & (bottoms < mu + spread / 2))
    if formula := potential.exact.formula:
        corners = energy.space.corners[steep].T
        least = formula.ranges(corners.min(axis=1), corners.max(axis=1), [formula.result])[0, 0]
        steep = steep[least < mu]
    with parallel.together(energy.space.comm):
        for cells in np.split(steep, range(500, len(steep), 500)):
            search = zoom(potential.exact.sample, drawn_in(energy.space.corners[cells]))
            bottoms[cells] = np.fmin(bottoms[cells], next(itertools.islice(search, 5, None))[0])
    return bottoms
