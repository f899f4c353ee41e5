"""Where the seeded starts put their vortices: on pieces of a triangular lattice."""

import math
from collections.abc import Callable

import numpy as np

from ..fem.evaluation import centre_of
from ..fem.space import Space
from ..runtime import parallel
from .guesses import Cloud

FOLLOWING = 0.9  # the share of the rotation that a vortex lattice has, roughly
_DENSITY = 0.96  # of its vortices, beside Feynman's Ω/π
_MISSING = 2.2  # vortices that a cloud lacks of Feynman's number, for each unit of ln(R/ξ)
_FEW = 4  # if fewer are expected, the starts simply count up from none
_ANY_COUNT = 12  # beyond it only pieces with complete shells are tried
_MIDDLES = (0, np.exp(1j * np.pi / 6) / 3**0.5, 0.5)  # a site, a triangle's, and an edge's


def vortex_factor(
    space: Space, cloud: Cloud, omega: float, number: int, random: np.random.Generator
) -> np.ndarray:
    """The factor on the cloud's amplitude for start `number`. Collective."""
    z = [1, 1j] @ (space.node_coordinates() - centre_of(space, cloud.amplitude)[:, None])[:2]
    size = math.sqrt(max(2 * cloud.depth * cloud.area / np.pi, 1))
    expected = abs(omega) * cloud.area / np.pi - _MISSING * math.log(size)
    turn, distance = np.exp(2j * np.pi * random.uniform()), _oval(space, cloud, z)
    reach = math.isqrt(int(2 * max(expected, 0)) + 3 * number) + 4
    steps = np.arange(-3 * reach, 3 * reach + 1)
    lattices = [
        turn * (np.add.outer(steps, np.exp(1j * np.pi / 3) * steps).ravel() - m) for m in _MIDDLES
    ]
    lattices = [sites[np.argsort(distance(sites), kind="stable")] for sites in lattices]
    kind, count = _choice([distance(sites[: 2 * reach**2]) for sites in lattices], expected, number)
    sites = lattices[kind][:count]
    sites = sites - sites.sum() / max(count, 1) + 0.04 * (random.normal(size=(count, 2)) @ [1, 1j])
    spacing = math.sqrt(
        min(2 * np.pi / 3**0.5 / abs(omega) / _DENSITY, 1.15 * cloud.area / max(count, 1))
    )
    factor, core = np.ones_like(z), min(1 / cloud.depth, spacing**2 / 8)
    for site in spacing * sites:
        factor *= (z - site) / np.sqrt(np.abs(z - site) ** 2 + core)
    return factor if omega > 0 else factor.conj()


def _oval(space: Space, cloud: Cloud, z: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A distance from the centre whose circles have the cloud's shape."""
    masses = (cloud.amplitude**2).sum(axis=1)[space.dofs] * space.volumes[:, None]
    moments = [np.sum(masses * power[space.dofs]) for power in (z**2, np.abs(z) ** 2 + 0j)]
    skew = np.divide(*parallel.summed(space.comm, moments))
    skew = skew if abs(skew) > 0.05 else 0  # a round cloud's shells must stay whole
    return lambda sites: (np.abs(sites) ** 2 - (sites**2 * np.conj(skew)).real).round(9)


def _choice(distances: list[np.ndarray], expected: float, number: int) -> tuple[int, int]:
    """Which lattice, and how many of its innermost sites. The counts fan out from the expected."""

    def most_compact(count: int) -> tuple[int, int]:
        return int(np.argmin([d[:count].sum() for d in distances])), count

    if expected < _FEW:
        return most_compact(number)
    left = [most_compact(count) for count in range(_ANY_COUNT + 1)]
    for kind, d in enumerate(distances):
        left += [(kind, int(k) + 1) for k in np.flatnonzero(np.diff(d)) if k >= _ANY_COUNT]
    step = max(1, 0.25 * math.sqrt(expected))
    for k in range(number + 1):
        wanted = expected + step * ((k + 1) // 2) * (1 if k % 2 else -1)
        # Every other start leans towards a vortex in the middle, which is the commonest.
        chosen = min(left, key=lambda c: abs(c[1] - wanted) + step * (c[0] != (0, 1, 0, 2)[k % 4]))
        left.remove(chosen)
    return chosen
