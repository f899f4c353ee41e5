"""The seeded starts for an energy that has local minima: vortices, separate species, and lumps."""

import itertools
import math

import numpy as np

from ..fem.evaluation import centre_of
from ..fem.space import Space
from ..model.cloud import Blob, bound_blobs
from ..model.functional import Functional
from ..runtime import parallel
from .guesses import fermi_cloud, ripple
from .lattices import FOLLOWING, vortex_factor

_WITH_VORTICES = 8
_LUMPS = 4
_CANDIDATES = 100  # places at which a lump is tried, on each rank


def default_count(functional: Functional) -> int:
    if functional.is_convex:
        return 1
    count = len(_arrangements(functional)) + _LUMPS * _attracts(functional)
    return max(count, _WITH_VORTICES if functional.is_complex else 2)


def seeded_start(functional: Functional, seed: int, number: int, space: Space) -> np.ndarray:
    random, omega = np.random.default_rng([seed, number]), functional.vorticity
    cloud = fermi_cloud(functional, space, FOLLOWING)
    u, arrangements = cloud.amplitude, _arrangements(functional)
    lumps = _LUMPS * _attracts(functional)
    kind = number % max(lumps + len(arrangements), 1)
    if kind < lumps:
        u = _lump(functional, space, u, number if not arrangements else kind)
    elif arrangements:
        u = u * _apart(functional, space, u, *arrangements[kind - lumps])
    if omega:
        u = u * vortex_factor(space, cloud, omega, number, random)[:, None]
    return u * ripple(space, random)


def _attracts(functional: Functional) -> bool:
    """Whether the gas could gather in a lump, which mere repulsion between species cannot do."""
    return not (functional.has_convex_density or functional.repels)


def _arrangements(functional: Functional) -> list[tuple[int | None, tuple[int, ...]]]:
    """The species in each order: side by side along an axis, or for None one inside the other."""
    if functional.species == 1 or functional.has_convex_density:
        return []
    orders = list(itertools.permutations(range(functional.species)))
    axes = range(len(functional.gas.coordinates))
    side_by_side = (
        itertools.product(axes, orders) if len(orders) == 2 else zip(itertools.cycle(axes), orders)
    )
    return [*side_by_side, *((None, order) for order in orders)]


def _apart(
    functional: Functional, space: Space, u: np.ndarray, axis: int | None, order: tuple[int, ...]
) -> np.ndarray:
    """Factors that give each species its share of the cloud."""
    x = space.node_coordinates()
    centre = centre_of(space, u)
    centre[list(space.symmetry.planes)] = 0
    place = np.linalg.norm(x.T - centre, axis=1) if axis is None else x[axis]
    low, high = parallel.smallest(space.comm, place), parallel.largest(space.comm, place)
    masses = (u**2).sum(axis=1)[space.dofs] * space.whole_volumes[:, None]
    counts, edges = np.histogram(place[space.dofs], 200, (low, high), weights=masses)
    passed = np.append(0, np.cumsum(parallel.summed(space.comm, counts)))
    shares = functional.constraints.shares[list(order)]
    cuts = np.interp(np.cumsum(shares)[:-1] / shares.sum(), passed / passed[-1], edges)
    width = np.ptp(np.interp([0.1, 0.9], passed / passed[-1], edges)) / 20
    beyond = [
        np.ones_like(place),
        *((1 + np.tanh((place - cut) / width)) / 2 for cut in cuts),
        0 * place,
    ]
    return 1e-3 + -np.diff(beyond, axis=0)[np.argsort(order)].T


def _lump(functional: Functional, space: Space, cloud: np.ndarray, number: int) -> np.ndarray:
    """The Gaussian at the `number`th best place. The third start is the whole cloud, as are those
    for which no place is left, each narrower than the last."""
    x, size = space.node_coordinates(), np.ptp(space.bounds, axis=1).max()
    blobs: list[Blob] = []
    if not space.symmetry.planes and number != 2:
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
            if all(math.dist(blob.centre, other.centre) > 3 * other.width for other in blobs):
                blobs.append(blob)
    if (rank := number - (number > 2)) >= len(blobs):
        return cloud ** (1 + number % _LUMPS)
    distance = np.linalg.norm(x.T - blobs[rank].centre, axis=1) / blobs[rank].width
    return np.outer(
        np.exp(np.minimum(1 - distance, 0) - np.minimum(distance, 1) ** 2 / 4),
        np.ones(cloud.shape[1]),
    )
