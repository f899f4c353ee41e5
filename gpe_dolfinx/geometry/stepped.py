"""A box whose first mesh has its faces on the steps of a potential.

Its cells are cut from bricks. For round steps, the squares about the origin are bent into circles.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .curved import MAP_DEGREE
from .domains import Box, Cells, brick_cells
from .reference import lagrange
from .symmetry import Symmetry


class Surface(NamedTuple):
    """Where one coordinate has this value, or where several have this length."""

    axes: tuple[int, ...]
    position: float

    @property
    def is_round(self) -> bool:
        return len(self.axes) > 1

    def distances(self, x: np.ndarray) -> np.ndarray:
        """With a sign, for points of shape (dim, ...)."""
        own = x[list(self.axes)]
        return (np.linalg.norm(own, axis=0) if self.is_round else own[0]) - self.position

    def beside(self, x: np.ndarray, distance: float) -> np.ndarray:
        """The points, moved along the normal until they have this distance."""
        moved, axes = x.copy(), list(self.axes)
        normals = x[axes] / np.linalg.norm(x[axes], axis=0) if self.is_round else 1
        moved[axes] = (self.position + distance) * normals
        return moved


def followable(surfaces: Collection[Surface], bounds: np.ndarray) -> list[Surface]:
    """All planes, and the round surfaces of one kind that cut neither these nor the walls."""
    planes = [surface for surface in surfaces if not surface.is_round]
    fitting = [s for s in surfaces if s.is_round and s.position < _room(s.axes, planes, bounds)]
    return planes + [surface for surface in fitting if surface.axes == fitting[0].axes]


def _room(axes: Sequence[int], surfaces: Collection[Surface], bounds: np.ndarray) -> float:
    """Half the side of the largest square about the origin that may be bent."""
    ends = bounds[list(axes)]
    if (ends.prod(axis=1) > 0).any():
        return 0.0
    planes = [s.position for s in surfaces if not s.is_round and s.axes[0] in axes]
    return min(abs(position) for position in (*ends.ravel(), *planes) if position)


class SteppedBox(Box):
    """`layers` has each surface, in the mesh's coordinates, and the distances from it, to either
    side, at which further faces are wanted."""

    def __init__(self, box: Box, layers: Mapping[Surface, Sequence[float]]) -> None:
        vars(self).update(vars(box))
        self._layers = layers
        self._round = next((surface.axes for surface in layers if surface.is_round), ())

    def ticks(self, symmetry: Symmetry) -> list[np.ndarray]:
        plain, ticks = super().ticks(symmetry), []
        rings = self._rings(symmetry)[0] if self._round else np.empty(0)
        for axis, (low, second, *_, high) in enumerate(np.append(t, t[-1]) for t in plain):
            fixed = self._with_layers((axis,), low, high, second - low)
            core = np.append(rings, np.negative(rings)) if axis in self._round else np.empty(0)
            core, reach = core[core >= low], core.max(initial=-1)
            filled = _filled(np.union1d(fixed[np.abs(fixed) >= reach], core), second - low)
            ticks.append(np.union1d(filled[np.abs(filled) > reach], core) + 0.0)
        return ticks

    def first_cells(self, symmetry: Symmetry) -> Cells:
        cells = brick_cells(self.ticks(symmetry), self._round)
        if not self._round:
            return cells
        element = lagrange(len(symmetry.axes), MAP_DEGREE)
        maps = element.nodes @ cells.vertices[cells.simplices]
        flat = maps[..., self._round]
        sizes = np.abs(flat).max(axis=2, keepdims=True)
        bends = np.interp(sizes, *self._rings(symmetry)[1])
        on_square = flat / np.where(bends, sizes, 1)
        rays = np.tan(np.pi / 4 * on_square)  # at an even pace, which polynomials follow best
        on_circle = rays / np.maximum(np.linalg.norm(rays, axis=2, keepdims=True), 1)
        maps[..., self._round] += bends * (on_circle - on_square)
        return cells._replace(maps=maps)

    def _rings(self, symmetry: Symmetry) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the squares; and a table of how far a square of some size is bent."""
        width = min(np.diff(Box.ticks(self, symmetry)[axis][:2])[0] for axis in self._round)
        room = _room(self._round, self._layers, symmetry.cut(self.bounds))
        radii = self._with_layers(self._round, 0, room, width)[1:-1]
        first, last = radii[0], radii[-1]
        inner, outer = first / 2, 2 * last if room > 3 * last else room
        # No ring is wider than its radius, or its cells would be bent out of shape.
        doubling = np.exp(_filled(np.log([*radii, outer]), math.log(2)))
        new = doubling[np.abs(np.log(doubling[:, None] / [*radii, outer])).min(axis=1) > 0.1]
        sizes = _filled(np.union1d([0, inner, *radii, outer], new), width)
        return sizes, np.array([[inner, first, last, outer], [0, first, last, 0]])

    def _with_layers(
        self, axes: tuple[int, ...], low: float, high: float, width: float
    ) -> np.ndarray:
        """The ends, the steps between them, and the layers that are thin beside the cells."""
        own = {s.position: offsets for s, offsets in self._layers.items() if s.axes == axes}
        steps, layers = np.union1d([low, high], list(own)), []
        for start, end in itertools.pairwise(steps):
            room = min(end - start, width) / 2.5  # which leaves a cell between two layers
            layers += [start + offset for offset in own.get(start, ()) if 0 < offset < room]
            layers += [end + offset for offset in own.get(end, ()) if 0 < -offset < room]
        return np.union1d(steps, layers)


def _filled(ticks: np.ndarray, width: float) -> np.ndarray:
    """With each gap cut evenly into pieces no wider than this."""
    counts = np.ceil(np.diff(ticks) / width * (1 - 1e-9)).astype(int)
    gaps = zip(itertools.pairwise(ticks), counts, strict=True)
    return np.unique(np.concatenate([np.linspace(a, b, n + 1) for (a, b), n in gaps]))
