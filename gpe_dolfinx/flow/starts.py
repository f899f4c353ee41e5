"""The seeded starts for an energy that has local minima: vortices, separate species, and lumps."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..fem.evaluation import centre_of
from ..fem.space import Space, nodal_peaks
from ..model.cloud import Blob, bound_blobs
from ..model.extent import wells_and_barriers
from ..model.functional import Functional
from ..model.symmetries import breaks_mirror
from ..runtime import parallel
from . import spinors
from .guesses import fermi_cloud, ripple
from .lattices import FOLLOWING, vortex_factor

_WITH_VORTICES = 8
_LUMPS = 4
_CANDIDATES = 100  # places at which a lump is tried, on each rank


Shape = Callable[[Space, np.ndarray], np.ndarray]  # from the cloud's amplitudes to a start


def default_count(functional: Functional) -> int:
    if functional.is_convex:
        return 1
    rotates = functional.is_complex and (functional.vorticity or not functional.spin)
    return max(len(_shapes(functional)) or 2, _WITH_VORTICES * bool(rotates))


def seeded_start(functional: Functional, seed: int, number: int, space: Space) -> np.ndarray:
    random, omega = np.random.default_rng([seed, number]), functional.vorticity
    cloud, shapes = fermi_cloud(functional, space, FOLLOWING), _shapes(functional)
    u = shapes[number % len(shapes)](space, cloud.amplitude) if shapes else cloud.amplitude
    if omega:
        u = u * vortex_factor(space, cloud, omega, number, random)[:, None]
    return u * ripple(space, random)


def too_coarse(functional: Functional, space: Space, u: np.ndarray) -> np.ndarray:
    """Flags on the cells of a guess that cannot hold the waves of spin-orbit coupling."""
    spacing = (space.volumes * math.factorial(space.dim)) ** (1 / space.dim) / space.degree
    if not (functional.spin and functional.spin.spin_orbit):
        return np.full(space.cell_count, False)
    return (spacing * spinors.wavenumber(functional) > 1) & (nodal_peaks(space, u) > 0.01)


@lru_cache(maxsize=4)
def _shapes(functional: Functional) -> list[Shape]:
    lumps = [partial(_lump, functional, number) for number in range(_LUMPS * _attracts(functional))]
    V = next(iter(functional.gas.fields.values()))
    if functional.has_one_well and functional.is_in_free_space and V.polynomial_degree == 0:
        return [*lumps[:1]]  # with no trap there is no cloud, and droplets gain by merging
    if functional.lies_in_a_bowl:  # where the gas is in one piece: a lump, or the whole cloud
        return [*lumps[:1], lambda space, cloud: cloud]
    for direction in (f.direction for f in functional.forces if f.direction is not None):
        counts = [0] if functional.symmetry.axial else [0, 2, 3, 4]
        lumps[2:] = [partial(_droplets, direction, count) for count in counts]
    if functional.spin:
        shapes = [partial(_times, factor) for factor in spinors.textures(functional)]
        layouts = _layouts(functional, 2) if (phases := spinors.domains(functional)) else []
        return [*shapes, *lumps, *(partial(_apart, phases, *layout) for layout in layouts)]
    if functional.species == 1 or functional.has_convex_density:
        return [*lumps]
    phases = list(np.diag(functional.constraints.shares**0.5))
    return [
        *lumps,
        *(partial(_apart, phases, *layout) for layout in _layouts(functional, len(phases))),
    ]


def _times(factor: Callable[[np.ndarray], np.ndarray], space: Space, u: np.ndarray) -> np.ndarray:
    return u * factor(space.node_coordinates() - centre_of(space, u)[:, None])


def _attracts(functional: Functional) -> bool:
    """Whether the gas could gather in a lump, which mere repulsion between species cannot do."""
    return not (functional.has_convex_density or functional.repels)


def _layouts(functional: Functional, count: int) -> list[tuple[Any, ...]]:
    """Arguments of `_apart`. The phases lie side by side, or one inside the other, in each order
    that is not another's mirror image;
    and each in turn fills a well of the potential, or sits on a barrier, or lies beyond one."""
    orders = list(itertools.permutations(range(count)))
    axes = list(np.eye(len(functional.gas.coordinates)))

    def is_mirror(axis: np.ndarray) -> bool:
        return not (functional.symmetry.names or breaks_mirror(functional, int(axis.argmax())))

    pairs = itertools.product(axes, orders) if count == 2 else zip(itertools.cycle(axes), orders)
    layouts: list[tuple[Any, ...]] = [
        (order, axis, None) for axis, order in pairs if order != (1, 0) or not is_mirror(axis)
    ]
    layouts += [(order, None, None) for order in orders]
    leads = [tuple(np.roll(range(count), -first).tolist()) for first in range(count)]
    wells, barriers = wells_and_barriers(functional)
    layouts += [(order, None, site) for site in [*wells, *barriers] for order in leads]
    for barrier, well in zip(barriers, wells[1:], strict=True):
        layouts += [
            (order, sign * (well - barrier), barrier) for order in leads for sign in (1, -1)
        ]
    return layouts


def _apart(
    phases: list[np.ndarray],
    order: tuple[int, ...],
    direction: np.ndarray | None,
    site: np.ndarray | None,
    space: Space,
    u: np.ndarray,
) -> np.ndarray:
    """The cloud, shared out in this order among phases, each of which has an amplitude for every
    species. They follow each other along the `direction`, or else outwards from the `site`. With
    both, the first begins at the site, and the others lie on either side of it."""
    x, centre = space.node_coordinates(), centre_of(space, u)
    centre[list(space.symmetry.planes)] = 0
    offsets = x.T - (centre if site is None else site)
    place = np.linalg.norm(offsets, axis=1) if direction is None else offsets @ direction
    if direction is not None and site is not None:
        place = np.where(place < 0, parallel.largest(space.comm, place) - place, place)
    low, high = parallel.smallest(space.comm, place), parallel.largest(space.comm, place)
    masses = (u**2).sum(axis=1)[space.dofs] * space.whole_volumes[:, None]
    counts, edges = np.histogram(place[space.dofs], 200, (low, high), weights=masses)
    passed = np.append(0, np.cumsum(parallel.summed(space.comm, counts)))
    ordered = np.array(phases)[list(order)]
    shares = (ordered**2).sum(axis=1)
    cuts = np.interp(np.cumsum(shares)[:-1] / shares.sum(), passed / passed[-1], edges)
    width = np.ptp(np.interp([0.1, 0.9], passed / passed[-1], edges)) / 20
    beyond = [
        np.ones_like(place),
        *((1 + np.tanh((place - cut) / width)) / 2 for cut in cuts),
        0 * place,
    ]
    return u * (1e-3 - np.diff(beyond, axis=0).T @ (ordered / np.sqrt(shares)[:, None]))


def _droplets(direction: np.ndarray, count: int, space: Space, cloud: np.ndarray) -> np.ndarray:
    """On an oval around the polarisation, which has the cloud's shape; for the count 0, a ring."""
    centre = centre_of(space, cloud)
    centre[list(space.symmetry.planes)] = 0
    x = space.symmetry.embed(space.node_coordinates() - centre[:, None])
    across = np.linalg.svd(direction[None])[2][1:] @ x
    masses = cloud[space.dofs, 0] ** 2 * space.whole_volumes[:, None]
    sampled = across[:, space.dofs]
    spread = parallel.summed(space.comm, np.einsum("akn,bkn,kn->ab", sampled, sampled, masses))
    sizes, axes = np.linalg.eigh(spread / parallel.total(space.comm, masses))
    sizes = np.full(2, sizes.sum() / 2) if space.symmetry.axial else sizes
    z = [1j, 1] @ (axes.T @ across / np.sqrt(2 * sizes)[:, None])
    sites = np.exp(2j * np.pi * np.arange(count) / max(count, 1))
    distances = np.abs(z[:, None] - sites).min(axis=1) if count else np.abs(z) - 1
    return cloud * (0.03 + np.exp(-((distances / 0.4) ** 2)))[:, None]


