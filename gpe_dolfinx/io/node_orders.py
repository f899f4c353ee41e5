"""The order in which files list the nodes of a simplex of higher order."""

import math
from collections.abc import Sequence

import numpy as np

from ..geometry.reference import lagrange

_TRIANGLE = [(0, 1), (1, 2), (2, 0)]
# After the vertices come the inner nodes of these edges and faces, and then those of the cell.
_VTK = [*_TRIANGLE, (0, 3), (1, 3), (2, 3), (0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]
_GMSH = [*_TRIANGLE, (3, 0), (3, 2), (3, 1), (0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2)]


def lattice_order(cell_type: str, dim: int, count: int) -> list[int] | None:
    """The columns of a meshio block that hold the nodes of `lagrange(dim, order).lattice`; None if
    `count` nodes are no complete simplex."""
    order = next(k for k in range(1, count + 1) if math.comb(k + dim, dim) >= count)
    if math.comb(order + dim, dim) != count:
        return None
    # meshio brings the ten-node tetrahedron into VTK's order, and leaves larger ones in Gmsh's.
    parts = _VTK if cell_type.startswith("VTK") or count == 10 else _GMSH
    listed = _nodes(dim, order, parts).tolist()
    return [listed.index(node) for node in lagrange(dim, order).lattice.tolist()]


def _nodes(dim: int, order: int, tetrahedron: list[tuple[int, ...]]) -> np.ndarray:
    """Whole barycentric coordinates."""
    unit = np.eye(dim + 1, dtype=int)
    if order <= 0:
        return np.zeros((int(order == 0), dim + 1), dtype=int)
    nodes = [order * unit]
    boundary: Sequence[tuple[int, ...]] = tetrahedron if dim == 3 else _TRIANGLE * (dim - 1)
    for part in [*boundary, tuple(range(dim + 1))]:
        if len(part) == 2:
            inner = np.column_stack([np.arange(order - 1, 0, -1), np.arange(1, order)])
        else:
            inner = 1 + _nodes(len(part) - 1, order - len(part), tetrahedron)
        nodes.append(inner @ unit[list(part)])
    return np.concatenate(nodes)
