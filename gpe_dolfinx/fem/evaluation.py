"""The values of a finite element function at any points."""

import hashlib

import dolfinx
import numpy as np

from ..geometry.reference import barycentric
from ..runtime import parallel
from .space import Space

_BLOCK = 20_000


def evaluate(space: Space, u: np.ndarray, points: np.ndarray) -> np.ndarray:
    """u at the rows of `points`, complex if u is, and zero outside the domain.

    Collective. The ranks may ask for the same points or for different ones.
    """
    comm = space.comm
    if len(set(comm.allgather(hashlib.sha1(points.tobytes()).digest()))) > 1:
        start = parallel.offset(comm, len(points))
        everyone = evaluate(space, u, np.concatenate(comm.allgather(points)))
        return everyone[start : start + len(points)]
    # A point between ranks is found by each of them, so count the finds in a last column.
    found = np.zeros((len(points), space.components + 1))
    reach = np.abs(space.corners).max(initial=0)
    tree = dolfinx.geometry.bb_tree(space.mesh, space.dim, padding=1e-13 * reach)
    for first in range(0, len(points) if space.cell_count else 0, _BLOCK):
        rows, cells, places = _locate(space, tree, points[first : first + _BLOCK])
        found[first + rows, :-1] = np.einsum(
            "pn,pnc->pc", space.element.at(places), u[space.dofs[cells]]
        )
        found[first + rows, -1] = 1
    found = parallel.summed(comm, found)
    values = found[:, :-1] / np.maximum(found[:, -1:], 1)
    return values[:, 0] if space.components == 1 else values @ [1, 1j]


def covers(space: Space, points: np.ndarray) -> np.ndarray:
    """Flag the rows of `points` that lie in the domain. Collective."""
    return evaluate(space, space.zeros() + 1, points) != 0


def _locate(
    space: Space, tree: dolfinx.geometry.BoundingBoxTree, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points that this rank's cells hold, these cells, and the barycentric coordinates."""
    padded = np.pad(points, ((0, 0), (0, 3 - space.dim)))
    candidates = dolfinx.geometry.compute_collisions_points(tree, padded)
    rows, cells = np.repeat(np.arange(len(points)), np.diff(candidates.offsets)), candidates.array
    corners = space.corners[cells]
    jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    offsets = points[rows] - corners[:, 0]
    places = barycentric(np.linalg.solve(jacobians, offsets[:, :, None])[:, :, 0])
    inside = np.flatnonzero(places.min(axis=1) > -1e-10)
    inside = inside[np.unique(rows[inside], return_index=True)[1]]
    return rows[inside], cells[inside], places[inside]
