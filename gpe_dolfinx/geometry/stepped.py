"""A box whose first mesh has its faces on the steps of a potential.

Its cells are cut from bricks. For round steps, the squares about the origin are bent into circles.
For slanted ones the cells are cut in two.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .curved import MAP_DEGREE
from .domains import Box, Cells, brick_cells, straight_cells
from .reference import lagrange
from .symmetry import Symmetry

_THIN = 0.4  # of a cell: the thickest layer, which leaves room between two of them
_SNAP = 0.25  # of a brick's side: the furthest that a vertex moves


class Surface(NamedTuple):
    """Where one coordinate has this value, or where several have this length; or with a `normal`,
    where their product with that unit vector has it."""

    axes: tuple[int, ...]
    normal: tuple[float, ...]
    position: float

    @property
    def is_round(self) -> bool:
        return not self.normal

    @property
    def is_slanted(self) -> bool:
        return len(self.normal) > 1

    def distances(self, x: np.ndarray) -> np.ndarray:
        """With a sign, for points of shape (dim, ...)."""
        own = x[list(self.axes)]
        along = np.linalg.norm(own, axis=0) if self.is_round else np.tensordot(self.normal, own, 1)
        return along - self.position

    def beside(self, x: np.ndarray, distance: float) -> np.ndarray:
        """Points of shape (dim, n), moved along the normal until they have this distance."""
        moved, axes, now = x.copy(), list(self.axes), self.distances(x)
        normals = x[axes] / (now + self.position) if self.is_round else np.c_[list(self.normal)]
        moved[axes] += (distance - now) * normals
        return moved


def followable(surfaces: Collection[Surface], bounds: np.ndarray, may_cut: bool) -> list[Surface]:
    """The planes across an axis; and the round surfaces of one kind that cut neither these nor the
    walls, or else the slanted planes."""
    planes = [surface for surface in surfaces if len(surface.axes) == 1]
    fitting = [s for s in surfaces if s.is_round and s.position < _room(s.axes, planes, bounds)]
    slanted = [surface for surface in surfaces if surface.is_slanted and may_cut]
    return planes + ([s for s in fitting if s.axes == fitting[0].axes] or slanted)


def _room(axes: Sequence[int], surfaces: Collection[Surface], bounds: np.ndarray) -> float:
    """Half the side of the largest square about the origin that may be bent."""
    ends = bounds[list(axes)]
    if (ends.prod(axis=1) > 0).any():
        return 0.0
    planes = [s.position for s in surfaces if len(s.axes) == 1 and s.axes[0] in axes]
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
        return self._bent(cells, symmetry) if self._round else self._sliced(cells, symmetry)

    def _sliced(self, cells: Cells, symmetry: Symmetry) -> Cells:
        """Along the slanted planes. A vertex that is close to one moves onto it, or the cut would
        leave slivers; but it stays on the walls and the other steps."""
        widths, x = [ticks[1] - ticks[0] for ticks in super().ticks(symmetry)], cells.vertices
        planes = [
            surface._replace(position=surface.position + offset)
            for surface, offsets in self._layers.items()
            for offset in (0, *offsets)
            if surface.is_slanted and abs(offset) < _THIN * max(widths)
        ]
        room, moves, least = np.empty_like(x), np.zeros_like(x), np.full(len(x), _SNAP)
        for axis, ticks in enumerate(self.ticks(symmetry)):
            gaps = np.diff(ticks, prepend=ticks[0], append=ticks[-1])
            is_free = ~np.isin(ticks, self._with_layers((axis,), ticks[0], ticks[-1], widths[axis]))
            leeway = np.minimum(gaps[:-1], gaps[1:]) * is_free + 1e-100
            room[:, axis] = leeway[np.searchsorted(ticks, x[:, axis])]
        for plane in planes:
            for axis, slope in zip(plane.axes, plane.normal, strict=True):
                move = -plane.distances(x.T) / slope
                best = np.abs(move) < least * room[:, axis]
                least[best] = np.abs(move[best]) / room[best, axis]
                moves[best] = move[best, None] * np.eye(len(widths))[axis]
        cells = cells._replace(vertices=x + moves)
        for plane in planes:
            cells = _cut(cells, plane.distances(cells.vertices.T))
        return cells

    def _bent(self, cells: Cells, symmetry: Symmetry) -> Cells:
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
            room = _THIN * min(end - start, width)
            layers += [start + offset for offset in own.get(start, ()) if 0 < offset < room]
            layers += [end + offset for offset in own.get(end, ()) if 0 < -offset < room]
        return np.union1d(steps, layers)


def _filled(ticks: np.ndarray, width: float) -> np.ndarray:
    """With each gap cut evenly into pieces no wider than this."""
    counts = np.ceil(np.diff(ticks) / width * (1 - 1e-9)).astype(int)
    gaps = zip(itertools.pairwise(ticks), counts, strict=True)
    return np.unique(np.concatenate([np.linspace(a, b, n + 1) for (a, b), n in gaps]))


def _cut(cells: Cells, heights: np.ndarray) -> Cells:
    """Split each edge along which the vertices' heights pass 0. The longest go first, in every cell
    alike, so that neighbours agree."""
    vertices, simplices, _ = cells
    sides = np.sign(heights) * (np.abs(heights) > 1e-13 * np.abs(vertices).max())
    pairs = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))
    edges = np.sort(simplices[:, pairs]).reshape(-1, 2)
    a, b = np.unique(edges[sides[edges].prod(axis=1) < 0], axis=0).T
    if not len(a):
        return cells
    keys, first = (a << 32) + b, len(vertices)
    spans = vertices[b] - vertices[a]
    turns = np.argsort(np.argsort(-np.linalg.norm(spans, axis=1)))
    fractions = heights[a] / (heights[a] - heights[b])
    vertices = np.vstack([vertices, vertices[a] + fractions[:, None] * spans])
    sides = np.pad(sides, (0, len(a)))
    for _ in pairs:
        ends = np.sort(simplices[:, pairs])
        crossed = sides[ends].prod(axis=2) < 0
        rows = np.flatnonzero(crossed.any(axis=1))
        numbers = np.searchsorted(keys, ends[rows] @ [1 << 32, 1]) * crossed[rows]
        chosen = np.where(crossed[rows], turns[numbers], len(a)).argmin(axis=1)
        each, halves = np.arange(len(rows)), simplices[rows]
        simplices[rows, pairs[chosen, 0]] = first + numbers[each, chosen]
        halves[each, pairs[chosen, 1]] = first + numbers[each, chosen]
        simplices = np.vstack([simplices, halves])
    return straight_cells(vertices, simplices)
