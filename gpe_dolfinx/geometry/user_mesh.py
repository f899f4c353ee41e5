"""A DOLFINx mesh as a domain. It stays spread over its own communicator."""

import logging
from typing import Any

import numpy as np

from ..runtime import parallel
from ..runtime.compat import CELL_NAMES, geometry_dofmap
from ..runtime.errors import InputError
from .domains import Domain, check_first_mesh_size, checked_bounds
from .simplices import degenerate_cells

logger = logging.getLogger(__name__)


def mesh_arrays(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """This rank's own vertices, and its own cells in terms of global vertex numbers."""
    dim, nodes = mesh.topology.dim, mesh.geometry.index_map()
    cells = geometry_dofmap(mesh)[: mesh.topology.index_map(dim).size_local, : dim + 1]
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    return mesh.geometry.x[: nodes.size_local, :dim], numbers[cells]


class UserMesh(Domain):
    """Creating one is collective, and `triangulate` gives this rank's share."""

    def __init__(self, mesh: Any) -> None:
        comm, dim, name = mesh.comm, mesh.topology.dim, mesh.topology.cell_type.name
        if name not in CELL_NAMES.values():
            raise InputError(f"the mesh must be made of simplices, not of {name} cells")
        cell_map = mesh.topology.index_map(dim)
        if cell_map.size_global == 0:
            raise InputError("the domain is empty: the mesh has no cells")
        check_first_mesh_size(cell_map.size_global / comm.size)
        nodes = geometry_dofmap(mesh)[: cell_map.size_local]
        if nodes.shape[1] > dim + 1 and comm.rank == 0:
            logger.warning("the mesh is of higher order; its cells are straightened")
        corners = mesh.geometry.x[nodes[:, : dim + 1]].astype(float)
        low = np.array([parallel.smallest(comm, corners[..., k]) for k in range(3)])
        high = np.array([parallel.largest(comm, corners[..., k]) for k in range(3)])
        if ((high - low)[dim:] > 1e-10 * (high - low).max()).any():
            raise InputError(f"the {dim}D mesh must be flat and lie along the first {dim} axes")
        corners = corners[..., :dim]
        if flat := parallel.total(comm, degenerate_cells(corners)):
            raise InputError(f"{flat:.0f} cell(s) of the mesh are degenerate")
        self.mesh = mesh
        self.bounds = checked_bounds(np.stack([low, high])[:, :dim])
        # The volume and its first two moments tell domains apart on any number of ranks.
        volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        x = (corners - low[:dim]) / (high - low)[:dim]
        powers = [np.ones((len(x), 1)), x.sum(axis=1), x.sum(axis=1) ** 2 + (x**2).sum(axis=1)]
        self._moments = parallel.summed(comm, volumes @ np.concatenate(powers, axis=1))

    def triangulate(self) -> tuple[np.ndarray, np.ndarray]:
        return mesh_arrays(self.mesh)

    def describe(self) -> dict[str, Any]:
        return {"dolfinx_mesh": self.mesh.name, "bounds": self.bounds.tolist()}

    def identity(self) -> Any:
        return {"bounds": self.bounds.tolist(), "moments": self._moments.tolist()}
