"""A domain given by its cells, as in a mesh file."""

import hashlib
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from .domains import Domain, check_first_mesh_size, checked_bounds
from .simplices import degenerate_cells


class Triangulation(Domain):
    """The union of given simplices, tidied of repeated cells and repeated or unused vertices."""

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, source: str) -> None:
        check_first_mesh_size(len(cells))
        if cells.min() < 0 or cells.max() >= len(vertices):
            raise InputError("a cell refers to a node that does not exist")
        dim = cells.shape[1] - 1
        used, numbers = np.unique(cells, return_inverse=True)
        vertices = vertices[used].astype(float)
        if not np.isfinite(vertices).all():
            raise InputError("some coordinates are NaN or infinite")
        extent = np.ptp(vertices, axis=0)
        if vertices.shape[1] < dim or (extent[dim:] > 1e-10 * extent.max()).any():
            raise InputError(
                f"its {dim}D cells must be flat and lie along the first {dim} coordinate(s); "
                "if it is the surface of a solid, mesh the volume and save that too"
            )
        # Parts that were meshed separately would otherwise have a wall between them.
        self.vertices, merged = np.unique(vertices[:, :dim], axis=0, return_inverse=True)
        self.cells = np.unique(np.sort(merged.ravel()[numbers.reshape(cells.shape)]), axis=0)
        self.source = source
        self._check_cells()
        self.bounds = checked_bounds(self.vertices)

    def _check_cells(self) -> None:
        corners = self.vertices[self.cells]
        if (flat := degenerate_cells(corners)).any():
            raise InputError(
                f"{flat.sum()} cell(s) are degenerate, such as {corners[flat][0].tolist()}"
            )
        # Two cells on the same side of one facet overlap.
        orientation = np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1])).astype(int)
        sides = [
            np.column_stack([np.delete(self.cells, k, axis=1), orientation * (-1) ** k])
            for k in range(self.cells.shape[1])
        ]
        facets, counts = np.unique(np.concatenate(sides), axis=0, return_counts=True)
        if counts.max() > 1:
            near = self.vertices[facets[counts.argmax(), :-1]].mean(axis=0)
            raise InputError(f"cells overlap near {near.tolist()}")

    def triangulate(self) -> tuple[np.ndarray, np.ndarray]:
        return self.vertices, self.cells

    def describe(self) -> dict[str, Any]:
        return {"mesh": self.source}

    def identity(self) -> Any:
        data = (self.vertices + 0.0).tobytes() + self.cells.astype("<i8").tobytes()
        return {"mesh": hashlib.sha256(data).hexdigest()}
