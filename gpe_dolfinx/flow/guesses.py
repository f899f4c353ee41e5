"""First guesses u⁰. They need not be normalised, and their boundary values are ignored."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..fem.meshes import bounds_of
from ..fem.space import Space
from ..model.cloud import fermi_depth
from ..model.functional import Functional
from ..runtime import parallel

Guess = Callable[[Space], np.ndarray]  # gives real or complex values of shape (node, species)


def constant(functional: Functional, space: Space) -> np.ndarray:
    """The paper's guess."""
    return np.ones((len(space.zeros()), functional.species))


def thomas_fermi(functional: Functional, space: Space) -> np.ndarray:
    return fermi_cloud(functional, space).amplitude


class Cloud(NamedTuple):
    amplitude: np.ndarray  # (node, species)
    depth: float  # the largest μ less the lowest value of its potential
    area: float  # of its shadow along z, roughly


def fermi_cloud(functional: Functional, space: Space, following: float = 0.0) -> Cloud:
    """|u|² ∝ μ − V, kept wide enough for the kinetic energy, for a gas that is `following` this
    share of the rotation."""
    comm, x = space.comm, space.node_coordinates()
    volumes = np.repeat(space.whole_volumes / space.element.size, space.element.size)
    volumes = np.bincount(space.dofs.ravel(), volumes, x.shape[1])
    amplitudes, depths, inside = [], [], np.zeros(x.shape[1], dtype=bool)
    for species in range(functional.species):
        with parallel.together(comm):
            V = functional.felt_potential(species, x, following)
        V[~np.isfinite(V)] = V[space.boundary] = np.inf
        bottoms = comm.allgather([(V.min(), x[:, V.argmin()].tolist())] if len(V) else [])
        lowest, bottom = min(itertools.chain(*bottoms))
        V = V - lowest if np.isfinite(lowest) else np.zeros_like(V)
        depth = fermi_depth(
            functional, species, V, volumes, np.array(bottom), partial(parallel.summed, comm)
        )
        amplitudes.append(np.sqrt(np.maximum(1 - V / depth, 0)) + 0.3 * np.exp(-2 * V / depth))
        depths.append(depth)
        inside |= depth > V
    extent = [parallel.largest(comm, row) - parallel.smallest(comm, row) for row in x[:2, inside]]
    return Cloud(np.column_stack(amplitudes), max(depths), np.pi / 4 * float(np.prod(extent)))


def ripple(space: Space, random: np.random.Generator) -> np.ndarray:
    """A complex factor near 1 that breaks symmetries, which could hold the flow on a saddle."""
    waves = random.normal(size=(6, space.dim)) * 15 / np.ptp(space.bounds, axis=1)
    phases = waves @ space.node_coordinates() + random.uniform(0, 2 * np.pi, (6, 1))
    return 1 + 0.01 * np.exp(1j * phases).sum(axis=0)[:, None]


def perturbation(space: Space, u: np.ndarray) -> np.ndarray:
    """A smooth and seeded change of every component, of no symmetry, where the gas is."""
    amplitude, x = np.linalg.norm(u, axis=1), space.node_coordinates()
    inside = x[:, amplitude > 0.1 * parallel.largest(space.comm, amplitude)]
    sizes = np.ptp(bounds_of(space.comm, inside.T), axis=1) + 1e-3 * np.ptp(space.bounds, axis=1)
    random = np.random.default_rng(0)
    waves = random.normal(size=(space.components, 6, space.dim)) * 2 * np.pi / sizes
    phases = waves @ x + random.uniform(0, 2 * np.pi, (space.components, 6, 1))
    change = np.ascontiguousarray((np.cos(phases).sum(axis=1) * amplitude).T)
    return space.update_ghosts(change)
