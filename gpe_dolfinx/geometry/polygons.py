"""Polygons with holes, meshed by Delaunay refinement on GEOS's triangulator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from ..runtime.errors import InputError, as_list, whole_number
from .domains import (
    DEFAULT_CELLS,
    Cells,
    Domain,
    as_pairs,
    check_first_mesh_size,
    checked_bounds,
    straight_cells,
)
from .symmetry import Symmetry

_QUALITY_ROUNDS = 12
_RECOVERY_ROUNDS = 40
_WORST_RADIUS_TO_EDGE = 1.5  # angles of about 20 degrees and more


class Polygon(Domain):
    def __init__(self, vertices: Any, holes: Any = (), cells: int | None = None) -> None:
        self.rings = [_ring("the polygon", vertices)]
        self.rings += [
            _ring("a hole (holes is a list of polygons)", hole) for hole in as_list("holes", holes)
        ]
        self.cells = DEFAULT_CELLS[2] if cells is None else whole_number("cells", cells, 1)
        check_first_mesh_size(2 * float(self.cells) * self.cells)
        self.shape = shapely.Polygon(self.rings[0], self.rings[1:])
        if self.shape.convex_hull.area <= 1e-12 * self.shape.length**2:
            raise InputError("the domain is empty: the polygon has no area")
        if not self.shape.is_valid:
            raise InputError(
                "the polygon must not cross itself, and its holes must lie apart and inside it: "
                + shapely.is_valid_reason(self.shape)
            )
        self.bounds = checked_bounds(self.rings[0])
        self.mirrors = self._mirrors()

    def describe(self) -> dict[str, Any]:
        outline, *holes = (ring.tolist() for ring in self.rings)
        return {"polygon": outline, "holes": holes, "cells": self.cells}

    def _part(self, mirrors: Sequence[int]) -> Any:
        low, high = Symmetry(2, tuple(mirrors)).cut(self.bounds).T
        return self.shape.intersection(shapely.box(*low, *high))

    def _mirrors(self) -> tuple[int, ...]:
        signs = np.array([[-1, 1], [1, -1]])
        images = (shapely.transform(self.shape, sign.__mul__) for sign in signs)
        axes = tuple(axis for axis, image in enumerate(images) if image.equals(self.shape))
        parts = [self._part(chosen) for chosen in (axes, axes[:1], axes[1:])]
        return axes if all(part.geom_type == "Polygon" for part in parts) else ()

    def first_cells(self, symmetry: Symmetry) -> Cells:
        whole = self
        if symmetry.mirrors:
            part = self._part(symmetry.mirrors)
            holes = [np.array(hole.coords) for hole in part.interiors]
            whole = Polygon(np.array(part.exterior.coords), holes)
        return straight_cells(*whole._meshed(np.ptp(self.bounds, axis=1).max() / self.cells))

    def _meshed(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        shapely.prepare(self.shape)
        walls = np.concatenate([_segments(ring, width) for ring in self.rings])
        inner = self._lattice(width)
        finest = np.linalg.norm(walls[:, 1] - walls[:, 0], axis=1).min() / 2
        for attempt in range(_QUALITY_ROUNDS + _RECOVERY_ROUNDS):
            vertices, cells, to_split = self._delaunay(walls, inner)
            if not to_split.any():
                centres = _centres_of_slivers(vertices[cells], finest)
                if attempt >= _QUALITY_ROUNDS or not len(centres):
                    return vertices, cells
                # Ruppert's rule: a point that would crowd a wall splits the wall instead.
                crowding, crowded = _crowding(centres, walls)
                to_split[crowded] = True
                centres = np.delete(centres, crowding, axis=0)
                inner = np.concatenate([inner, centres[shapely.contains_xy(self.shape, centres)]])
            start, end = walls[to_split, 0], walls[to_split, 1]
            middle = (start + end) / 2
            halves = [np.stack(ends, axis=1) for ends in ((start, middle), (middle, end))]
            walls = np.concatenate([walls[~to_split], *halves])
            check_first_mesh_size(len(walls) + 2 * len(inner))
        raise InputError("the polygon has gaps or spikes too narrow to mesh; give a mesh file")

    def _lattice(self, width: float) -> np.ndarray:
        axes = [np.arange(low + width, high, width) for low, high in self.bounds]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        return points[shapely.contains_xy(self.shape.buffer(-0.55 * width), points)]

    def _delaunay(
        self, walls: np.ndarray, inner: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Vertices, the triangles inside the polygon, and which walls are not among their edges."""
        # A far frame keeps collinear points off the convex hull, where they would make slivers.
        reach = 2 * np.ptp(self.bounds, axis=1).max()
        frame = self.bounds.mean(axis=1) + reach * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        points = np.unique(_as_complex(np.concatenate([walls[:, 0], inner, frame])))
        vertices = np.column_stack([points.real, points.imag])
        triangles = shapely.delaunay_triangles(shapely.multipoints(vertices))
        corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
        corners = corners[shapely.contains_xy(self.shape, corners.mean(axis=1))]
        cells = np.searchsorted(points, _as_complex(corners))
        edges = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]]) @ [len(points), 1]
        wall_edges = np.sort(np.searchsorted(points, _as_complex(walls))) @ [len(points), 1]
        return vertices, cells, ~np.isin(wall_edges, edges)


