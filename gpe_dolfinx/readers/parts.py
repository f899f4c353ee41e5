"""A mesh as a file lists it: points, and blocks of cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.errors import InputError

Block = tuple[str, np.ndarray]  # a shape, and rows of node numbers that begin with the corners


class CellShape(NamedTuple):
    dim: int
    corners: int


SHAPES = {
    "vertex": CellShape(0, 1),
    "line": CellShape(1, 2),
    "triangle": CellShape(2, 3),
    "quad": CellShape(2, 4),
    "tetra": CellShape(3, 4),
    "pyramid": CellShape(3, 5),
    "wedge": CellShape(3, 6),
    "hexahedron": CellShape(3, 8),
}


class Part(NamedTuple):
    points: np.ndarray
    blocks: list[Block]


def unsupported(kind: str) -> InputError:
    return InputError(
        f"it has cells of {kind}, which cannot be split; save it with triangles, quadrilaterals, "
        "tetrahedra, pyramids, prisms or hexahedra"
    )


def polygons(rows: np.ndarray) -> Block:
    if rows.shape[1] not in (3, 4):
        raise unsupported(f"the type polygon, with {rows.shape[1]} corners")
    return "triangle" if rows.shape[1] == 3 else "quad", rows


def pieces_of_chains(rows: np.ndarray, nodes: int) -> np.ndarray:
    """The lines of polylines, or the triangles of strips. A strip turns by repeating a node."""
    pieces = np.lib.stride_tricks.sliding_window_view(rows, nodes, axis=1).reshape(-1, nodes)
    return pieces[np.diff(np.sort(pieces)).all(axis=1)]


def from_meshio(mesh: Any) -> Part:
    blocks = []
    for block in filter(len, mesh.cells):
        shape = block.type.rstrip("0123456789")
        if shape not in (*SHAPES, "polygon"):
            raise unsupported(f"the type {block.type}")
        blocks.append(polygons(block.data) if shape == "polygon" else (shape, block.data))
    return Part(mesh.points, blocks)


def merged(parts: Sequence[Part]) -> Part:
    """With three coordinates, and one block for each shape and order."""
    kinds: dict[tuple[str, int], list[np.ndarray]] = {}
    points, first = np.zeros((sum(len(part.points) for part in parts), 3)), 0
    for part in parts:
        for shape, rows in (block for block in part.blocks if len(block[1])):
            if rows.min() < 0 or rows.max() >= len(part.points):
                raise InputError("a cell refers to a node that does not exist")
            if rows.shape[1] < SHAPES[shape].corners:
                raise InputError(f"a {shape} cell has only {rows.shape[1]} nodes")
            kinds.setdefault((shape, rows.shape[1]), []).append(rows.astype(np.int64) + first)
        if count := len(part.points):
            own = np.reshape(part.points, (count, -1))[:, :3]
            points[first : first + count, : own.shape[1]] = own
        first += count
    return Part(points, [(shape, np.concatenate(rows)) for (shape, _), rows in kinds.items()])
