"""First guesses u⁰. They need not be normalised, and their boundary values are ignored."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fem.space import Space
from ..model.problem import Problem
from ..runtime import parallel

Guess = Callable[[Space], np.ndarray]  # gives real or complex values at the nodes


def constant(space: Space) -> np.ndarray:
    """The paper's guess."""
    return np.ones(len(space.zeros()))


class Cloud(NamedTuple):
    amplitude: np.ndarray
    depth: float  # μ less the lowest value of the potential
    area: float  # of its shadow along z, roughly


def thomas_fermi(problem: Problem, space: Space, omega: float = 0.0) -> Cloud:
    """|u|² ∝ μ − V in a frame that rotates at `omega`, kept wide enough for the kinetic energy."""
    comm, x = space.comm, space.node_coordinates()
    with parallel.together(comm):
        V = problem.potential.sample(x) - omega**2 * (x[:2] ** 2).sum(axis=0) / 2
    V[~np.isfinite(V)] = V[space.boundary] = np.inf
    lowest = parallel.smallest(comm, V)
    V = V - lowest if np.isfinite(lowest) else np.zeros_like(V)
    heights, weights = V[space.dofs], space.volumes / space.element.size

    def filled(depth: float) -> tuple[float, float]:
        excess = np.maximum(depth - heights, 0)
        return tuple(
            parallel.summed(
                comm, [weights @ excess.sum(axis=1), weights @ (excess > 0).sum(axis=1)]
            )
        )

    low, high = -250.0, 250.0  # logarithms of the depth
    for _ in range(16):
        depth = np.exp((low + high) / 2)
        mass, volume = filled(depth)
        wide_enough = depth * volume ** (2 / space.dim) >= np.pi**2 * space.dim / 2
        low, high = (
            (low, np.log(depth)) if mass >= problem.beta and wide_enough else (np.log(depth), high)
        )
    amplitude = np.sqrt(np.maximum(1 - V / depth, 0)) + 0.3 * np.exp(-2 * V / depth)
    inside = x[:2, depth > V]
    extent = [parallel.largest(comm, row) - parallel.smallest(comm, row) for row in inside]
    return Cloud(amplitude, float(depth), np.pi / 4 * float(np.prod(extent)))


def with_vortices(problem: Problem, seed: int, number: int, count: int) -> Guess:
    """Start `number` of `count` for a rotating problem.

    The first has no vortex and the second has one. The others hold pieces of a triangular lattice,
    with up to nearly as many vortices as rigid rotation of the whole cloud would need.
    """

    def guess(space: Space) -> np.ndarray:
        random, omega = np.random.default_rng([seed, number]), problem.omega
        cloud = thomas_fermi(problem, space, 0.9 * omega if number > 1 else 0.0)
        rigid = abs(omega) * cloud.area / np.pi
        share = 0.2 + 0.65 * (number - 2 + random.uniform()) / max(count - 2, 1)
        vortices = number if number < 2 else max(2, round(share * rigid))
        x = space.node_coordinates()
        z, weights = x[0] + 1j * x[1], cloud.amplitude**2
        centre = complex(*parallel.summed(space.comm, x[:2] @ weights)) / parallel.total(
            space.comm, weights
        )
        spacing = np.sqrt(min(2.2 * np.pi / abs(omega) / np.sqrt(3), cloud.area / max(vortices, 1)))
        u = cloud.amplitude * ripple(problem, x, random)
        for site in centre + spacing * _lattice_sites(vortices, random):
            offset = z - site if omega > 0 else (z - site).conj()
            u *= offset / np.sqrt(np.abs(offset) ** 2 + min(1 / cloud.depth, spacing**2 / 8))
        return u

    return guess


def ripple(problem: Problem, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A factor near 1 that breaks symmetries, which could hold the flow on a saddle."""
    sides = np.ptp(problem.domain.bounds, axis=1)
    waves = random.normal(size=(6, len(sides))) * 15 / sides
    return 1 + 0.01 * np.exp(1j * (waves @ x + random.uniform(0, 2 * np.pi, (6, 1)))).sum(axis=0)


def _lattice_sites(count: int, random: np.random.Generator) -> np.ndarray:
    """A compact, slightly shaken piece of the triangular lattice with unit spacing."""
    steps = np.arange(-(reach := int(np.sqrt(count)) + 2), reach + 1)
    sites = (steps[:, None] + np.exp(1j * np.pi / 3) * steps).ravel()
    sites = sites + 0.04 * (random.normal(size=(len(sites), 2)) @ [1, 1j])
    middle = 0.4 * np.exp(1j * np.pi / 6) if count in (3, 4, 5, 10, 11, 12) else 0
    chosen = sites[np.argsort(np.abs(sites - middle))[:count]]
    return (chosen - chosen.sum() / max(count, 1)) * np.exp(2j * np.pi * random.uniform())
