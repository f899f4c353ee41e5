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
from ..fem.space import Space, nodal_peaks
from ..geometry.search import zoom
from ..quadrature.rules import drawn_in
from ..runtime import parallel
from .batched import source_errors
from .estimate import potential_errors

_TOLERANCE = 3e-4
_MOST_STEPS = 2000


class Rivals:
    """The check for one iterate, which ignores states less than `slack` lower. Collective."""

    def __init__(self, energy: Energy, iterate: Iterate, slack: float) -> None:
        self._energy, self._iterate, self._slack = energy, iterate, slack
        space = energy.space
        density = nodal_peaks(space, iterate.u)
        floor = _bottoms(energy, iterate.eigenvalue / 2) + energy.beta * density
        self._wavenumbers = np.sqrt(np.maximum(iterate.eigenvalue - 2 * floor, 0))
        # Repulsion fills every well that matters, unless it is weak beside the tolerance.
        self._weak = iterate.interaction <= slack
        share = 2.0 if self._weak else math.sqrt(slack / iterate.interaction)
        thin = density < share * parallel.largest(space.comm, density)
        self._suspect = thin & (self._wavenumbers > 0)

    def possible(self) -> bool:
        """Whether the thinly filled regions have room, in phase space, for a state."""
        space = self._energy.space
        room = (self._wavenumbers**space.dim * space.volumes)[self._suspect]
        return parallel.total(space.comm, room) > (0.0 if self._weak or space.dim == 1 else 0.2)

    def probe(
        self, riesz: RieszSolver, must_stop: Callable[[], bool]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The most promising direction of descent; and flags on the cells that must be refined,
        or None if the iterate could not be confirmed as the lowest on this mesh."""
        space, iterate = self._energy.space, self._iterate
        hessian, level = self._hessian(), iterate.eigenvalue - 2 * self._slack

        def operator(z: np.ndarray) -> np.ndarray:
            _, derivative, mass, _ = hessian.apply(z)
            return derivative - level * mass

        # The tilt reaches the modes that a symmetric source would miss.
        centres = space.corners.mean(axis=1)
        extent = [
            parallel.largest(space.comm, x) - parallel.smallest(space.comm, x) for x in centres.T
        ]
        tilt = np.sin(1 + centres @ (np.sqrt([7, 3, 2])[: space.dim] / np.maximum(extent, 1e-300)))
        source = self._suspect * (1 + np.nan_to_num(tilt) / 2)
        load = _load(space, source)
        z, solved = _conjugate_gradients(space, iterate, operator, load, riesz, must_stop)
        if not solved:
            return z, None
        _, derivative, mass, cell_mass = hessian.apply(z)
        multiplier = space.dot(load - (derivative - level * mass), iterate.u)
        source = source[:, None] - multiplier * iterate.u[space.dofs, 0]
        lift = np.maximum(-level / 2, -hessian.potential.lowest)
        errors = source_errors(hessian, z, level, source, lift)
        errors = np.nan_to_num(errors, nan=np.inf) + sum(potential_errors(hessian, cell_mass))
        return z, self._unresolved(errors, np.sqrt(np.abs(cell_mass) / space.volumes), centres)

    def _hessian(self) -> Energy:
        """A linear problem with the potential V + 3β|u|²."""
        space, potential = self._energy.space, self._energy.potential
        values = potential.values + 3 * self._energy.repulsion(self._iterate.u)
        return Energy(space, replace(potential, values=values), 0.0, 0.0)

    def _unresolved(self, errors: np.ndarray, z: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Compare in boxes of the shortest wavelength, since no state is smaller than that."""
        space = self._energy.space
        length = 1 / parallel.largest(space.comm, self._wavenumbers)
        box = np.unique(np.floor(centres / length), axis=0, return_inverse=True)[1].ravel()
        volumes, worst = np.bincount(box, space.volumes), np.zeros(box.max(initial=-1) + 1)
        np.maximum.at(worst, box, errors)
        mean = np.bincount(box, z * space.volumes) / volumes
        # A level is off by about error / (size·z²), and lies 1/z above λ. If it is far off, that
        # is itself badly estimated.
        size, error = np.maximum(volumes, length**space.dim), np.bincount(box, errors)
        margin = np.where(error > 1e-4 * self._iterate.internal * size * mean**2, 50, 4)
        doubtful = margin * error > size * mean
        return doubtful[box] & (errors >= 0.1 * worst[box])


def _bottoms(energy: Energy, mu: float) -> np.ndarray:
    """V's least value in each cell, sought out where it may dip below μ between the samples."""
    potential = energy.potential
    bottoms, spread = potential.lowest.copy(), potential.values.max(axis=1) - potential.lowest
    steep = np.flatnonzero((mu < bottoms) & (bottoms < mu + spread / 2))
    with parallel.together(energy.space.comm):
        for cells in np.split(steep, range(500, len(steep), 500)):
            search = zoom(potential.exact.sample, drawn_in(energy.space.corners[cells]))
            bottoms[cells] = np.fmin(bottoms[cells], next(itertools.islice(search, 5, None))[0])
    return bottoms


def _load(space: Space, source: np.ndarray) -> np.ndarray:
    """(source, ·) for a source that is constant in each cell."""
    shares = space.element.mass.sum(axis=1) * math.factorial(space.dim)
    load = space.sum_at(space.dofs, np.outer(source * space.volumes, shares)[:, :, None])
    load[space.boundary] = 0
    return load


def _conjugate_gradients(
    space: Space,
    iterate: Iterate,
    operator: Callable[[np.ndarray], np.ndarray],
    load: np.ndarray,
    riesz: RieszSolver,
    must_stop: Callable[[], bool],
) -> tuple[np.ndarray, bool]:
    """The solution orthogonal to u and True; or a direction of negative curvature and False."""
    z, direction, residual, last_residual = space.zeros(), space.zeros(), load, space.zeros()
    first = last = np.inf
    for _ in range(_MOST_STEPS):
        residual = residual - space.dot(residual, iterate.u) * iterate.mass
        w = riesz.solve(residual, 0.1)
        w -= space.dot(w, iterate.mass) * iterate.u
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
        z, last_residual, last, residual = (
            z + step * direction,
            residual,
            size,
            residual - step * image,
        )
    return direction, False
