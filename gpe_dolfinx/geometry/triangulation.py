"""A domain given by its cells, as in a mesh file."""

import hashlib
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from .domains import Domain, check_first_mesh_size, checked_bounds
from .reference import lagrange
from .seams import Walls, coinciding, components, place
from .simplices import degenerate_cells
from .splitting import split

logger = logging.getLogger(__name__)


class Triangulation(Domain):
    """The union of given cells, split into simplices, and tidied of repeated cells and of repeated
    or unused vertices.

    Args:
        blocks: For each shape of cell, rows of its corners' numbers.
        join: Whether nodes at one place become one. None joins them too, but warns of a slit.
        nodes: For one block of simplices of higher order, what `curved_nodes` describes.

    Attributes:
        curved_nodes: None if all cells are straight. Otherwise their nodes' places, with the shape
            (cell, node, dim), in the order of `lagrange(dim, order).lattice`.
        connected: Whether every cell can be reached from every other across facets.
        inner_wall: A point at which a wall has cells on both sides, as `join=False` allows.
        warnings: What may make this another domain than the one that was meant.
    """

    def __init__(
        self,
        points: np.ndarray,
        blocks: Sequence[np.ndarray],
        dim: int,
        source: str,
        join: bool | None = None,
        nodes: np.ndarray | None = None,
    ) -> None:
        check_first_mesh_size(sum(map(len, blocks)))
        self.source = source
        self.warnings: list[str] = []
        vertices, blocks = _used(points, blocks, dim)
        if join is not False:
            vertices, blocks = self._joined(vertices, blocks, expected=bool(join))
        order = np.lexsort(vertices.T[::-1])
        self.vertices, numbers, simplices = vertices[order], np.argsort(order), []
        for block in blocks:
            self.vertices, cells = split(self.vertices, numbers[block])
            simplices.append(cells)
        cells = np.concatenate(simplices)
        check_first_mesh_size(len(cells))
        self.cells, kept = np.unique(np.sort(cells), axis=0, return_index=True)
        corners = self.vertices[self.cells]
        if (flat := degenerate_cells(corners)).any():
            raise InputError(
                f"{flat.sum()} cell(s) are degenerate, such as {corners[flat][0].tolist()}"
            )
        self.bounds = checked_bounds(self.vertices)
        self.curved_nodes = None
        if nodes is not None:
            self.curved_nodes = _if_curved(nodes[kept, :, :dim], np.argsort(cells[kept]), corners)
        self._check_walls(join)

    def _joined(
        self, vertices: np.ndarray, blocks: list[np.ndarray], expected: bool
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        first = coinciding(vertices, blocks)
        if not len(doubles := np.flatnonzero(first != np.arange(len(first)))):
            return vertices, blocks
        edges = [block[:, [0, k]] for block in blocks for k in range(1, block.shape[1])]
        parts = components(len(vertices), np.concatenate(edges))
        slit = doubles[parts[doubles] == parts[first[doubles]]]
        if len(slit) and not expected:
            self.warnings.append(
                f"{self.source} has doubled nodes in one part, as at {place(vertices[slit[0]])}, "
                "and they were joined. If they form a slit, keep it with join = false under "
                "[domain]; join = true confirms the joining"
            )
        elif not expected:
            logger.warning(
                "%s: joined %d node(s) to others at the same place, as at %s; join = false under "
                "[domain] would keep a wall there",
                *(self.source, len(doubles), place(vertices[doubles[0]])),
            )
        kept, numbers = np.unique(first, return_inverse=True)
        return vertices[kept], [numbers[block] for block in blocks]

    def _check_walls(self, join: bool | None) -> None:
        walls = Walls(self.vertices, self.cells)
        self.inner_wall = walls.contact()
        if join is not False and self.inner_wall is not None:
            raise InputError(
                f"parts touch near {place(self.inner_wall)}, but their nodes do not match, which "
                "would make a wall there. Mesh them as one (in Gmsh: BooleanFragments or "
                "Coherence); or, if the wall is meant, give join = false under [domain]"
            )
        if join is not False and (gap := walls.narrow_gap()) is not None:
            self.warnings.append(
                f"{self.source} has a very narrow gap near {place(gap)}, which is a wall. If the "
                "parts should meet there, mesh them as one; join = false confirms the wall"
            )
        self.connected = not walls.pieces.any()
        if not self.connected:
            smallest = self.cells[walls.pieces == np.bincount(walls.pieces).argmin()]
            self.warnings.append(
                f"{self.source} is in {walls.pieces.max() + 1} separate pieces, with walls between "
                f"them; one lies at {place(self.vertices[smallest[0]].mean(axis=0))}"
            )

    def triangulate(self) -> tuple[np.ndarray, np.ndarray]:
        return self.vertices, self.cells

    def describe(self) -> dict[str, Any]:
        return {"mesh": self.source} | ({} if self.inner_wall is None else {"join": False})

    def identity(self) -> Any:
        data = (self.vertices + 0.0).tobytes() + self.cells.astype("<i8").tobytes()
        return {"mesh": hashlib.sha256(data).hexdigest()}


def _used(
    points: np.ndarray, blocks: Sequence[np.ndarray], dim: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The vertices that the cells use, in `dim` coordinates, and the cells in terms of those."""
    used = np.unique(np.concatenate([block.ravel() for block in blocks]))
    vertices = points[used].astype(float)
    if not np.isfinite(vertices).all():
        raise InputError("some coordinates are NaN or infinite")
    extent = np.ptp(vertices, axis=0)
    if vertices.shape[1] < dim or (extent[dim:] > 1e-10 * extent.max()).any():
        raise InputError(
            f"its {dim}D cells must be flat and lie along the first {dim} coordinate(s); if they "
            "are a boundary, mesh the inside too (and in Gmsh give it a physical group)"
        )
    return vertices[:, :dim], [np.searchsorted(used, block) for block in blocks]


def _if_curved(nodes: np.ndarray, turns: np.ndarray, corners: np.ndarray) -> np.ndarray | None:
    """The nodes of cells whose vertices were put in the order `turns`; None if none is bent."""
    dim, order = corners.shape[2], 2
    while lagrange(dim, order).size < nodes.shape[1]:
        order += 1
    lattice, code = lagrange(dim, order).lattice, (order + 1) ** np.arange(dim + 1)
    sorter = np.argsort(lattice @ code)
    old = sorter[np.searchsorted(lattice @ code, code[turns] @ lattice.T, sorter=sorter)]
    nodes = np.take_along_axis(nodes.astype(float), old[:, :, None], axis=1)
    if not np.isfinite(nodes).all():
        raise InputError("some coordinates are NaN or infinite")
    nodes[:, : dim + 1] = corners  # which joining may have moved by round-off
    bulge = np.abs(nodes - lattice / order @ corners).max()
    return nodes if bulge > 1e-10 * np.abs(corners).max() else None