def polygon(
    vertices: Sequence[Sequence[float]],
    holes: Sequence[Sequence[Sequence[float]]] = (),
    cells: int | None = None,
) -> Domain:
    """The inside of a polygon less its holes, first meshed with about `cells` cells across."""
    return Polygon(vertices, holes, cells)


def _ring(name: str, vertices: Any) -> np.ndarray:
    ring = as_pairs(name, vertices)
    if len(ring):  # drop repeated points, such as a closing one that differs by round-off
        gaps = np.abs(ring - np.roll(ring, -1, axis=0)).max(axis=1)
        ring = ring[gaps > 1e-12 * np.ptp(ring, axis=0).max()]
    if len(ring) < 3:
        raise InputError(f"{name} is empty: it needs three or more distinct vertices")
    return ring


def _segments(ring: np.ndarray, width: float) -> np.ndarray:
    points = np.concatenate(
        [
            np.linspace(a, b, max(1, round(np.hypot(*(b - a)) / width)), endpoint=False)
            for a, b in zip(ring, np.roll(ring, -1, axis=0), strict=True)
        ]
    )
    return np.stack([points, np.roll(points, -1, axis=0)], axis=1)


def _as_complex(points: np.ndarray) -> np.ndarray:
    return points[..., 0] + 1j * points[..., 1]


def _centres_of_slivers(corners: np.ndarray, finest: float) -> np.ndarray:
    """Circumcentres of the badly shaped triangles, thinned so that no two are close."""
    origin, a, b = _as_complex(corners).T
    a, b = a - origin, b - origin
    centres = a * b * (a - b).conj() / (a.conj() * b - a * b.conj())
    radii, shortest = np.abs(centres), np.abs([a, b, a - b]).min(axis=0)
    bad = (radii > _WORST_RADIUS_TO_EDGE * shortest) & (shortest > finest)
    centres, radii = (origin + centres)[bad], radii[bad]
    points = np.column_stack([centres.real, centres.imag])
    first, second = _within(points, points, radii)
    keep = np.ones(len(points), dtype=bool)
    for i, j in zip(first, second, strict=True):
        if i != j and keep[i]:
            keep[j] = False
    return points[keep]


def _crowding(points: np.ndarray, walls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and a wall whose diametral circle holds it."""
    radii = np.linalg.norm(walls[:, 1] - walls[:, 0], axis=1) / 2
    crowded, crowding = _within(points, walls.mean(axis=1), radii)
    return crowding, crowded


def _within(points: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Pairs of a disc and a point in it."""
    tree = shapely.STRtree(shapely.points(points))
    return tree.query(shapely.points(centres), predicate="dwithin", distance=radii)
