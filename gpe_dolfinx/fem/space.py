"""The finite element space X_N on one mesh.

A function is an array of shape (node, component) over this rank's nodes, ghosts included. It has
one component, or two for the real and imaginary parts. Meshes have no ghost cells.
"""

import math
from functools import cached_property

import dolfinx
import numpy as np

from ..geometry.reference import lagrange
from ..geometry.simplices import cell_volumes, points_in_cells
from ..runtime import compiler, parallel
from ..runtime.compat import geometry_dofmap
from .kernels.bridge import kernels


def cell_corners(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Coordinates of shape (cell, vertex, dim)."""
    vertices = np.ascontiguousarray(mesh.geometry.x[:, : mesh.topology.dim])
    return np.take(vertices, geometry_dofmap(mesh), axis=0)


def cell_entities(mesh: dolfinx.mesh.Mesh, dim: int) -> np.ndarray:
    """The local numbers of each cell's entities of dimension `dim`. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    entities = topology.connectivity(topology.dim, dim).array
    return entities.reshape(-1, math.comb(topology.dim + 1, dim + 1))


def added_up(vector: dolfinx.la.Vector) -> np.ndarray:
    """Its array, once every shared entry holds the sum over the ranks. Collective."""
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


class Space:
    """Continuous P_degree functions that vanish on the boundary. Its methods are collective."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, degree: int, components: int = 1) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.dim, self.degree, self.components = mesh.topology.dim, degree, components
        self.element = lagrange(self.dim, degree)
        self.kernels = compiler.root_first(self.comm, lambda: kernels(self.dim, degree, components))
        self.function_space = dolfinx.fem.functionspace(mesh, self.element.ufl(components))
        self.dofs = self.function_space.dofmap.list
        self._nodes = self.function_space.dofmap.index_map
        self.owned = self._nodes.size_local
        self.corners = cell_corners(mesh)
        self.cell_count = len(self.corners)
        if self.comm.size > 1:
            self._buffer = dolfinx.la.vector(self._nodes, components)
        self.boundary_facets = self._boundary_facets()
        self.boundary = self._boundary_nodes()
        self.unknowns = int(
            parallel.total(self.comm, self.owned - np.sum(self.boundary < self.owned))
        )

    def _boundary_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Each as a cell and one of its sides.

        We count each facet's cells, since in 1D DOLFINx takes the ends of a rank's part for ends
        of the domain.
        """
        facets = cell_entities(self.mesh, self.dim - 1)
        counts = np.bincount(facets.ravel())
        if self.comm.size > 1:
            shared = dolfinx.la.vector(self.mesh.topology.index_map(self.dim - 1))
            shared.array[: len(counts)] = counts
            counts = added_up(shared)
        return np.divmod(np.flatnonzero((counts == 1).take(facets)), self.dim + 1)

    def _boundary_nodes(self) -> np.ndarray:
        cells, sides = self.boundary_facets
        flags = self.zeros()
        flags[self.dofs[cells[:, None], self.element.facet_nodes[sides]]] = 1
        return np.flatnonzero(self.add_up(flags)[:, 0])

    @cached_property
    def volumes(self) -> np.ndarray:
        return cell_volumes(self.corners)

    def zeros(self) -> np.ndarray:
        return np.zeros((self.owned + self._nodes.num_ghosts, self.components))

    def add_up(self, u: np.ndarray) -> np.ndarray:
        """Sum the ranks' contributions to shared nodes, in place."""
        if self.comm.size > 1:
            self._buffer.array[:] = u.ravel()
            u.reshape(-1)[:] = added_up(self._buffer)
        return u

    def sum_at(self, nodes: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The sum over all ranks of `shares`, of shape (cell, k, component), at the cells' k
        `nodes`."""
        u = self.zeros()
        for c in range(shares.shape[2]):
            u[:, c] = np.bincount(nodes.ravel(), shares[:, :, c].ravel(), len(u))
        return self.add_up(u)

    def update_ghosts(self, u: np.ndarray) -> np.ndarray:
        """Copy the owners' values to the ghosts, in place."""
        u[self.owned :] = 0
        return self.add_up(u)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return parallel.total(self.comm, np.vdot(a[: self.owned], b[: self.owned]))

    def cell_values(self, u: np.ndarray) -> np.ndarray:
        """Nodal values of shape (cell, node, component)."""
        return np.take(u, self.dofs, axis=0)

    def from_cell_values(self, values: np.ndarray) -> np.ndarray:
        u = self.zeros()
        for c in range(values.shape[2]):
            u[:, c][self.dofs] = values[:, :, c]
        u[self.boundary] = 0
        return self.update_ghosts(u)

    def node_coordinates(self) -> np.ndarray:
        """Of shape (dim, node)."""
        x = np.zeros((self.dim, self.owned + self._nodes.num_ghosts))
        x[:, self.dofs] = points_in_cells(self.corners, self.element.nodes)
        return x

    def number(self, nodes: np.ndarray) -> tuple[np.ndarray, int]:
        """Global numbers for those of `nodes` off the boundary, −1 for all other nodes; and how
        many of the numbers this rank owns."""
        chosen = np.zeros(self.owned + self._nodes.num_ghosts, dtype=bool)
        chosen[nodes] = True
        chosen[self.boundary] = chosen[self.owned :] = False
        count = int(chosen.sum())
        numbers = self.zeros() - 1
        numbers[chosen, 0] = parallel.offset(self.comm, count) + np.arange(count)
        return self.update_ghosts(numbers)[:, 0].astype(np.int64), count

    def function(self, u: np.ndarray) -> dolfinx.fem.Function:
        function = dolfinx.fem.Function(self.function_space, name="u", dtype=np.float64)
        function.x.array[:] = u.ravel()
        return function


def nodal_peaks(space: Space, u: np.ndarray) -> np.ndarray:
    """The largest |u|² at each cell's nodes."""
    density, peaks = np.einsum("nc,nc->n", u, u), np.zeros(space.cell_count)
    for nodes in space.dofs.T:
        np.maximum(peaks, density[nodes], out=peaks)
    return peaks
