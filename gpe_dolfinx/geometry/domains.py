"""Domains. Each knows its bounds and gives a first mesh as arrays."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.errors import InputError, as_list, finite_number, whole_number

MAX_FIRST_CELLS = 2_000_000
DEFAULT_CELLS = {1: 16, 2: 8, 3: 4}


class Domain(ABC):
    bounds: np.ndarray  # (dim, 2)

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @abstractmethod
    def triangulate(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and cells of the first mesh."""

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


class Box(Domain):
    def __init__(self, intervals: Any, cells: int | Sequence[int] | None = None) -> None:
        ends = as_pairs("the box", intervals)
        if not 1 <= len(ends) <= 3:
            raise InputError(f"a box has one to three intervals, not {len(ends)}")
        for low, high in ends:
            if low >= high:
                raise InputError(f"the domain is empty: the interval ({low:g}, {high:g}) must rise")
        self.bounds = checked_bounds(ends.T)
        counts: Any = self._default_cells() if cells is None else cells
        counts = [counts] * self.dim if np.isscalar(counts) else as_list("cells", counts)
        if len(counts) != self.dim:
            raise InputError(f"cells must be one number or {self.dim}, not {len(counts)}")
        self.cells = [whole_number("cells", count, 1) for count in counts]
        check_first_mesh_size(math.prod(map(float, self.cells)) * math.factorial(self.dim))

    def _default_cells(self) -> list[int]:
        """Cells that are close to cubes, since refinement keeps their shape."""
        sides = self.bounds[:, 1] - self.bounds[:, 0]
        width = min(math.prod(sides) ** (1 / self.dim) / DEFAULT_CELLS[self.dim], sides.min() / 2)
        most = 2048 if self.dim == 2 else 32
        return [min(2 * round(side / width / 2), most) for side in sides]

    def triangulate(self) -> tuple[np.ndarray, np.ndarray]:
        axes = [np.linspace(a, b, n + 1) for (a, b), n in zip(self.bounds, self.cells, strict=True)]
        vertices = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        numbers = np.arange(vertices.size // self.dim).reshape(vertices.shape[:-1])
        origins = numbers[(slice(-1),) * self.dim].ravel()
        # Kuhn's simplices: one for each path along edges to the opposite corner of a brick.
        strides = [stride // numbers.itemsize for stride in numbers.strides]
        paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
        cells = origins[:, None, None] + paths
        return vertices.reshape(-1, self.dim), cells.reshape(-1, self.dim + 1)

    def describe(self) -> dict[str, Any]:
        return {"box": self.bounds.tolist(), "cells": self.cells}


def box(*intervals: Sequence[float], cells: int | Sequence[int] | None = None) -> Domain:
    """The product of one to three intervals, first cut into `cells` pieces per side."""
    if (
        len(intervals) == 1
        and isinstance(intervals[0], list | tuple)
        and isinstance(next(iter(intervals[0]), 0), list | tuple)
    ):
        raise InputError("give each interval as an argument of its own: box((-6, 6), (-6, 6))")
    return Box(intervals, cells)
