"""A domain given by its cells, as in a mesh file."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from .bending import map_degree, sags, shapes_of
from .domains import Cells, Domain, check_first_mesh_size, checked_bounds
from .reference import lagrange
from .seams import Walls, coinciding, components, place
from .simplices import degenerate_cells, is_bent, tangled_cells
from .splitting import split
from .symmetry import Symmetry

logger = logging.getLogger(__name__)

STRAIGHT = 1e-10  # of the coordinates: a smaller bend is round-off in the user's numbers


class Triangulation(Domain):
    """The union of given cells, split into simplices, and tidied of repeated cells and of repeated
    or unused vertices.

    Args:
        blocks: For each shape of cell, rows of its corners' numbers.
        join: Whether nodes at one place become one. None joins them too, but warns of a slit.
        nodes: For each block, the places of its cells' evenly spaced nodes, with the corners first.
            Only cells of higher order need them.

    Attributes:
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
        nodes: Sequence[np.ndarray] = (),
    ) -> None:
        check_first_mesh_size(sum(map(len, blocks)))
        self.source = source
        self.path: Path | None = None  # of the file that it was read from
        self.warnings: list[str] = []
        vertices, blocks = _used(points, blocks, dim)
        if join is not False:
            vertices, blocks = self._joined(vertices, blocks, expected=bool(join))
        order = np.lexsort(vertices.T[::-1])
        self.vertices, numbers = vertices[order], np.argsort(order)
        blocks, parts = [numbers[block] for block in blocks], []
        for block in blocks:
            self.vertices, cells, parents = split(self.vertices, block)
            parts.append((np.sort(cells), parents))
        cells = np.concatenate([cells for cells, _ in parts])
        check_first_mesh_size(len(cells))
        self.cells, kept = np.unique(cells, axis=0, return_index=True)
        corners = self.vertices[self.cells]
        if (flat := degenerate_cells(corners)).any():
            raise InputError(
                f"{flat.sum()} cell(s) are degenerate, such as {corners[flat][0].tolist()}"
            )
        self.bounds = checked_bounds(self.vertices)
        self._maps = np.empty((len(corners), 0, dim))
        if nodes and dim > 1:
            self._bend(blocks, [places[..., :dim].astype(float) for places in nodes], parts, kept)
        self._check_walls(join)

    def _bend(
        self,
        blocks: list[np.ndarray],
        nodes: list[np.ndarray],
        parts: list[tuple[np.ndarray, np.ndarray]],
        kept: np.ndarray,
    ) -> None:
        """`parts` holds each block's simplices and their cells; of them all, we have `kept`."""
        if not all(np.isfinite(places).all() for places in nodes):
            raise InputError("some coordinates are NaN or infinite")
        if (shapes := shapes_of(blocks, nodes)) is None:
            self.warnings.append(
                f"{self.source} has pyramids or collapsed cells of higher order, or mixes orders. "
                "Its cells are straightened, so mesh a curved wall with triangles or tetrahedra"
            )
            return
        degree, bends = map_degree(shapes), []
        for shape, block, places, (cells, parents) in zip(
            shapes, blocks, nodes, parts, strict=True
        ):
            same = cells[:, :, None] == block[parents, None]
            corners = np.where(same.any(axis=2), same.argmax(axis=2), -1)
            bends.append(sags(shape, shape.in_order(places)[parents], corners, degree))
        maps = lagrange(self.dim, degree).nodes @ self.vertices[self.cells]
        maps += np.concatenate(bends)[kept]
        check_untangled(maps)
        if is_bent(maps, STRAIGHT).any():
            self._maps, self.bounds = maps, checked_bounds(maps.reshape(-1, self.dim))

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

    def first_cells(self, symmetry: Symmetry) -> Cells:
        return Cells(self.vertices, self.cells, self._maps)

    def describe(self) -> dict[str, Any]:
        return {"mesh": self.source} | ({} if self.inner_wall is None else {"join": False})

    def identity(self) -> Any:
        data = (self.vertices + 0.0).tobytes() + self.cells.astype("<i8").tobytes()
        bends = {"bends": (self._maps**2).sum(axis=(0, 1)).tolist()} if self._maps.size else {}
        return {"mesh": hashlib.sha256(data).hexdigest()} | bends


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


def check_untangled(maps: np.ndarray) -> None:
    if (tangled := tangled_cells(maps)).any():
        raise InputError(
            f"a curved cell near {place(maps[tangled][0].mean(axis=0))} is tangled: its sides "
            "cross. Mesh finer there, or in Gmsh set Mesh.HighOrderOptimize"
        )
