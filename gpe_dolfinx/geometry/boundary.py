"""What holds on each face of a mesh: a wall, a reflecting wall, a mirror or a period.

DOLFINx has no periodic meshes, but refinement needs only the topology and the edges' lengths. So
a periodic mesh is a torus whose coordinates are folded at the middle of each period. Every cell is
then a mirror image of its true self, to which its map leads.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .symmetry import Symmetry


class Cells(NamedTuple):
    """A mesh as arrays."""

    vertices: np.ndarray
    simplices: np.ndarray
    maps: np.ndarray  # (cell, node, dim): their Lagrange nodes; none if all are where they seem


class Face(IntEnum):
    INNER = 0  # another cell lies beyond it, perhaps across a period
    WALL = 1  # u = 0
    REFLECTING = 2  # u is free, so that no current crosses it
    MIRROR = 3  # a plane or axis of symmetry, on which u is free
    NODE = 4  # one on which u = 0


class Period(NamedTuple):
    axis: int
    start: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.start

    def is_late(self, x: np.ndarray) -> np.ndarray:
        """Flag the points, with the coordinates last, that lie in its second half."""
        return 2 * x[..., self.axis] > self.start + self.end


@dataclass(frozen=True)
class Boundary:
    """Every face that is not named here, and is no plane of symmetry, is a wall.

    Attributes:
        reflecting: The axes across which both walls reflect.
    """

    periods: tuple[Period, ...] = ()
    reflecting: tuple[int, ...] = ()

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Boundary":
        return cls(tuple(Period(*p) for p in fields["periods"]), tuple(fields["reflecting"]))

    @property
    def periodic(self) -> tuple[int, ...]:
        return tuple(period.axis for period in self.periods)

    def faces(self, symmetry: Symmetry, corners: np.ndarray) -> np.ndarray:
        """The `Face` of each outer facet, from its corners of shape (facet, vertex, dim)."""
        faces, across = np.full(len(corners), Face.WALL), (corners == corners[:, :1]).all(axis=1)
        faces[across[:, list(self.reflecting)].any(axis=1)] = Face.REFLECTING
        for axis, is_free in symmetry.planes.items():
            on_plane = across[:, axis] & (corners[:, 0, axis] == 0)
            faces[on_plane] = Face.MIRROR if is_free else Face.NODE
        return faces

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Rows of points, moved into the cell by whole periods."""
        points = points.copy()
        for axis, start, end in self.periods:
            points[:, axis] = start + (points[:, axis] - start) % (end - start)
        return points

    def shortest(self, offsets: np.ndarray) -> np.ndarray:
        """Rows of differences between points, each made as short as whole periods can make it."""
        offsets = offsets.copy()
        for axis, start, end in self.periods:
            offsets[:, axis] -= (end - start) * np.rint(offsets[:, axis] / (end - start))
        return offsets

    def closed(self, cells: Cells) -> Cells:
        """A box's cells, cut from bricks, with the two ends of each period joined."""
        if not self.periods:
            return cells
        vertices, simplices, maps = cells
        joined = vertices.copy()
        for axis, start, end in self.periods:
            joined[joined[:, axis] == end, axis] = start
        _, kept, numbers = np.unique(joined, axis=0, return_index=True, return_inverse=True)
        folded = vertices[kept]
        for axis, start, end in self.periods:
            x = folded[:, axis]
            crease = x[np.abs(2 * x - start - end).argmin()]
            folded[:, axis] = np.interp(x, [start, crease, end], [0, (end - start) / 2, 0])
        maps = maps if maps.shape[1] else vertices[simplices]
        return Cells(folded, numbers.ravel()[simplices], maps)

    def cut_open(self, cells: Cells, corners: np.ndarray) -> Cells:
        """The cells, whose folded `corners` these are, with two vertices for each one on a seam.

        Vertex i becomes 2i and 2i + 1, so ranks can do this each for their share.
        """
        vertices, simplices, maps = cells
        for period in self.periods:
            at_end = (corners[..., period.axis] == 0) & period.is_late(maps[:, : corners.shape[1]])
            vertices, simplices = np.repeat(vertices, 2, axis=0), 2 * simplices + at_end
        return Cells(vertices, simplices, maps)


def all_reflecting(dim: int) -> Boundary:
    """For a function that may come from any box, and is to keep its values on the faces."""
    return Boundary(reflecting=tuple(range(dim)))
