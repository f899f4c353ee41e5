"""Building meshes from arrays, and spreading their cells evenly over the ranks."""

from mpi4py import MPI

import dolfinx
import numpy as np

from ..geometry.user_mesh import UserMesh, mesh_arrays
from ..model.problem import Problem
from ..runtime import compat, parallel
from .space import cell_corners

_WORST_LOAD = 1.1  # a rank's cells, relative to the mean


def first_mesh(problem: Problem) -> dolfinx.mesh.Mesh:
    domain, comm = problem.domain, problem.comm
    vertices, cells = np.empty((0, domain.dim)), np.empty((0, domain.dim + 1), dtype=int)
    with parallel.together(comm):
        if comm.rank == 0 or isinstance(domain, UserMesh):
            vertices, cells = domain.triangulate()
    return balanced(*build_mesh(comm, vertices, cells, np.empty((len(cells), 0))))[0]


def build_mesh(
    comm: MPI.Comm, vertices: np.ndarray, cells: np.ndarray, cell_data: np.ndarray
) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The mesh of these cells, and `cell_data` in its order."""
    mesh = compat.create_mesh(comm, vertices, cells)
    return mesh, cell_data[input_positions(mesh)]


def input_positions(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Where each cell stood among this rank's cells before DOLFINx reordered them."""
    original = np.asarray(mesh.topology.original_cell_index)
    return original - parallel.offset(mesh.comm, len(original))


def balanced(
    mesh: dolfinx.mesh.Mesh, cell_data: np.ndarray, always: bool = False
) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The same cells and data, dealt out anew in compact parts if the load is uneven."""
    comm, cell_map = mesh.comm, mesh.topology.index_map(mesh.topology.dim)
    mean = cell_map.size_global / comm.size
    even = parallel.largest(comm, cell_map.size_local) <= max(_WORST_LOAD * mean, np.ceil(mean))
    if comm.size == 1 or (even and not always):
        return mesh, cell_data
    destination = _equal_parts(comm, _curve_positions(comm, cell_corners(mesh).mean(axis=1)))
    vertices, cells = mesh_arrays(mesh)
    cells, cell_data = parallel.exchange(comm, destination, cells, cell_data)
    return build_mesh(comm, vertices, cells, cell_data)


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
