"""How far the cloud reaches, found before there is a mesh: for the box that stands for free space,
and for the proportions of the cells."""

import itertools
import math
from collections.abc import Iterable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..expressions.formula import Formula
from ..runtime.errors import InputError
from .cloud import bound_blobs, fermi_depth
from .functional import Functional
from .potentials import scattered_points
from .symmetries import on_mesh
from .wells import Well, behind_the_barrier, felt, largest_well, lattice_in

_SAMPLES = {1: 256, 2: 40, 3: 14}  # along each axis of a box
_MOST_BOXES = 300  # that the search for wells follows
_FAR = 20  # of the radii on a ray, the last ones
_FARTHEST_TAIL = 30  # in sizes of the cloud; the walls move further if they have to
_LEAST_STRETCH = 1.7  # from which it pays
_MOST_STRETCH = 16
_MOST_WELLS = 3  # from which starts are drawn
_LEAST_BARRIER = 0.05  # of the cloud's depth


class Extent(NamedTuple):
    """One species' classical region, in the mesh's coordinates."""

    level: float  # μ
    points: np.ndarray  # (dim, n): samples that span it
    spacing: np.ndarray  # of these, along each axis

    @property
    def hull(self) -> np.ndarray:
        return np.column_stack(
            [self.points.min(axis=1) - self.spacing / 2, self.points.max(axis=1) + self.spacing / 2]
        )


def unbound(cause: str) -> InputError:
    return InputError(f"nothing binds the gas in free space: {cause}; add a trap, or give it walls")


def free_box(
    functional: Functional, tol: float, levels: np.ndarray | None = None
) -> tuple[np.ndarray, list[Extent]]:
    """Bounds for the mesh, at which the density should have fallen well below `tol`; and so should
    that of any atom whose energy is at its species' entry of `levels`."""
    space = functional.symmetry.cut(functional.bounds)
    extents = [
        _in_free_space(functional, j, space, -math.inf if levels is None else levels[j])
        for j in range(functional.species)
    ]
    boxes = [_with_tails(functional, j, extent, tol) for j, extent in enumerate(extents)]
    box = np.column_stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]])
    box[list(functional.symmetry.planes), 0] = 0
    return within_the_wells(functional, box, [extent.level for extent in extents]), extents


def extent_in(
    functional: Functional,
    species: int,
    box: np.ndarray,
    within: np.ndarray,
    ceiling: float = math.inf,
) -> Extent:
    """Fit `box` around the cloud, staying `within` these bounds and with μ below the `ceiling`."""
    count = _SAMPLES[len(box)]
    for _ in range(60):
        box = np.clip(box, within[:, :1], within[:, 1:])
        spacing = np.ptp(box, axis=1) / count
        x = lattice_in(box, count).reshape(len(box), -1)
        V = felt(functional, species, x)
        if not np.isfinite(lowest := V.min()):
            return Extent(math.inf, x, spacing)
        volumes = spacing.prod() * functional.symmetry.measure(x)
        depth = fermi_depth(functional, species, V - lowest, volumes, x[:, V.argmin()])
        binding = max(0.1 * (ceiling - V[math.inf > V].mean()), 1e-3 * (ceiling - lowest))
        level = max(
            min(lowest + depth, ceiling - binding if ceiling < math.inf else ceiling), lowest
        )
        extent = Extent(level, x[:, level >= V], spacing)
        hull, size = extent.hull, np.ptp(box, axis=1)[:, None]
        touches = (np.abs(hull - box) < spacing[:, None] / 2) & (box != within)
        loose = np.ptp(hull, axis=1)[:, None] < size / 3
        if not (touches.any() or loose.any()):
            break
        box = np.where(touches, box + size * [-1, 1], box)
        if not touches.any():
            box = np.where(loose, hull + 2 * spacing[:, None] * [-1, 1], box)
    return extent


def stretch_for(functional: Functional, extents: list[Extent]) -> tuple[float, ...] | None:
    """Powers of two by which the axes can be shrunk so that the state varies alike along all."""
    lengths = []
    for species, extent in enumerate(extents):
        sizes = np.ptp(extent.hull, axis=1) * (
            1 + np.isin(range(len(extent.hull)), list(functional.symmetry.planes))
        )
        shifts = np.diag(1e-2 * extent.spacing)[:, :, None]
        V = [felt(functional, species, extent.points + s) for s in (*shifts, *-shifts, 0)]
        with np.errstate(all="ignore"):
            bends = np.abs(np.add(V[: len(sizes)], V[len(sizes) : -1]) - 2 * V[-1]).max(axis=1)
            smooth = extent.spacing / np.sqrt(bends)
            lengths.append(np.fmin(sizes / sizes.min(), smooth / smooth.min()))
    # Less than the cloud's proportions: its edge is thinner, and the local steps underrate the
    # error along very long cells.
    ratios = np.minimum(np.sqrt(np.min(lengths, axis=0)), _MOST_STRETCH)
    return (
        tuple((2.0 ** np.log2(ratios).round()).tolist()) if ratios.max() >= _LEAST_STRETCH else None
    )


