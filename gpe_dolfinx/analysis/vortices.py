"""Finding vortices: points around which the phase winds, with condensate on all sides."""

from collections.abc import Callable

import numpy as np

from ..fem.evaluation import centre_of, values_at
from ..fem.iterate import Iterate
from ..fem.space import Space, nodal_peaks
from ..output.record import Vortex
from ..runtime import parallel

_FRINGE = 0.03  # of the peak density
_MOST_SAMPLES = 1000  # along an axis


def find_vortices(space: Space, iterate: Iterate, species: int) -> list[Vortex]:
    """In 3D, where vortex lines cross the level plane through the cloud's centre. Collective."""
    symmetry, vortices = space.symmetry, []
    for j, u in enumerate(np.hsplit(iterate.u, species)):
        found = _in_plane(space, iterate, u) if not symmetry.axial else []
        if symmetry.winding:
            found = [Vortex(position=[0.0] * symmetry.dim, winding=symmetry.winding)]
        for vortex in found if species > 1 else []:
            vortex["component"] = j + 1
        vortices += found
    return vortices


def _in_plane(space: Space, iterate: Iterate, u: np.ndarray) -> list[Vortex]:
    comm, peaks = space.comm, nodal_peaks(space, u)
    peak = parallel.largest(comm, peaks)
    cloud = space.corners[peaks > _FRINGE * peak]
    height = centre_of(space, iterate.u)[2:]

    def sample(z: np.ndarray) -> np.ndarray:
        points = np.column_stack([z.real.ravel(), z.imag.ravel(), np.tile(height, (z.size, 1))])
        return values_at(space, u, 1, points).reshape(z.shape)

    spacing = (2 * iterate.internal) ** -0.5 / 3  # a third of a core's radius, roughly
    x, y = (
        np.linspace(low, high, int(np.clip((high - low) / spacing, 32, _MOST_SAMPLES)))
        for k in (0, 1)
        for low, high in [
            (parallel.smallest(comm, cloud[..., k]), parallel.largest(comm, cloud[..., k]))
        ]
    )
    grid = x[:, None] + 1j * y
    # The offset moves zeros off the grid's lines, and stills the phase where there is only noise.
    values = sample(grid) + 1e-5 * np.sqrt(peak) * np.exp(1j)
    around = [values[:-1, :-1], values[1:, :-1], values[1:, 1:], values[:-1, 1:]]
    turns = sum(np.angle(around[k] / around[k - 1]) for k in range(4))
    windings = np.rint(turns / (2 * np.pi)).astype(int)
    dense = np.abs(values) ** 2 > _FRINGE * peak
    for axis in (0, 1):
        passed = np.cumsum(dense, axis=axis)
        windings *= ((passed > 0) & (passed < passed.max(axis=axis, keepdims=True)))[:-1, :-1]

    places = (grid[:-1, :-1] + grid[1:, 1:])[windings != 0] / 2
    places = _nearest_zeros(sample, places, abs(grid[1, 1] - grid[0, 0]))
    return [
        Vortex(position=[place.real, place.imag, *height.tolist()], winding=winding)
        for place, winding in _merged(places, windings[windings != 0], spacing)
    ]


def _nearest_zeros(
    sample: Callable[[np.ndarray], np.ndarray], start: np.ndarray, reach: float
) -> np.ndarray:
    """Newton's method, on points of the plane written as complex numbers."""
    z, h = start, 1e-4 * reach
    for _ in range(3):
        value, right, up = sample(z + h * np.array([[0], [1], [1j]]))
        dx, dy = (right - value) / h, (up - value) / h
        with np.errstate(all="ignore"):
            step = ((dy.conj() * value).imag + 1j * (value.conj() * dx).imag) / (
                dx.conj() * dy
            ).imag
        z = np.where(np.abs(z + step - start) < reach, z + step, z)
    return z


def _merged(places: np.ndarray, windings: np.ndarray, distance: float) -> list[tuple[complex, int]]:
    """Zeros that share a core are one vortex, or none if their windings cancel."""
    vortices = []
    while len(places):
        near = np.abs(places - places[0]) < distance
        if winding := int(windings[near].sum()):
            vortices.append((complex(places[near].mean()), winding))
        places, windings = places[~near], windings[~near]
    return vortices