def _lump(functional: Functional, number: int, space: Space, cloud: np.ndarray) -> np.ndarray:
    """The Gaussian at the `number`th best place. The third start is the whole cloud, as are those
    for which no place is left, each narrower than the last."""
    x, size = space.node_coordinates(), np.ptp(space.bounds, axis=1).max()
    blobs: list[Blob] = []
    if space.symmetry.planes and not (number or space.symmetry.winding or space.symmetry.odd):
        middle = centre_of(space, cloud)
        middle[list(space.symmetry.planes)] = 0
        blobs = bound_blobs(functional, middle[:, None], (1e-4 * size, size))
    elif not space.symmetry.planes and number != 2:
        height = np.where(np.isin(np.arange(len(cloud)), space.boundary), 0, cloud.max(axis=1))
        inside = np.flatnonzero(height > 1e-3)
        nearest = np.linalg.norm(x.T[inside] - centre_of(space, cloud), axis=1).argsort()
        inside = inside[nearest]
        chosen = np.append(
            inside[:: 1 + len(inside) // _CANDIDATES],
            inside[np.argsort(-height[inside], kind="stable")[:3]],
        )
        places = np.hstack(space.comm.allgather(x[:, chosen]))
        places = places[
            :, np.linalg.norm(places.T - centre_of(space, cloud), axis=1).argsort(kind="stable")
        ]
        for blob in bound_blobs(functional, places, (1e-4 * size, size / 2)):
            # One that is as low as an earlier one is its copy, as in a flat potential.
            if all(
                math.dist(blob.centre, other.centre) > 3 * other.width
                and not math.isclose(blob.energy, other.energy)
                for other in blobs
            ):
                blobs.append(blob)
    if (rank := number - (number > 2)) >= len(blobs):
        return cloud ** (1 + number) * (_bunched(space, cloud) if number == _LUMPS - 1 else 1)
    offsets = space.mesh.frame.boundary.shortest(x.T - blobs[rank].centre)
    distance = np.linalg.norm(offsets, axis=1) / blobs[rank].width
    return np.outer(
        np.exp(np.minimum(1 - distance, 0) - np.minimum(distance, 1) ** 2 / 4),
        np.ones(cloud.shape[1]),
    )


def _bunched(space: Space, cloud: np.ndarray) -> np.ndarray:
    """A factor that gathers the gas along the axes on which no wall does: in its middle, or against
    a reflecting wall, where a lump costs half as much."""
    boundary, centre = space.mesh.frame.boundary, centre_of(space, cloud)
    centre[list(boundary.reflecting)] = space.bounds[list(boundary.reflecting), 1]
    axes = [*boundary.periodic, *boundary.reflecting]
    offsets = boundary.shortest(space.node_coordinates().T - centre)[:, axes]
    width = np.ptp(space.bounds, axis=1).min() / 8
    return np.exp(-np.hypot(1, np.linalg.norm(offsets, axis=1, keepdims=True) / width))