def far_potential(functional: Functional, species: int) -> float:
    """The energy at which an atom escapes."""
    if well := open_wells(functional)[species]:
        return well.barrier
    rays = _rays(functional.symmetry.cut(functional.bounds))
    return float(felt(functional, species, rays[:, -_FAR:]).min())


@lru_cache(maxsize=4)
def open_wells(functional: Functional) -> list[Well | None]:
    """For each species in free space: its well, if there is a lower place far out."""
    space, wells = functional.symmetry.cut(functional.bounds), []
    for species in range(functional.species):
        on_rays = felt(functional, species, _rays(space))
        outermost = on_rays[-4 * _FAR :].reshape(4, -1).min(axis=1)
        with np.errstate(invalid="ignore"):
            falls = -np.diff(outermost)
        is_tilted = falls[0] > 0 and (falls[1:] > 1.5 * falls[:-1]).all()
        is_low = outermost[-1] <= on_rays.min() + 1e-6 * abs(on_rays.min()) < on_rays.max()
        if is_low and not is_tilted:  # unless attraction binds the gas, or a well that no ray meets
            formula = _formula(functional, species)
            lowest = felt(functional, species, _low_points(formula, space)) if formula else np.inf
            is_low = functional.has_convex_density and outermost[-1] <= np.min(lowest) + 1e-6 * abs(
                outermost[-1]
            )
        wells.append(largest_well(functional, species, space) if is_tilted or is_low else None)
    return wells


def within_the_wells(
    functional: Functional, box: np.ndarray, levels: Iterable[float]
) -> np.ndarray:
    """The part of the box that ends at the barriers of open wells, for species with these μ."""
    for species, (well, mu) in enumerate(zip(open_wells(functional), levels, strict=True)):
        box = behind_the_barrier(functional, species, well, box, mu) if well else box
    return box


def wells_and_barriers(functional: Functional) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """If the cloud covers several wells: the bottoms of the deepest, and the top between each and
    the nearest deeper one."""
    from scipy import ndimage

    space = functional.symmetry.cut(functional.bounds)
    extent = (
        _in_free_space(functional, 0, space, -math.inf)
        if functional.is_in_free_space
        else extent_in(functional, 0, space, space)
    )
    x = lattice_in(np.clip(extent.hull, space[:, :1], space[:, 1:]), _SAMPLES[len(space)])
    V = felt(functional, 0, x)
    is_bottom = (ndimage.minimum_filter(V, 3) == V) & (extent.level > V)
    labels, count = ndimage.label(is_bottom, np.ones((3,) * len(space)))
    bottoms = ndimage.minimum_position(V, labels, range(1, count + 1))
    wells, barriers = [], []  # type: ignore[var-annotated]
    for index in sorted(bottoms, key=V.__getitem__):
        bottom = x[:, *index]
        if wells and len(wells) < _MOST_WELLS:
            path = np.linspace(bottom, min(wells, key=partial(math.dist, bottom)), 100).T
            heights = felt(functional, 0, path)
            if heights.max() - heights[0] > _LEAST_BARRIER * (extent.level - V.min()):
                wells.append(bottom)
                barriers.append(path[:, heights.argmax()])
        wells = wells or [bottom]
    return (wells, barriers) if barriers else ([], [])


def _formula(functional: Functional, species: int) -> Formula | None:
    return on_mesh(list(functional.gas.fields.values())[species], functional.symmetry).formula


def _rays(space: np.ndarray) -> np.ndarray:
    """Points of shape (dim, radius, direction), from the origin to the end of free space."""
    dim, reach = len(space), space[:, 1].max()
    directions = np.hstack([np.eye(dim), -np.eye(dim), scattered_points(space / reach, 64)])
    directions = directions[:, (directions * reach >= space[:, :1]).all(axis=0)]
    directions /= np.linalg.norm(directions, axis=0)
    return directions[:, None] * np.append(0, np.geomspace(1e-6, reach, 400))[:, None]


def _in_free_space(
    functional: Functional, species: int, space: np.ndarray, least_level: float
) -> Extent:
    if well := open_wells(functional)[species]:
        hull = well.hull() + 0.1 * np.ptp(well.hull(), axis=1)[:, None] * [-1, 1]
        hull = behind_the_barrier(
            functional, species, well, np.maximum(hull, space[:, :1]), well.level
        )
        extent = extent_in(functional, species, hull, hull, well.barrier)
        return extent._replace(level=max(extent.level, least_level))
    dim, formula = len(space), _formula(functional, species)
    reach, rays = space[:, 1].max(), _rays(space)
    on_rays = felt(functional, species, rays)
    seeds = rays.reshape(dim, -1)[:, [on_rays.argmin()]]
    if formula:
        seeds = np.hstack([seeds, _low_points(formula, space)])
    values = felt(functional, species, seeds)
    far, lowest = on_rays[-_FAR:].min(), values.min()
    if far <= lowest + 1e-6 * abs(lowest) or np.abs(seeds[:, values.argmin()]).max() > reach / 4:
        extent = _self_bound(functional, on_rays[:-100].min(), far, dim)
        return extent._replace(level=max(extent.level, least_level))
    seed = seeds[:, values.argmin(), None]
    extent = extent_in(functional, species, seed + np.array([-1, 1]), space, far)
    extent = extent._replace(level=max(extent.level, least_level))
    others = _low_points(formula, space, extent) if formula else rays[:, on_rays <= extent.level]
    return extent._replace(points=np.hstack([extent.points, others]))


