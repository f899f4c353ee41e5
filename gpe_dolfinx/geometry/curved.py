"""Round domains. Each is a straight mesh, with a polynomial map on every cell."""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ..runtime.errors import InputError, as_list, brief, positive_number
from .domains import Box, Cells, Domain, checked_bounds, reflected
from .reference import lagrange
from .search import lattice
from .symmetry import Symmetry

MAP_DEGREE = 8
_RINGS = {2: 4, 3: 3}  # of cells in a ball; with these the wall is off by 10⁻¹⁴, or 10⁻¹⁰ in 3D
# The maps draw the rings towards the wall, where the gas has a thin layer. Refinement sees only the
# straight mesh, so the cells there stay flat.
_CROWDING = {2: 0.0, 3: 0.75}
_WIDEST_RING = 1.5  # of an annulus, as a ratio of radii
_MOST_SECTORS = 64  # in a quarter of an annulus
_MOST_LAYERS = 32  # in half of a cylinder


class _Curved(Domain):
    """Symmetric in every axis. Subclasses mesh the part in which all coordinates are positive."""

    def __init__(self, half_widths: Sequence[float]) -> None:
        self.bounds = checked_bounds(np.outer([-1, 1], half_widths))
        self.mirrors = tuple(range(len(half_widths)))
        self.is_round = half_widths[0] == half_widths[1]

    def first_cells(self, symmetry: Symmetry) -> Cells:
        cells = self._section(symmetry) if symmetry.axial else self._orthant(self.dim)
        for axis in set(range(len(symmetry.axes))) - set(symmetry.planes):
            cells = reflected(cells, axis, cells.vertices[cells.simplices, axis] == 0)
        return cells

    def _orthant(self, dim: int) -> Cells:
        raise NotImplementedError

    def _section(self, symmetry: Symmetry) -> Cells:
        """The part of the half-plane θ = 0 with z ≥ 0."""
        return Box(self.bounds).first_cells(Symmetry(self.dim, (2,)[: self.dim - 2], axial=True))

    def wall_error(self, symmetry: Symmetry) -> float:
        dim = len(symmetry.axes)
        curved_dim = dim - 1 if isinstance(self, Cylinder) else dim
        return _misfit(dim) * self.bounds.max() if curved_dim > 1 else 0.0


class Ball(_Curved):
    """A disc, an ellipse, a ball or an ellipsoid."""

    is_convex = True

    def __init__(self, dim: int, radius: Any) -> None:
        self._name = "disc" if dim == 2 else "ball"
        axes = [radius] * dim if np.isscalar(radius) else as_list(self._name, radius)
        if len(axes) != dim:
            raise InputError(
                f"a {self._name} takes a radius or {dim} semi-axes, not {brief(radius)}"
            )
        self.semi_axes = [positive_number(f"the radius of the {self._name}", a) for a in axes]
        super().__init__(self.semi_axes)

    def describe(self) -> dict[str, Any]:
        return {self._name: self.semi_axes}

    def _orthant(self, dim: int) -> Cells:
        vertices, simplices, maps = _unit_orthant(dim)
        return Cells(vertices * self.semi_axes[-dim:], simplices, maps * self.semi_axes[-dim:])

    def _section(self, symmetry: Symmetry) -> Cells:
        return self._orthant(2) if self.dim == 3 else super()._section(symmetry)


class Annulus(_Curved):
    def __init__(self, inner: Any, outer: Any) -> None:
        self.radii = [positive_number("each radius of the annulus", r) for r in (inner, outer)]
        if not 1e-6 < inner / outer < 1 - 1e-6:
            raise InputError(
                "an annulus takes its inner radius and then a larger outer one, with both the hole "
                f"and the ring over a millionth of the whole; not {inner:g} and {outer:g}"
            )
        super().__init__([self.radii[1]] * 2)

    def describe(self) -> dict[str, Any]:
        return {"annulus": self.radii}

    def _orthant(self, dim: int) -> Cells:
        inner, outer = self.radii
        rings = math.ceil(math.log(outer / inner) / math.log(_WIDEST_RING))
        sectors = int(np.clip(round(inner / (outer - inner)), _RINGS[2], _MOST_SECTORS))
        steps, simplices = Box([(0, rings), (0, 1)], [rings, sectors]).triangulate()
        polar = np.column_stack([inner * (outer / inner) ** (steps[:, 0] / rings), steps[:, 1]])

        def placed(p: np.ndarray) -> np.ndarray:  # by sines alone, which are exactly 0 on the axes
            return p[..., :1] * np.sin(np.pi / 2 * np.stack([1 - p[..., 1], p[..., 1]], axis=-1))

        nodes = lagrange(2, MAP_DEGREE).nodes
        return Cells(placed(polar), simplices, placed(nodes @ polar[simplices]))

    def _section(self, symmetry: Symmetry) -> Cells:
        return Box([self.radii]).first_cells(Symmetry(1))


