"""Meshes: building them from arrays, and spreading their cells evenly over the ranks."""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np

from ..geometry.boundary import Boundary, Cells
from ..geometry.domains import Domain
from ..geometry.reference import barycentric, degree_with, lagrange
from ..geometry.simplices import is_bent, points_in_cells
from ..geometry.symmetry import Symmetry
from ..geometry.user_mesh import UserMesh, mesh_arrays
from ..runtime import compat, parallel

_WORST_LOAD = 1.1  # a rank's cells, relative to the mean


@dataclass(frozen=True)
class Frame:
    """What stays the same for a mesh and all its refinements.

    Attributes:
        stretch: Refinement keeps cells round in the coordinates x / stretch. Its entries are
            powers of two, which cost no digits.
    """

    symmetry: Symmetry
    stretch: tuple[float, ...] | None = None
    boundary: Boundary = Domain.boundary


@dataclass(frozen=True, eq=False)
class Mesh:
    """A straight mesh, which Plaza's algorithm refines, and its cells' maps onto the true ones,
    which may be curved, or unfolded along a period.

    Attributes:
        maps: The positions of each cell's Lagrange nodes, of shape (cell, node, dim). It has no
            nodes if the straight mesh is the true one.
    """

    straight: dolfinx.mesh.Mesh
    maps: np.ndarray
    frame: Frame

    @property
    def comm(self) -> MPI.Comm:
        return self.straight.comm

    @property
    def dim(self) -> int:
        return self.straight.topology.dim

    @property
    def map_degree(self) -> int:
        return degree_with(self.dim, self.maps.shape[1])

    @property
    def bend_degree(self) -> int:
        """That of the maps, or 0 if they are affine, so that the `corners` say it all."""
        return self.map_degree * (self.map_degree > 1)

    def straight_corners(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Of shape (cell, vertex, dim)."""
        vertices = np.ascontiguousarray(self.straight.geometry.x[:, : self.dim])
        return np.take(vertices, compat.geometry_dofmap(self.straight)[cells], axis=0)

    @cached_property
    def curved(self) -> np.ndarray:
        """Flags on the cells whose map is not affine."""
        return is_bent(self.maps, 2e-14)

    @cached_property
    def corners(self) -> np.ndarray:
        """Of shape (cell, vertex, dim)."""
        if self.map_degree:
            return np.ascontiguousarray(self.maps[:, : self.dim + 1])
        return self.straight_corners()

    @cached_property
    def overhang(self) -> np.ndarray:
        """Of shape (cell, vertex): by how much each barycentric coordinate of the simplex between
        the corners differs from the cell's own, at the map's nodes."""
        overhang = np.zeros(self.corners.shape[:2])
        if self.curved.any():
            corners, nodes = self.corners[self.curved], self.maps[self.curved]
            places = (nodes - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
            own = lagrange(self.dim, self.map_degree).nodes
            overhang[self.curved] = np.abs(barycentric(places) - own).max(axis=1)
        return overhang

    @cached_property
    def bounds(self) -> np.ndarray:
        """Of shape (dim, 2). Collective."""
        points = self.maps if self.map_degree else self.straight.geometry.x[:, : self.dim]
        return bounds_of(self.comm, points)

    def positions(self, places: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The same barycentric places in each of some cells, with the shape (dim, cell, place)."""
        if not self.bend_degree:
            return points_in_cells(self.corners[cells], places)
        return points_in_cells(self.maps[cells], lagrange(self.dim, self.map_degree).at(places))


def bounds_of(comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
    """The box, of shape (dim, 2), around all ranks' points of shape (..., dim). Collective."""
    rows = points.reshape(-1, points.shape[-1]).T
    return np.array([[parallel.smallest(comm, x), parallel.largest(comm, x)] for x in rows])


def first_mesh(comm: MPI.Comm, domain: Domain, frame: Frame) -> Mesh:
    """Of the part of the domain that the frame's symmetry leaves. Collective."""
    cells, frame = None, replace(frame, boundary=domain.boundary)
    with parallel.together(comm):
        if comm.rank == 0 or isinstance(domain, UserMesh):
            cells = domain.boundary.closed(domain.first_cells(frame.symmetry))
    none = comm.bcast(cells and Cells(*(array[:0] for array in cells)))
    return balanced(*build_mesh(comm, cells or none, frame))[0]


def build_mesh(
    comm: MPI.Comm, cells: Cells, frame: Frame, cell_data: np.ndarray | None = None
) -> tuple[Mesh, np.ndarray]:
    """The mesh of these cells, and `cell_data` in its order."""
    straight = compat.create_mesh(comm, cells.vertices, cells.simplices)
    order = input_positions(straight)
    cell_data = np.empty((len(order), 0)) if cell_data is None else cell_data[order]
    return Mesh(straight, np.ascontiguousarray(cells.maps[order]), frame), cell_data


def cells_of(mesh: Mesh) -> Cells:
    """This rank's share, from which `build_mesh` makes the same mesh."""
    return Cells(*mesh_arrays(mesh.straight), mesh.maps)


def copy_on_each_rank(mesh: Mesh) -> Mesh:
    """The whole mesh, which had better be small. Collective."""
    shares = zip(*mesh.comm.allgather(cells_of(mesh)), strict=True)
    return build_mesh(MPI.COMM_SELF, Cells(*map(np.concatenate, shares)), mesh.frame)[0]


def input_positions(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Where each cell stood among this rank's cells before DOLFINx reordered them."""
    original = np.asarray(mesh.topology.original_cell_index)
    return original - parallel.offset(mesh.comm, len(original))


def balanced(mesh: Mesh, cell_data: np.ndarray, always: bool = False) -> tuple[Mesh, np.ndarray]:
    """The same cells and data, dealt out anew in compact parts if the load is uneven."""
    comm, cell_map = mesh.comm, mesh.straight.topology.index_map(mesh.dim)
    mean = cell_map.size_global / comm.size
    even = parallel.largest(comm, cell_map.size_local) <= max(_WORST_LOAD * mean, np.ceil(mean))
    if comm.size == 1 or (even and not always):
        return mesh, cell_data
    destination = _equal_parts(comm, _curve_positions(comm, mesh.corners.mean(axis=1)))
    vertices, simplices, maps = cells_of(mesh)
    simplices, maps, cell_data = parallel.exchange(comm, destination, simplices, maps, cell_data)
    return build_mesh(comm, Cells(vertices, simplices, maps), mesh.frame, cell_data)


def _curve_positions(comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
    """Positions along Morton's curve. Cutting it costs far less than partitioning a graph."""
    dim = points.shape[1]
    octets = 62 // dim // 8
    spread = sum(((np.arange(256) >> bit) & 1) << (dim * bit) for bit in range(8))
    positions = np.zeros(len(points), dtype=np.int64)
    for axis, x in enumerate(points.T):
        low, high = parallel.smallest(comm, x), parallel.largest(comm, x)
        whole = ((x - low) / ((high - low) or 1) * (256**octets * (1 - 1e-15))).astype(np.int64)
        for k in range(octets):
            positions |= np.take(spread, (whole >> 8 * k) & 255) << (8 * k * dim + axis)
    return positions


def _equal_parts(comm: MPI.Comm, positions: np.ndarray) -> np.ndarray:
    """For each position, which of `comm.size` consecutive and equally full ranges holds it."""
    ordered = np.sort(positions)
    wanted = np.arange(1, comm.size) * int(parallel.total(comm, len(positions))) // comm.size
    cuts = np.zeros(comm.size - 1, dtype=np.int64)
    for bit in reversed(range(62)):
        below = parallel.summed(comm, np.searchsorted(ordered, cuts | 1 << bit))
        cuts[below <= wanted] |= 1 << bit
    return np.searchsorted(cuts, positions, side="right")
