"""Domains. Each knows its bounds and gives a first mesh as arrays."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..expressions.parser import AXES
from ..runtime.errors import InputError, as_list, check_names, finite_number, whole_number
from .boundary import Boundary, Cells, Period
from .symmetry import Symmetry

MAX_FIRST_CELLS = 2_000_000
FARTHEST = 2.0**20  # from the origin, that free space is searched
DEFAULT_CELLS = {1: 16, 2: 8, 3: 4}
_FEWEST_IN_A_PERIOD = 4  # cells, so that no patch meets itself

Axes = bool | str | Sequence[str]


def straight_cells(vertices: np.ndarray, simplices: np.ndarray) -> Cells:
    return Cells(vertices, simplices, np.empty((len(simplices), 0, vertices.shape[1])))


def reflected(cells: Cells, axis: int, on_plane: np.ndarray) -> Cells:
    """The cells, followed by their mirror images. `on_plane` flags each cell's vertices.

    Vertex i becomes 2i and its image 2i + 1, so ranks can do this each for their share.
    """
    sign = np.where(np.arange(cells.vertices.shape[1]) == axis, -1, 1)
    vertices = np.stack([cells.vertices, sign * cells.vertices + 0.0], axis=1).reshape(
        -1, len(sign)
    )
    simplices = np.concatenate([2 * cells.simplices, 2 * cells.simplices + ~on_plane])
    return Cells(vertices, simplices, np.concatenate([cells.maps, sign * cells.maps]))


class Domain(ABC):
    """Attributes:
    mirrors: The axes in which it is symmetric, and can be cut in half.
    is_round: Whether it is symmetric about the z axis.
    warnings: What a run's record should say about it.
    """

    bounds: np.ndarray  # (dim, 2)
    boundary = Boundary()
    mirrors: tuple[int, ...] = ()
    is_round = is_convex = False
    connected = True
    warnings: Sequence[str] = ()

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @property
    def periodic(self) -> tuple[int, ...]:
        return self.boundary.periodic

    @property
    def neumann(self) -> tuple[int, ...]:
        return self.boundary.reflecting

    @property
    def typical_bounds(self) -> np.ndarray:
        """A box in which to take samples of a function."""
        return self.bounds

    @abstractmethod
    def first_cells(self, symmetry: Symmetry) -> Cells:
        """The first mesh of the part that `symmetry` leaves."""

    def triangulate(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and straight cells of the whole domain's first mesh."""
        return self.first_cells(Symmetry(self.dim))[:2]

    def wall_error(self, symmetry: Symmetry) -> float:
        """About how far the mesh's wall strays from the true one."""
        return 0.0

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The domain as a problem file states it."""

    def identity(self) -> Any:
        """JSON data that is equal for equal domains, whatever their first meshes."""
        return {key: value for key, value in self.describe().items() if key != "cells"}


def check_first_mesh_size(count: float) -> None:
    if count > MAX_FIRST_CELLS:
        raise InputError(
            f"the first mesh would have about {count:.3g} cells, over the limit of "
            f"{MAX_FIRST_CELLS:,}; start coarser, since the solver refines where it is needed"
        )


def checked_bounds(vertices: np.ndarray) -> np.ndarray:
    """The bounding box of the rows of `vertices`, if double precision can work in it."""
    bounds = np.stack([vertices.min(axis=0), vertices.max(axis=0)], axis=1)
    sides, reach = bounds[:, 1] - bounds[:, 0], np.abs(bounds).max(axis=1)
    if reach.max() > 1e30 or (sides < np.maximum(1e-30, 1e-9 * reach)).any():
        raise InputError(
            f"the domain, with bounds {bounds.tolist()}, is empty or too small, large or far from "
            "the origin for double precision"
        )
    return bounds


def as_pairs(name: str, value: Any) -> np.ndarray:
    pairs = [
        as_list(f"each entry of {name}", entry, ", as in [[0, 1], [2, 3]]")
        for entry in as_list(name, value)
    ]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"each entry of {name} must be a pair of numbers")
    numbers = [finite_number(f"a coordinate of {name}", c) for pair in pairs for c in pair]
    return np.reshape(numbers, (-1, 2))


def _chosen_axes(name: str, value: Any, dim: int) -> tuple[int, ...]:
    if isinstance(value, bool):
        return tuple(range(dim * value))
    names = [value] if isinstance(value, str) else as_list(name, value, ', as in ["x"], or true')
    check_names(f"axis in {name}", names, AXES[:dim])
    return tuple(axis for axis in range(dim) if AXES[axis] in names)


def default_cells(sides: np.ndarray) -> list[int]:
    """Counts that make a box's cells close to cubes, since refinement keeps their shape."""
    width = min(math.prod(sides) ** (1 / len(sides)) / DEFAULT_CELLS[len(sides)], sides.min() / 2)
    most = 2048 if len(sides) == 2 else 32
    return [min(2 * round(side / width / 2), most) for side in sides]


