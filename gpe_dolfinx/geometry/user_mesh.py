"""A DOLFINx mesh as a domain. It stays spread over its own communicator."""

from typing import Any

import numpy as np

from ..runtime import parallel
from ..runtime.compat import geometry_dofmap
from ..runtime.errors import InputError
from .bending import shape_of
from .domains import (
    MAX_FIRST_CELLS,
    Cells,
    Domain,
    check_first_mesh_size,
    checked_bounds,
    straight_cells,
)
from .reference import lagrange
from .seams import place
from .simplices import degenerate_cells, is_bent
from .symmetry import Symmetry
from .triangulation import STRAIGHT, Triangulation, check_untangled

# DOLFINx numbers corners row by row; these are the orders that go round each face.
_CORNERS = {
    "quadrilateral": [0, 1, 3, 2],
    "pyramid": [0, 1, 3, 2, 4],
    "prism": [0, 1, 2, 3, 4, 5],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}


def mesh_arrays(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """This rank's own vertices, and its own cells in terms of global vertex numbers."""
    dim, nodes = mesh.topology.dim, mesh.geometry.index_map()
    corners = _CORNERS.get(mesh.topology.cell_type.name, slice(dim + 1))
    cells = geometry_dofmap(mesh)[: mesh.topology.index_map(dim).size_local, corners]
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    return mesh.geometry.x[: nodes.size_local, :dim], numbers[cells]


def cells_from_dolfinx(mesh: Any) -> Cells:
    """This rank's share, with maps if the cells are curved simplices. Collective."""
    dim, cells = mesh.topology.dim, straight_cells(*mesh_arrays(mesh))
    theirs = _element(mesh)
    if theirs.degree == 1 or cells.simplices.shape[1] > dim + 1 or dim == 1:
        return cells
    maps = _mapped(mesh, lagrange(dim, theirs.degree).nodes[:, 1:])
    maps[:, : dim + 1] = _nodes(mesh)[:, : dim + 1]
    is_curved = parallel.anywhere(mesh.comm, is_bent(maps, STRAIGHT))
    return cells._replace(maps=maps) if is_curved else cells


def _element(mesh: Any) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def _nodes(mesh: Any) -> np.ndarray:
    """Of this rank's own cells, with the shape (cell, node, dim)."""
    dim = mesh.topology.dim
    own = geometry_dofmap(mesh)[: mesh.topology.index_map(dim).size_local]
    return mesh.geometry.x[own, :dim].astype(float)


def _mapped(mesh: Any, points: np.ndarray) -> np.ndarray:
    """Where points of the reference cell lie in each of this rank's own cells."""
    points = np.ascontiguousarray(points, dtype=mesh.geometry.x.dtype)
    return _element(mesh).tabulate(0, points)[0, :, :, 0] @ _nodes(mesh)


def _even_nodes(mesh: Any) -> np.ndarray:
    """As a file would list them; none if the cells are of first order."""
    element = _element(mesh)
    if element.degree == 1:
        return _nodes(mesh)[:, :0]
    shape = shape_of(mesh.topology.dim, len(element.entity_dofs[0]), element.degree)
    return _mapped(mesh, shape.nodes) if shape else _nodes(mesh)


class UserMesh(Domain):
    """Creating one is collective, and `first_cells` gives this rank's share.

    Attributes:
        rebuilt: Whether cells had to be split or parts joined, so that they are not `mesh`'s own.
        connected: Whether it is known to be in one piece.
        warnings: What may make this another domain than the one that was meant.
    """

    def __init__(self, mesh: Any) -> None:
        comm, dim, name = mesh.comm, mesh.topology.dim, mesh.topology.cell_type.name
        cell_map = mesh.topology.index_map(dim)
        if cell_map.size_global == 0:
            raise InputError("the domain is empty: the mesh has no cells")
        check_first_mesh_size(cell_map.size_global / comm.size)
        nodes = geometry_dofmap(mesh)[: cell_map.size_local]
        count = len(_CORNERS.get(name, range(dim + 1)))
        corners = mesh.geometry.x[nodes[:, :count]].astype(float)
        low = np.array([parallel.smallest(comm, corners[..., k]) for k in range(3)])
        high = np.array([parallel.largest(comm, corners[..., k]) for k in range(3)])
        if ((high - low)[dim:] > 1e-10 * (high - low).max()).any():
            raise InputError(f"the {dim}D mesh must be flat and lie along the first {dim} axes")
        corners = corners[..., :dim]
        if count == dim + 1 and (flat := parallel.total(comm, degenerate_cells(corners))):
            raise InputError(f"{flat:.0f} cell(s) of the mesh are degenerate")
        self.mesh, self.rebuilt, self.connected = mesh, False, False
        self.warnings: list[str] = []
        self._share = cells_from_dolfinx(mesh)
        with parallel.together(comm):
            check_untangled(self._share.maps)
        if cell_map.size_global <= MAX_FIRST_CELLS or count > dim + 1:
            self._inspect()
        else:
            self.warnings.append("the mesh is too large to be checked for seams and overlaps")
        if self.rebuilt:
            corners = self._share.vertices[self._share.simplices]
        self.bounds = checked_bounds(np.stack([low, high])[:, :dim])
        # The volume and its first two moments tell domains apart on any number of ranks.
        volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        x = (corners - low[:dim]) / (high - low)[:dim]
        powers = [np.ones((len(x), 1)), x.sum(axis=1), x.sum(axis=1) ** 2 + (x**2).sum(axis=1)]
        maps = self._share.maps
        bends = parallel.summed(comm, (maps**2).sum(axis=(0, 1))).tolist()
        self._bends = {"bends": bends} if maps.shape[1] else {}
        self._moments = parallel.summed(comm, volumes @ np.concatenate(powers, axis=1))

    def _inspect(self) -> None:
        """Seams may run between ranks, so rank 0 looks at the whole mesh."""
        comm, dim = self.mesh.comm, self.mesh.topology.dim
        shares = comm.gather((*self._share[:2], _even_nodes(self.mesh)))
        mended = straight_cells(np.empty((0, dim)), np.empty((0, dim + 1), dtype=np.int64))

        def findings() -> tuple[bool, bool, list[str]]:
            nonlocal mended
            points, cells, places = map(np.concatenate, zip(*shares, strict=True))
            rebuilt, nodes = cells.shape[1] > dim + 1, [places] if places.size else []
            whole = Triangulation(points, [cells], dim, "the mesh", False, nodes * rebuilt)
            if whole.inner_wall is not None and whole.connected:
                whole.warnings.append(
                    f"the mesh has a slit or an open seam near {place(whole.inner_wall)}, which is "
                    "solved as a wall"
                )
            elif whole.inner_wall is not None:
                whole, rebuilt = Triangulation(points, [cells], dim, "the mesh", None, nodes), True
            mended = whole.first_cells(Symmetry(dim))
            return rebuilt, whole.connected, whole.warnings

        self.rebuilt, self.connected, self.warnings = parallel.on_root(comm, findings)
        if self.rebuilt:
            none = comm.bcast(Cells(*(array[:0] for array in mended)))
            self._share = mended if comm.rank == 0 else none

    def first_cells(self, symmetry: Symmetry) -> Cells:
        return self._share

    def describe(self) -> dict[str, Any]:
        return {"dolfinx_mesh": self.mesh.name, "bounds": self.bounds.tolist()}

    def identity(self) -> Any:
        return {"bounds": self.bounds.tolist(), "moments": self._moments.tolist()} | self._bends
