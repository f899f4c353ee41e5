"""Refining several times at once towards point singularities.

At a re-entrant corner a refinement only takes about 60% off the error, at any degree. Without this
short cut a tight tolerance would need twenty levels, each solved in full to move a few cells.
"""

import math
from typing import NamedTuple

import numpy as np

from ..fem.meshes import Mesh
from ..fem.space import Space
from ..runtime import parallel
from .refinement import refine

Point = tuple[float, ...]
_LEAST_SHARE = 0.02  # of the whole estimate, in the cells around a vertex
_SLOWEST_SMOOTH_RATE = 0.1  # by which refining shrinks that error if u is smooth there
_DEEPEST = 8


class Peak(NamedTuple):
    """Of the cells around a vertex."""

    error: float
    volume: float


class Grading:
    """Watches, from level to level, the vertices at which the error gathers."""

    def __init__(self) -> None:
        self._before: dict[Point, Peak] = {}

    def depths(self, space: Space, indicators: np.ndarray, goal: float) -> dict[Point, int]:
        """Singular vertices, and how many more refinements than one they deserve. Collective."""
        if space.degree < 3:  # at low degree the error is spread anyway
            return {}
        before, self._before = self._before, _peaks(space, indicators)
        depths, allowed = {}, goal / 2 / max(len(self._before), 1)
        for point in before.keys() & self._before.keys():
            old, new = before[point], self._before[point]
            halvings = math.log2(old.volume / new.volume) / space.dim
            rate = (new.error / old.error) ** (1 / halvings) if halvings > 0.5 else 1.0
            if _SLOWEST_SMOOTH_RATE < rate < 0.8:
                depth = math.ceil(math.log(allowed / new.error) / math.log(rate))
                depths[point] = min(depth, _DEEPEST) - 1
        return {point: depth for point, depth in depths.items() if depth > 0}


def _peaks(space: Space, indicators: np.ndarray) -> dict[Point, Peak]:
    """The vertices whose cells hold much of the error, and more than their neighbours' do."""
    vertices, outdone = space.dofs[:, : space.dim + 1], space.zeros()
    errors, volumes = (
        space.sum_at(vertices, np.broadcast_to(own[:, None, None], (*vertices.shape, 1)))[
            vertices, 0
        ]
        for own in (indicators, space.volumes)
    )
    outdone[vertices[errors < errors.max(axis=1, keepdims=True)]] = 1
    peak = space.add_up(outdone)[:, 0][vertices] == 0
    peak &= errors > _LEAST_SHARE * parallel.total(space.comm, indicators)
    points = map(tuple, _vertices(space.mesh)[peak].tolist())
    found = dict(zip(points, map(Peak, errors[peak].tolist(), volumes[peak].tolist()), strict=True))
    return {point: peak for part in space.comm.allgather(found) for point, peak in part.items()}


def _vertices(mesh: Mesh) -> np.ndarray:
    """Each cell's, by coordinates on which neighbours agree exactly, as curved maps do not."""
    return mesh.straight_corners() if mesh.bend_degree else mesh.corners


def refine_towards(
    mesh: Mesh, depths: dict[Point, int], values: np.ndarray
) -> tuple[Mesh, np.ndarray]:
    """Refine the cells around each point as often as `depths` says. Collective."""
    for done in range(max(depths.values(), default=0)):
        corners = _vertices(mesh)
        marked = np.zeros(len(corners), dtype=bool)
        for point in (point for point, depth in depths.items() if depth > done):
            marked |= (corners == point).all(axis=2).any(axis=1)
        mesh, values = refine(mesh, marked & ~too_small(corners), values)
    return mesh, values


def too_small(corners: np.ndarray) -> np.ndarray:
    """Flag the cells whose vertices double precision could hardly tell apart if they were split."""
    sizes = np.abs(corners[:, 1] - corners[:, 0]).sum(axis=1)
    return sizes < 1e-13 * np.abs(corners[:, 0]).sum(axis=1) + 1e-80