def _self_bound(functional: Functional, near: float, far: float, dim: int) -> Extent:
    if far < near - 1e-3 * max(abs(near), 1):
        raise unbound(
            "far out the potential, less any centrifugal term, is lower than anywhere near"
        )
    if functional.has_convex_density:
        raise unbound("the potential is as low far out as anywhere")
    symmetry, level, width = functional.symmetry, far - 0.5, 1.0
    if not symmetry.winding and (blobs := bound_blobs(functional, np.zeros((dim, 1)), (1e-5, 1e5))):
        level, width = min(blobs[0].level, far - 0.1 / blobs[0].width ** 2), blobs[0].width
    return Extent(level, 2 * width * np.hstack([np.eye(dim), -np.eye(dim)]), np.zeros(dim))


def _low_points(formula: Formula, space: np.ndarray, known: Extent | None = None) -> np.ndarray:
    """Branch and bound, which no well is too far or too narrow for: the lowest point found, or
    else points outside the `known` extent that are below its level."""
    dim, found = len(space), [np.empty((len(space), 0))]
    low, size = space[:, :1], np.ptp(space, axis=1)[:, None]
    halves = np.array(list(itertools.product((0, 1), repeat=dim))).T
    level, hull = (known.level, known.hull) if known else (math.inf, space[:, ::-1])
    for _ in range(44):
        size = size / 2
        low = (low[:, :, None] + (size * halves)[:, None]).reshape(dim, -1)
        values = np.nan_to_num(formula(centres := low + size / 2), nan=np.inf, posinf=np.inf)
        if known:
            found.append(centres[:, values <= level])
            hull = np.column_stack(
                [np.hstack([hull, found[-1]]).min(axis=1), np.hstack([hull, found[-1]]).max(axis=1)]
            )
        elif values.min() < level:
            level, found = values.min(), [centres[:, [values.argmin()]]]
        bounds = formula.ranges(low, low + size, [formula.result])[0, 0]
        margin = 0.2 * np.ptp(hull, axis=1)[:, None] if known else 0
        covered = ((low >= hull[:, :1] - margin) & (low + size <= hull[:, 1:] + margin)).all(axis=0)
        kept = np.flatnonzero((bounds < level) & ~covered)
        if not len(kept):
            break
        low = low[:, kept[np.lexsort([values[kept], bounds[kept]])[:_MOST_BOXES]]]
    return np.hstack(found)


def _with_tails(functional: Functional, species: int, extent: Extent, tol: float) -> np.ndarray:
    """The hull, widened until the WKB tail has decayed: along each axis from the outermost point,
    and along the cloud's own axes, which may be slanted."""
    box, wanted = extent.hull, math.log(1 / max(tol, 1e-15)) / 2 + 1
    sizes, paths = np.ptp(box, axis=1), []
    for axis, sign in itertools.product(range(len(box)), (-1, 1)):
        along = sign * extent.points[axis]
        outermost = extent.points[:, along >= along.max()]
        start = outermost[:, felt(functional, species, outermost).argmin()]
        paths.append((start, sign * np.eye(len(box))[axis] * sizes[axis]))
    centre = extent.points.mean(axis=1)
    offsets, planes = extent.points - centre[:, None], list(functional.symmetry.planes)
    centre[planes] = offsets[planes] = 0
    longest = np.linalg.eigh(offsets @ offsets.T)[1][:, -1]
    if np.abs(longest).max() < 0.99:
        reach = np.abs(longest @ offsets).max() * longest
        paths += [(centre + sign * reach, sign * reach) for sign in (-1, 1)]
    ends, t = [], np.geomspace(1e-4, _FARTHEST_TAIL, 300)
    for start, direction in paths:
        V = felt(functional, species, x := start[:, None] + np.outer(direction, t))
        decay = np.sqrt(2 * np.maximum(V - extent.level, 0) / functional.diffusion[species])
        action = np.cumsum(decay * np.diff(t, prepend=0)) * np.linalg.norm(direction)
        if action[-1] < wanted and not decay[-1] and decay.any():  # the barrier of an open well
            action[np.flatnonzero(decay)[-1] :] = wanted
        ends.append(x[:, min(np.searchsorted(action, wanted), len(t) - 1)])
    return np.column_stack([np.min(ends, axis=0), np.max(ends, axis=0)])
