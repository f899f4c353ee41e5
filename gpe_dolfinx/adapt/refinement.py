"""Plaza refinement of marked cells, and the exact embedding of a function in the refined space."""

from functools import cache

import basix
import dolfinx
import numpy as np

from ..fem.kernels.bridge import kernels
from ..fem.meshes import balanced, input_positions
from ..fem.space import added_up, cell_corners, cell_entities
from ..geometry.reference import lagrange, midpoints
from ..geometry.simplices import cell_volumes
from ..runtime import parallel


def refine(
    mesh: dolfinx.mesh.Mesh,
    marked: np.ndarray,
    values: np.ndarray,
    degree: int,
    gently: bool = False,
) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """Split all edges of the marked cells, or `gently` their longest, and as many more as
    conformity needs. Collective.

    `values` are a function's, of shape (cell, node, component). They come back for the new cells,
    which are rebalanced if their load is uneven.
    """
    dim = mesh.topology.dim
    fine, parents = _split(mesh, marked, gently)
    codes = np.empty(len(parents), dtype=np.int32)
    kernels(dim, degree, values.shape[2]).call(
        "locate_children", len(parents), cell_corners(fine), parents, cell_corners(mesh), codes
    )
    embedded = np.empty((len(parents), *values.shape[1:]))
    order = np.argsort(codes.astype(np.uint16), kind="stable")
    kinds = np.bincount(codes)
    for code, end in zip(np.flatnonzero(kinds), np.cumsum(kinds[kinds > 0]), strict=True):
        children = order[end - kinds[code] : end]
        coarse = values.take(parents[children], axis=0)
        for c in range(values.shape[2]):
            embedded[children, :, c] = coarse[:, :, c] @ _restriction(dim, degree, int(code)).T
    return balanced(fine, embedded)


@cache
def _restriction(dim: int, degree: int, code: int) -> np.ndarray:
    """From a cell's nodal values to those of the child that has this code."""
    ends = np.reshape(np.unravel_index(code, (dim + 1,) * (2 * dim + 2)), (dim + 1, 2))
    element = lagrange(dim, degree)
    return element.at(element.nodes @ midpoints(ends))


def refine_mesh(mesh: dolfinx.mesh.Mesh, marked: np.ndarray) -> dolfinx.mesh.Mesh:
    """`refine`, with no function to carry over."""
    fine, _ = _split(mesh, marked)
    return balanced(fine, np.empty((len(input_positions(fine)), 0)))[0]


def _split(
    mesh: dolfinx.mesh.Mesh, marked: np.ndarray, gently: bool = False
) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The refined mesh, with every cell on its parent's rank, and these parents."""
    dim = mesh.topology.dim
    if dim == 1:
        edges = np.flatnonzero(_with_wide_neighbours(mesh, marked))
    else:
        edges = cell_entities(mesh, 1)[marked]
        if gently:
            ends = cell_corners(mesh)[marked][:, basix.topology(lagrange(dim, 1).cell)[1]]
            lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
            edges = edges[lengths > 0.999 * lengths.max(axis=1, keepdims=True)]
        edges = np.flatnonzero(np.bincount(edges.ravel()))
    mesh.topology.create_connectivity(1, dim)
    fine, parents, _ = dolfinx.mesh.refine(
        mesh,
        edges.astype(np.int32),
        partitioner=None,
        option=dolfinx.mesh.RefinementOption.parent_cell,
    )
    # The parents are listed in the order in which the cells were made, not in the mesh's.
    positions = input_positions(fine)
    return fine, np.asarray(parents if len(positions) else [], dtype=np.int32)[positions]


def _with_wide_neighbours(mesh: dolfinx.mesh.Mesh, marked: np.ndarray) -> np.ndarray:
    """`marked`, and the intervals that would be left over twice as long as a neighbour.

    In 2D and 3D conformity sees to that. A wide cell beside narrow ones can hold a boundary layer
    that its local step does not see.
    """
    ends, sizes = cell_entities(mesh, 0), np.log2(cell_volumes(cell_corners(mesh)))
    shared = dolfinx.la.vector(mesh.topology.index_map(0))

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
