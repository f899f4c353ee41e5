"""Wells that are open: beyond a barrier the potential falls lower, as under gravity.

They are found as lakes are, by flooding samples of the potential and seeing where water stays.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .cloud import fermi_depth
from .functional import Functional

_SAMPLES = {1: 512, 2: 96, 3: 32}  # along each axis of a box
_MOST_ZOOMS = 12
_PULL = 0.05  # of a wall's distance from the gas, at a time


class Well(NamedTuple):
    """In the mesh's coordinates.

    Attributes:
        barrier: The level at which it overflows.
        level: About the μ of the gas in it.
        capacity: Its volume in phase space.
        points, heights: Samples that fill it, of shape (dim, n), and the potential there.
    """

    barrier: float
    level: float
    capacity: float
    points: np.ndarray
    heights: np.ndarray

    @property
    def bottom(self) -> np.ndarray:
        return self.points[:, self.heights.argmin()]

    def hull(self, level: float = np.inf) -> np.ndarray:
        """The box around the part below this level."""
        below = self.points[:, self.heights <= max(level, self.heights.min())]
        return np.column_stack([below.min(axis=1), below.max(axis=1)])


def felt(functional: Functional, species: int, x: np.ndarray) -> np.ndarray:
    """Infinite where the potential has no value."""
    V = functional.felt_potential(species, x)
    return np.where(np.isfinite(V), V, np.inf)


def lattice_in(box: np.ndarray, count: int) -> np.ndarray:
    """The centres of `count` pieces along each axis, with the shape (dim, count, …)."""
    axes = box[:, :1] + np.ptp(box, axis=1)[:, None] * (np.arange(count) + 0.5) / count
    return np.array(np.meshgrid(*axes, indexing="ij"))


def largest_well(functional: Functional, species: int, space: np.ndarray) -> Well | None:
    """Sought on all scales about the origin. Of two that are alike, it is the nearer."""
    best = None
    for size in 2.0 ** np.arange(-6, np.log2(space.max())):
        box = np.clip([[-size, size]], space[:, :1], space[:, 1:])
        well = _flooded(functional, species, box)
        if well and not (
            best and _holds(best.hull(), well.bottom) and well.capacity < 2 * best.capacity
        ):
            well = _in_full(functional, species, well, box, space)
            best = well if well and not (best and well.capacity < 2 * best.capacity) else best
    return best


def well_above_the_floor(functional: Functional, species: int, box: np.ndarray) -> Well | None:
    """If the potential is lowest at a wall of the box: a well in it that could hold the gas."""
    V = felt(functional, species, lattice_in(box, _SAMPLES[len(box)]))
    if not V[_rim(functional, V.shape)].min() < V[~_rim(functional, V.shape)].min():
        return None
    well = _flooded(functional, species, box)
    return well if well and well.level < well.barrier else None


def behind_the_barrier(
    functional: Functional, species: int, well: Well, box: np.ndarray, mu: float
) -> np.ndarray:
    """The box, with its walls pulled in until they cut off all that lies beyond the barrier."""
    box, least = box.copy(), (min(mu, well.barrier) + well.barrier) / 2
    gas, axes = well.hull(mu), np.eye(len(box), dtype=bool)
    for _ in range(200 * len(box)):
        x = np.array(np.meshgrid(*np.linspace(box[:, 0], box[:, 1], 17).T, indexing="ij"))
        x = x[:, _rim(functional, x.shape[1:])]
        V = felt(functional, species, x)
        if V.min() >= least:
            break
        # The wall to pull is the one from which the potential rises most towards the well.
        point = x[:, V.argmin()]
        rises = felt(functional, species, np.where(axes, well.bottom, point).T)
        sides = (point > well.bottom).astype(int)
        gaps = (box - gas)[range(len(box)), sides] * (2 * sides - 1)
        if (
            not (is_free := gaps > 1e-3 * np.ptp(box, axis=1)).any()
            or rises[is_free].max() <= V.min()
        ):
            break
        axis = np.where(is_free, rises, -np.inf).argmax()
        box[axis, sides[axis]] -= _PULL * gaps[axis] * (2 * sides[axis] - 1)
    return box


def _holds(box: np.ndarray, point: np.ndarray) -> bool:
    return bool((np.abs(point - box.mean(axis=1)) <= np.ptp(box, axis=1)).all())


def _rim(functional: Functional, shape: tuple[int, ...]) -> np.ndarray:
    """Flags on the outermost samples, except those along a plane of symmetry."""
    planes = functional.symmetry.planes
    inner = tuple(slice(0 if axis in planes else 1, -1) for axis in range(len(shape)))
    flags = np.full(shape, True)
    flags[inner] = False
    return flags


def _flooded(functional: Functional, species: int, box: np.ndarray) -> Well | None:
    """The largest lake that is left when water drains off over the box's rim."""
    from scipy import ndimage

    x = lattice_in(box, count := _SAMPLES[len(box)])
    V = felt(functional, species, x)
    rim, around = _rim(functional, V.shape), np.ones((3,) * len(box))
    if not (ndimage.minimum_filter(V, 3) == V)[~rim].any():
        return None
    water = np.where(rim, V, np.inf)
    while ((lower := np.maximum(V, ndimage.minimum_filter(water, 3))) < water).any():
        water = lower
    is_wet = np.isfinite(water) & (water > V + 1e-12 * np.abs(V))
    volumes = np.prod(np.ptp(box, axis=1) / count) * functional.symmetry.measure(x)
    lakes, depths = ndimage.label(is_wet, around)[0], np.subtract(water, V, 0 * x[0], where=is_wet)
    capacities = np.bincount(
        lakes.ravel(), (volumes * depths ** (functional.symmetry.dim / 2)).ravel()
    )
    if not capacities.any():
        return None
    lake = lakes == capacities.argmax()
    points, V = x[:, lake], V[lake]
    depth = fermi_depth(functional, species, V - V.min(), volumes[lake], points[:, V.argmin()])
    return Well(water[lake].max(), V.min() + depth, capacities.max(), points, V)


def _in_full(
    functional: Functional, species: int, well: Well | None, box: np.ndarray, space: np.ndarray
) -> Well | None:
    """The same well in a box that fits it; None if it was an artefact, or never closes."""
    for zoom in itertools.count():
        if well is None or zoom == _MOST_ZOOMS:
            return None
        spacing = np.ptp(box, axis=1)[:, None] / _SAMPLES[len(box)]
        hull = well.hull() + spacing * [-1, 1]
        size = np.ptp(hull, axis=1)[:, None]
        is_cut = ((box - hull) * [-1, 1] < 2 * spacing) & (box != space)
        if not is_cut.any() and (np.ptp(box, axis=1)[:, None] < 3 * size).all():
            break
        box = np.clip(hull + size * [-1, 1] * np.where(is_cut, 1, 0.3), space[:, :1], space[:, 1:])
        well = _flooded(functional, species, box)
    return well