def brick_cells(ticks: Sequence[np.ndarray], outwards: Sequence[int] = ()) -> Cells:
    """Kuhn's simplices: one for each path along edges to the opposite corner of a brick. Along the
    axes in `outwards` the paths lead away from 0."""
    dim, shape = len(ticks), tuple(map(len, ticks))
    vertices = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, dim)
    origins = np.arange(len(vertices)).reshape(shape)[(slice(-1),) * dim].ravel()
    backwards = (vertices[origins] < 0) & np.isin(range(dim), outwards)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(dim)])
    moves = np.where(backwards, -strides, strides)[:, list(itertools.permutations(range(dim)))]
    paths = np.cumsum(np.pad(moves, [(0, 0), (0, 0), (1, 0)]), axis=2)
    simplices = (origins + backwards @ strides)[:, None, None] + paths
    return straight_cells(vertices, simplices.reshape(-1, dim + 1))


class Box(Domain):
    is_convex = True

    def __init__(
        self,
        intervals: Any,
        cells: int | Sequence[int] | None = None,
        periodic: Axes = (),
        neumann: Axes = (),
    ) -> None:
        ends = as_pairs("the box", intervals)
        if not 1 <= len(ends) <= 3:
            raise InputError(f"a box has one to three intervals, not {len(ends)}")
        for low, high in ends:
            if low >= high:
                raise InputError(f"the domain is empty: the interval ({low:g}, {high:g}) must rise")
        self.bounds = checked_bounds(ends.T)
        repeating = _chosen_axes("periodic", periodic, self.dim)
        periods = tuple(Period(axis, *self.bounds[axis].tolist()) for axis in repeating)
        self.boundary = Boundary(periods, _chosen_axes("neumann", neumann, self.dim))
        for axis in set(repeating) & set(self.neumann):
            raise InputError(f"the axis {AXES[axis]} cannot be both periodic and neumann")
        centred = np.flatnonzero(self.bounds.sum(axis=1) == 0).tolist()
        self.mirrors = tuple(axis for axis in centred if axis not in repeating)
        self.has_default_cells = cells is None
        counts: Any = default_cells(np.ptp(self.bounds, axis=1)) if cells is None else cells
        counts = [counts] * self.dim if np.isscalar(counts) else as_list("cells", counts)
        if len(counts) != self.dim:
            raise InputError(f"cells must be one number or {self.dim}, not {len(counts)}")
        self.cells = [whole_number("cells", count, 1) for count in counts]
        for axis in repeating:
            self.cells[axis] = max(self.cells[axis], _FEWEST_IN_A_PERIOD)
        check_first_mesh_size(math.prod(map(float, self.cells)) * math.factorial(self.dim))

    def ticks(self, symmetry: Symmetry) -> list[np.ndarray]:
        """For each of the mesh's axes, the planes that cut it into bricks."""
        counts = [self.cells[axis] for axis in symmetry.axes]
        counts = [(n + 1) // 2 if k in symmetry.planes else n for k, n in enumerate(counts)]
        sides = zip(symmetry.cut(self.bounds), counts, strict=True)
        return [np.linspace(low, high, count + 1) for (low, high), count in sides]

    def first_cells(self, symmetry: Symmetry) -> Cells:
        return brick_cells(self.ticks(symmetry))

    def describe(self) -> dict[str, Any]:
        return {"box": self.bounds.tolist(), "cells": self.cells} | face_names(self)


def face_names(domain: Domain) -> dict[str, list[str]]:
    """The keywords that give a box this domain's periods and reflecting walls."""
    kinds = {"periodic": domain.periodic, "neumann": domain.neumann}
    return {kind: [AXES[axis] for axis in axes] for kind, axes in kinds.items() if axes}


def box(
    *intervals: Sequence[float],
    cells: int | Sequence[int] | None = None,
    periodic: Axes = (),
    neumann: Axes = (),
) -> Domain:
    """The product of one to three intervals, first cut into `cells` pieces per side.

    Along the axes named in `periodic` the state repeats, and across those in `neumann` the walls
    reflect it; True names all. On the other walls it is zero.
    """
    if (
        len(intervals) == 1
        and isinstance(intervals[0], list | tuple)
        and isinstance(next(iter(intervals[0]), 0), list | tuple)
    ):
        raise InputError("give each interval as an argument of its own: box((-6, 6), (-6, 6))")
    return Box(intervals, cells, periodic, neumann)


class FreeSpace(Domain):
    """The solver meshes a box in it, which it fits to the cloud."""

    is_convex = True

    def __init__(self, dim: Any) -> None:
        if (dim := whole_number("the dimension of free space", dim, 1)) > 3:
            raise InputError(f"free space has 1 to 3 dimensions, not {dim}")
        self.bounds = np.tile([-FARTHEST, FARTHEST], (dim, 1))
        self.mirrors, self.is_round = tuple(range(dim)), dim > 1

    @property
    def typical_bounds(self) -> np.ndarray:
        return 8 * np.sign(self.bounds)

    def first_cells(self, symmetry: Symmetry) -> Cells:
        return Box(self.typical_bounds).first_cells(symmetry)

    def describe(self) -> dict[str, Any]:
        return {"free": self.dim}


def free_space(dim: int) -> Domain:
    """All of space, in one to three dimensions."""
    return FreeSpace(dim)
