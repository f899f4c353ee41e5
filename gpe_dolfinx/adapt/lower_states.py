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
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..fem.energy import Energy, Iterate
from ..fem.riesz import RieszSolver
from ..fem.space import nodal_peaks
from ..geometry.search import zoom
from ..quadrature.rules import drawn_in
from ..runtime import parallel
from .batched import source_errors
from .estimate import field_errors

_TOLERANCE = 3e-4
_MOST_STEPS = 2000
_ROOM = 0.2  # the least ∫kᵈ that can hold a state, with a wide margin


class LowerStates:
    """The check for one real iterate, which ignores states less than `slack` lower. Collective.

    In a mixture, H leaves out how the species' densities act on each other, which is nothing where
    one of them is absent.
    """

    def __init__(self, energy: Energy, iterate: Iterate, slack: float) -> None:
        self._energy, self._iterate, self._slack = energy, iterate, slack
        space, coupling = energy.space, energy.functional.coupling
        assert coupling is not None
        self._response = energy.local_response(iterate.u)
        # Exchange can lower a species' level by this much.
        levels = energy.by_species(iterate.eigenvalues) / 2 - 2 * np.diag(coupling).clip(min=0)
        levels += np.abs(coupling).sum(axis=1)
        stiffnesses = np.abs(energy.by_species(np.diag(energy.curvature(iterate)))) / 2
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

    def probe(
        self, riesz: RieszSolver, must_stop: Callable[[], bool]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The most promising direction of descent; and flags on the cells that must be refined,
        or None if the iterate could not be confirmed as the lowest on this mesh."""
        space, iterate = self._energy.space, self._iterate
        hessian, levels = self._hessian(), iterate.eigenvalues - 2 * self._slack

        def operator(z: np.ndarray) -> np.ndarray:
            found = hessian.apply(z)
            return found.derivative - hessian.by_column(levels) * found.mass

        # The tilt reaches the modes that a symmetric source would miss.
        centres = space.corners.mean(axis=1)
        extent = [
            parallel.largest(space.comm, x) - parallel.smallest(space.comm, x) for x in centres.T
        ]
        tilt = np.sin(1 + centres @ (np.sqrt([7, 3, 2])[: space.dim] / np.maximum(extent, 1e-300)))
        source = self._suspect * (1 + np.nan_to_num(tilt)[:, None] / 2)
        load = hessian.load(source)
        z, solved = _conjugate_gradients(hessian, iterate, operator, load, riesz, must_stop)
        if not solved:
            return z, None
        cell_mass = hessian.apply(z).cell_mass
        multipliers = hessian.dots(load - operator(z), iterate.u) / iterate.masses
        source = source[:, None] - hessian.by_column(multipliers) * space.cell_values(iterate.u)
        shift = np.maximum(-hessian.by_species(levels) / 2, -hessian.lowest)
        errors = source_errors(hessian, z, levels, source, shift)
        errors = np.nan_to_num(errors, nan=np.inf) + sum(field_errors(hessian, z, cell_mass))
        size = np.sqrt(np.abs(cell_mass).sum(axis=1) / space.whole_volumes)
        return z, self._unresolved(errors * space.volumes / space.whole_volumes, size, centres)

    def _hessian(self) -> Energy:
        """A linear problem with the potential V + F′ + 2nF″, which is V + 3β|u|²."""
        energy, fields = self._energy, []
        for V, added in zip(energy.potentials, self._response.sum(axis=0), strict=True):
            lowest = V.lowest + np.minimum(added.min(axis=1), 0)
            fields.append(replace(V, values=V.values + added, lowest=lowest))
        rest = (
            replace(f, error=0 * f.error, roughness=0 * f.error)
            for f in energy.fields[len(fields) :]
        )
        return Energy(energy.space, energy.functional, [*fields, *rest], linear=True)

    def _unresolved(self, errors: np.ndarray, z: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Compare in boxes of the shortest wavelength, since no state is smaller than that."""
        space = self._energy.space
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
        margin = np.where(error > 1e-4 * self._iterate.internal * size * mean**2, 50, 4)
        doubtful = margin * error > size * mean
        return doubtful[box] & (errors >= 0.1 * worst[box])


def _bottoms(energy: Energy, species: int, mu: float) -> np.ndarray:
    """V's least value in each cell, sought out where it may dip below μ between the samples."""
    potential, bottoms = energy.potentials[species], energy.lowest[:, species].copy()
    spread = potential.values.max(axis=1) - bottoms
    steep = np.flatnonzero((mu < bottoms) & (bottoms < mu + spread / 2))
    with parallel.together(energy.space.comm):
        for cells in np.split(steep, range(500, len(steep), 500)):
            search = zoom(potential.exact.sample, drawn_in(energy.space.corners[cells]))
            bottoms[cells] = np.fmin(bottoms[cells], next(itertools.islice(search, 5, None))[0])
    return bottoms


def _conjugate_gradients(
    energy: Energy,
    iterate: Iterate,
    operator: Callable[[np.ndarray], np.ndarray],
    load: np.ndarray,
    riesz: RieszSolver,
    must_stop: Callable[[], bool],
) -> tuple[np.ndarray, bool]:
    """The solution orthogonal to u and True; or a direction of negative curvature and False."""
    space = energy.space
    z, direction, residual, last_residual = space.zeros(), space.zeros(), load, space.zeros()
    first = last = np.inf
    for _ in range(_MOST_STEPS):
        along = energy.by_column(energy.dots(residual, iterate.u) / iterate.masses)
        residual = residual - along * iterate.mass
        w = energy.tangent(iterate, riesz.solve(residual, 0.1))
        size = space.dot(residual, w)
        first = size if first == np.inf else first
        if size <= _TOLERANCE**2 * first:
            return z, True
        direction = w + (size - space.dot(last_residual, w)) / last * direction
        image = operator(direction)
        curvature = space.dot(direction, image)
        if curvature <= 0 or must_stop():
            break
        step = space.dot(residual, direction) / curvature
        z, last_residual, last = z + step * direction, residual, size
        residual = residual - step * image
    return direction, False
