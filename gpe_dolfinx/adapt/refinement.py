"""Plaza refinement of marked cells, and the exact embedding of a function in the refined space."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import basix
import dolfinx
import numpy as np

from ..fem.kernels.bridge import mesh_kernels
from ..fem.meshes import Mesh, balanced, input_positions
from ..fem.space import added_up, cell_entities
from ..geometry.reference import degree_with, lagrange, midpoints
from ..geometry.simplices import cell_volumes
from ..runtime import parallel


def refine(
    mesh: Mesh, marked: np.ndarray, values: np.ndarray, gently: bool = False
) -> tuple[Mesh, np.ndarray]:
    """Split all edges of the marked cells, or `gently` their longest, and as many more as
    conformity needs. Collective.

    `values` are a function's, of shape (cell, node, component). They come back for the new cells,
    which are rebalanced if their load is uneven. A child keeps its parent's map.
    """
    with _in_round_coordinates(mesh):
        straight, parents = _split(mesh, marked, gently)
        fine = Mesh(straight, mesh.maps[:0], mesh.frame)
        codes = np.zeros(len(parents), dtype=np.int32)
        if values.shape[1] or mesh.map_degree:
            corners = fine.straight_corners(), parents, mesh.straight_corners()
            mesh_kernels(mesh.comm, mesh.dim).call("locate_children", len(codes), *corners, codes)
    straight.geometry.x[:, : mesh.dim] *= mesh.frame.stretch or 1
    maps, values = (_embedded(mesh, nodal, parents, codes) for nodal in (mesh.maps, values))
    return balanced(Mesh(straight, maps, mesh.frame), values)


def refine_mesh(mesh: Mesh, marked: np.ndarray, gently: bool = False) -> Mesh:
    """`refine`, with no function to carry over."""
    return refine(mesh, marked, np.empty((len(marked), 0, 0)), gently)[0]


@contextmanager
def _in_round_coordinates(mesh: Mesh) -> Iterator[None]:
    x = mesh.straight.geometry.x[:, : mesh.dim]
    x /= mesh.frame.stretch or 1
    try:
        yield
    finally:
        x *= mesh.frame.stretch or 1


def _embedded(mesh: Mesh, nodal: np.ndarray, parents: np.ndarray, codes: np.ndarray) -> np.ndarray:
    embedded = np.empty((len(parents), *nodal.shape[1:]))
    if degree := degree_with(mesh.dim, nodal.shape[1]):
        occurs = np.bincount(codes) > 0
        kinds = (np.cumsum(occurs, dtype=np.int32) - 1).take(codes)
        matrices = [
            _restriction(mesh.dim, degree, code).T for code in np.flatnonzero(occurs).tolist()
        ]
        arrays = (np.ascontiguousarray(array, dtype=float) for array in (matrices, nodal))
        kernels = mesh_kernels(mesh.comm, mesh.dim)
        kernels.call("embed", *embedded.shape, parents, kinds, *arrays, embedded)
    return embedded


@cache
def _restriction(dim: int, degree: int, code: int) -> np.ndarray:
    """From a cell's nodal values to those of the child that has this code."""
    ends = np.reshape(np.unravel_index(code, (dim + 1,) * (2 * dim + 2)), (dim + 1, 2))
    element = lagrange(dim, degree)
    table = element.at(element.nodes @ midpoints(ends))
    # Exact zeros and ones keep a map's nodes where they are, however often a cell is split.
    return np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)


def _split(mesh: Mesh, marked: np.ndarray, gently: bool) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The refined straight mesh, with every cell on its parent's rank, and these parents."""
    dim = mesh.dim
    if dim == 1:
        edges = np.flatnonzero(_with_wide_neighbours(mesh, marked))
    else:
        edges = cell_entities(mesh, 1)[marked]
        if gently:
            ends = mesh.straight_corners(marked)[:, basix.topology(lagrange(dim, 1).cell)[1]]
            lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
            edges = edges[lengths > 0.999 * lengths.max(axis=1, keepdims=True)]
        edges = np.flatnonzero(np.bincount(edges.ravel()))
    mesh.straight.topology.create_connectivity(1, dim)
    fine, parents, _ = dolfinx.mesh.refine(
        mesh.straight,
        edges.astype(np.int32),
        partitioner=None,
        option=dolfinx.mesh.RefinementOption.parent_cell,
    )
    # The parents are listed in the order in which the cells were made, not in the mesh's.
    positions = input_positions(fine)
    return fine, np.asarray(parents if len(positions) else [], dtype=np.int32)[positions]


def _with_wide_neighbours(mesh: Mesh, marked: np.ndarray) -> np.ndarray:
    """`marked`, and the intervals that would be left over twice as long as a neighbour.

    In 2D and 3D conformity sees to that. A wide cell beside narrow ones can hold a boundary layer
    that its local step does not see.
    """
    ends, sizes = cell_entities(mesh, 0), np.log2(cell_volumes(mesh.straight_corners()))
    shared = dolfinx.la.vector(mesh.straight.topology.index_map(0))

    def at_ends(values: np.ndarray) -> np.ndarray:
        shared.array[:] = np.bincount(ends.ravel(), np.repeat(values, 2), len(shared.array))
        return added_up(shared)[ends]

    inner = at_ends(np.ones(len(ends))) == 2
    while True:
        after = sizes - marked
        neighbours = np.where(inner, at_ends(after) - after[:, None], np.inf)
        wide = ~marked & (after > neighbours.min(axis=1) + 1.01)
        if not parallel.anywhere(mesh.comm, wide):
            return marked
        marked = marked | wide
