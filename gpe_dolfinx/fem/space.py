"""The finite element space X_N on one mesh.

A function is an array of shape (node, component) over this rank's nodes, ghosts included. Each
species has one component, or two for its real and imaginary parts. Meshes have no ghost cells.
"""

import copy
import math
from functools import cached_property

import dolfinx
import numpy as np

from ..geometry.boundary import Face
from ..geometry.reference import lagrange
from ..geometry.simplices import cell_volumes
from ..geometry.symmetry import Symmetry
from ..quadrature.tensor import blocks
from ..runtime import compat, parallel
from .meshes import Mesh, input_positions


def cell_entities(mesh: Mesh, dim: int) -> np.ndarray:
    """The local numbers of each cell's entities of dimension `dim`. Collective."""
    topology = mesh.straight.topology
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
    """Continuous P_degree functions that vanish on the walls and on the symmetry's nodes. Its
    methods are collective.

    Attributes:
        faces: For each cell and vertex, the `Face` that the facet opposite is.
        open_facets: Flags of that shape on the outer facets that leave the functions free.
        boundary_facets: The other outer facets, as cells and the vertices opposite.
        boundary: The nodes on these.
    """

    def __init__(self, mesh: Mesh, degree: int, components: int = 1) -> None:
        self.mesh, self.comm, self.symmetry = mesh, mesh.comm, mesh.frame.symmetry
        self.dim, self.degree, self.components = mesh.dim, degree, components
        self.element = lagrange(self.dim, degree)
        self.function_space = dolfinx.fem.functionspace(mesh.straight, self.element.ufl(components))
        self.dofs = self.function_space.dofmap.list
        self._nodes = self.function_space.dofmap.index_map
        self.owned = self._nodes.size_local
        self.corners, self.positions = mesh.corners, mesh.positions
        self.cell_count = len(self.corners)
        if self.comm.size > 1:
            self._buffer = dolfinx.la.vector(self._nodes, components)
        self._close()

    def with_symmetry(self, symmetry: Symmetry) -> "Space":
        """On the same mesh and nodes, for functions of another parity or winding."""
        space = copy.copy(self)
        space.symmetry = symmetry
        space._close()
        return space

    def _close(self) -> None:
        self.faces = np.full(self.corners.shape[:2], Face.INNER, dtype=np.uint8)
        cells, opposite = np.nonzero(self._outer_facets())
        vertices = (opposite[:, None] + 1 + np.arange(self.dim)) % (self.dim + 1)
        corners = self.mesh.straight_corners(cells)[np.arange(len(cells))[:, None], vertices]
        self.faces[cells, opposite] = self.mesh.frame.boundary.faces(self.symmetry, corners)
        self.open_facets = (self.faces == Face.MIRROR) | (self.faces == Face.REFLECTING)
        self.boundary_facets = np.nonzero((self.faces == Face.WALL) | (self.faces == Face.NODE))
        self.boundary = self.nodes_on(*self.boundary_facets)
        self.unknowns = int(
            parallel.total(self.comm, self.owned - np.sum(self.boundary < self.owned))
        )

    @property
    def walls(self) -> tuple[np.ndarray, ...]:
        """The facets on the domain's walls, as cells and the vertices opposite."""
        return np.nonzero(self.faces == Face.WALL)

    def _outer_facets(self) -> np.ndarray:
        """We count each facet's cells, since in 1D DOLFINx takes the ends of a rank's part for
        ends of the domain."""
        facets = cell_entities(self.mesh, self.dim - 1)
        counts = np.bincount(facets.ravel())
        if self.comm.size > 1:
            shared = dolfinx.la.vector(self.mesh.straight.topology.index_map(self.dim - 1))
            shared.array[: len(counts)] = counts
            counts = added_up(shared)
        return (counts == 1).take(facets[:, ::-1] if self.dim == 1 else facets)

    def nodes_on(self, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        """The nodes of these facets, and of those that other ranks pass."""
        flags = self.zeros()
        flags[self.dofs[cells[:, None], self.element.facet_nodes[opposite]]] = 1
        return np.flatnonzero(self.add_up(flags)[:, 0])

    @cached_property
    def volumes(self) -> np.ndarray:
        """In the mesh, and of the straight cells between the corners."""
        return cell_volumes(self.corners)

    @property
    def bounds(self) -> np.ndarray:
        return self.mesh.bounds

    @cached_property
    def whole_volumes(self) -> np.ndarray:
        """Of all that each cell stands for in the whole domain."""
        return self.volumes * self.symmetry.measure(self.corners.mean(axis=1).T)

    def blocks(self, points: int) -> list[slice]:
        """The cells in runs that suit work on this many points in each."""
        return blocks(self.cell_count, points)

    def zeros(self) -> np.ndarray:
        return np.zeros((self.owned + self._nodes.num_ghosts, self.components))

    def scalar_vector(self) -> dolfinx.la.Vector:
        return dolfinx.la.vector(self._nodes)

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

    def column_dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """`dot` for each real component."""
        return parallel.summed(self.comm, np.diag(a[: self.owned].T @ b[: self.owned]))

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
        x[:, self.dofs] = self.positions(self.element.nodes)
        return x

    def global_dofs(self) -> np.ndarray:
        """`dofs` in the numbers that all ranks share."""
        return self._nodes.local_to_global(self.dofs.ravel()).reshape(self.dofs.shape)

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
        """On the straight mesh."""
        function = dolfinx.fem.Function(self.function_space, name="u", dtype=np.float64)
        function.x.array[:] = u.ravel()
        return function

    def curved_function(self, u: np.ndarray) -> dolfinx.fem.Function:
        """On a DOLFINx mesh whose geometry is that of the cells' maps."""
        if not (degree := self.mesh.map_degree):
            return self.function(u)
        shape = Space(self.mesh, degree)
        nodes = shape.node_coordinates().T[: shape.owned]
        mesh = compat.create_mesh(self.comm, nodes, shape.global_dofs(), degree)
        space = dolfinx.fem.functionspace(mesh, self.element.ufl(self.components))
        function = dolfinx.fem.Function(space, name="u", dtype=np.float64)
        values = self.cell_values(u)[input_positions(mesh)]
        function.x.array.reshape(-1, self.components)[space.dofmap.list] = values
        return function


def nodal_peaks(space: Space, u: np.ndarray) -> np.ndarray:
    """The largest |u|² at each cell's nodes."""
    density, peaks = np.einsum("nc,nc->n", u, u), np.zeros(space.cell_count)
    for nodes in space.dofs.T:
        np.maximum(peaks, density[nodes], out=peaks)
    return peaks