class Cylinder(_Curved):
    is_convex = True

    def __init__(self, radius: Any, length: Any) -> None:
        self.radius = positive_number("the radius of the cylinder", radius)
        self.length = positive_number("the length of the cylinder", length)
        super().__init__([self.radius, self.radius, self.length / 2])

    def describe(self) -> dict[str, Any]:
        return {"cylinder": [self.radius, self.length]}

    def _orthant(self, dim: int) -> Cells:
        points, triangles, on_wall = _rings(2, _RINGS[3])
        layers = int(np.clip(round(self.length / self.radius), 1, _MOST_LAYERS))
        heights = np.repeat(np.linspace(0, 1, layers + 1), len(points))
        vertices = np.column_stack([np.tile(points, (layers + 1, 1)), heights])
        # Prisms whose vertices ascend are cut alike on the faces that they share.
        prisms = np.hstack([np.sort(triangles), np.sort(triangles) + len(points)])
        layer = np.concatenate([prisms[:, k : k + 4] for k in range(3)])
        simplices = np.concatenate([layer + k * len(points) for k in range(layers)])
        maps = _bent(vertices[simplices], np.tile(on_wall, layers + 1)[simplices], round_axes=2)
        return Cells(vertices * self.bounds[:, 1], simplices, maps * self.bounds[:, 1])


def disc(radius: float | Sequence[float]) -> Domain:
    """A disc about the origin, or an ellipse with these two semi-axes."""
    return Ball(2, radius)


def ball(radius: float | Sequence[float]) -> Domain:
    """A ball about the origin, or an ellipsoid with these three semi-axes."""
    return Ball(3, radius)


def annulus(inner: float, outer: float) -> Domain:
    """The ring between two circles about the origin."""
    return Annulus(inner, outer)


def cylinder(radius: float, length: float) -> Domain:
    """A cylinder along z, with the origin in its middle."""
    return Cylinder(radius, length)


def _rings(dim: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vertices and simplices in the unit ball's first orthant, and flags on those on the wall."""
    steps, simplices = Box([(0, count)] * dim, count).triangulate()
    whole = -np.diff(steps.round(), append=0)  # one of Kuhn's simplices becomes the orthant's
    used, simplices = np.unique(
        simplices[(whole >= 0).all(axis=1)[simplices].all(axis=1)], return_inverse=True
    )
    ring = whole[used].sum(axis=1, keepdims=True)
    directions = np.sin(np.pi / 2 * whole[used] / np.maximum(ring, 1)) + 0.0
    lengths = np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 0.5)
    return ring / count * directions / lengths, simplices.reshape(-1, dim + 1), ring[:, 0] == count


def _unit_orthant(dim: int) -> Cells:
    vertices, simplices, on_wall = _rings(dim, _RINGS[dim])
    depths = 1 - np.linalg.norm(vertices, axis=1, keepdims=True)
    corners = (vertices * (1 + _CROWDING[dim] * depths * ~on_wall[:, None]))[simplices]
    return Cells(vertices, simplices, _bent(corners, on_wall[simplices], dim))


def _bent(corners: np.ndarray, on_wall: np.ndarray, round_axes: int) -> np.ndarray:
    """The cells' maps, for a wall on which the first `round_axes` coordinates have length 1.

    Each edge and face on the wall adds a smooth bulge that vanishes on the other edges and faces.
    """
    nodes, vertices = lagrange(corners.shape[2], MAP_DEGREE).nodes, range(corners.shape[1])
    maps = nodes @ corners

    def bulge(cells: np.ndarray, part: list[int], places: np.ndarray) -> np.ndarray:
        product = places[:, part].prod(axis=1)
        felt = product > 1e-13
        on_part = np.zeros((felt.sum(), len(vertices)))
        on_part[:, part] = places[felt][:, part]
        on_part[:, part] += (1 - on_part.sum(axis=1, keepdims=True)) / len(part)
        ends, result = cells[:, part, :round_axes], np.zeros((len(cells), len(places), round_axes))
        flat = on_part[:, part] @ ends
        if len(part) == 2:  # at an even pace along the arc, which polynomials follow best
            turn = (
                2
                / np.pi
                * np.arcsin(np.linalg.norm(ends[:, :1] - ends[:, 1:], axis=2) / 2)[..., None]
            )
            wall = on_part[:, part] * np.sinc(turn * on_part[:, part]) / np.sinc(turn) @ ends
        else:
            flat += sum(
                bulge(cells, list(edge), on_part) for edge in itertools.combinations(part, 2)
            )
            wall = flat / np.linalg.norm(flat, axis=2, keepdims=True)
        result[:, felt] = (wall - flat) * (product[felt] / on_part[:, part].prod(axis=1))[:, None]
        return result

    for size in range(2, len(vertices)):
        for part in map(list, itertools.combinations(vertices, size)):
            cells = on_wall[:, part].all(axis=1)
            maps[cells, :, :round_axes] += bulge(corners[cells], part, nodes)
    return maps


@cache
def _misfit(dim: int) -> float:
    """How far the mapped wall of the unit ball strays from the sphere. The others stray less."""
    vertices, simplices, maps = _unit_orthant(dim)
    places = lattice(dim, 2 * MAP_DEGREE + 1)
    off_wall = np.linalg.norm(vertices[simplices], axis=2) < 1 - 1e-9
    radii = np.linalg.norm(lagrange(dim, MAP_DEGREE).at(places) @ maps, axis=2)
    return float(np.abs(radii - 1)[off_wall @ places.T == 0].mean())
