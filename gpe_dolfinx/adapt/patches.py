"""Finding the patches of a mesh, in groups of equal shape.

In 1D and 2D each cell has the paper's patch: itself and its neighbours across facets. In 3D that
patch holds no new P1 function, so each edge has one instead: the cells around it.
"""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from ..fem.kernels.bridge import Library
from ..geometry.reference import lagrange, vertex_orders
from .cell_data import CellData
from .shapes import Cell

_BLOCK = 16_384  # patches at a time
_STAR_BLOCK = 4096  # these can take a second


class PatchGroup(NamedTuple):
    members: tuple[Cell, ...]  # the shape: each cell's vertices, labelled within the patch
    cells: np.ndarray  # (patch, member): this rank's cells are numbered first, then the halo's
    orders: np.ndarray  # (patch, member): the row of `vertex_orders` that matches the labels
    open_facets: tuple[tuple[int, int], ...] = ()  # each as a member and the vertex opposite


@cache
def _order_lookup(dim: int) -> np.ndarray:
    """The row of `vertex_orders` from its entries, the last one being implied."""
    lookup = np.zeros((dim + 1,) * dim, dtype=np.uint8)
    lookup[tuple(vertex_orders(dim).T[:dim])] = np.arange(len(vertex_orders(dim)))
    return lookup


def find_patches(kernels: Library, own: CellData, halo: CellData) -> Iterator[PatchGroup]:
    """`kernels` are the mesh's."""
    vertices, hinges, open_facets = (
        np.vstack([getattr(own, name), getattr(halo, name)])
        if len(halo.shift)
        else getattr(own, name)
        for name in ("vertices", "hinges", "open_facets")
    )
    vertices = vertices.astype(np.int64, copy=False)
    if own.corners.shape[2] == 3:
        groups = _edge_stars(kernels, vertices, hinges)
    else:
        groups = _facet_patches(kernels, vertices, hinges, len(own.vertices))
    mirrored = open_facets.any()
    for group in groups:
        yield from _by_open_facets(group, open_facets) if mirrored else [group]


def _by_open_facets(group: PatchGroup, open_facets: np.ndarray) -> Iterator[PatchGroup]:
    """Local functions are free on a plane of symmetry, where it bounds the patch's centre."""
    dim = len(group.members[0]) - 1
    if dim < 3:
        candidates = [(0, vertex) for vertex in range(dim + 1)]
    else:
        candidates = [(m, vertex) for m in range(len(group.members)) for vertex in (2, 3)]
    members, opposite = np.transpose(candidates)
    flags = open_facets[
        group.cells[:, members], vertex_orders(dim)[group.orders[:, members], opposite]
    ]
    remaining = np.arange(len(flags))
    while len(remaining):
        alike = (flags[remaining] == flags[remaining[0]]).all(axis=1)
        rows, remaining = remaining[alike], remaining[~alike]
        chosen = tuple(candidates[k] for k in np.flatnonzero(flags[rows[0]]))
        yield PatchGroup(group.members, group.cells[rows], group.orders[rows], chosen)


def _facet_patches(
    kernels: Library, vertices: np.ndarray, facets: np.ndarray, count: int
) -> Iterator[PatchGroup]:
    sides = vertices.shape[1]
    facets = np.ascontiguousarray(facets[:, ::-1] if sides == 2 else facets, dtype=np.int32)
    across, first = np.empty_like(facets), np.full(facets.max(initial=0) + 1, -1, dtype=np.int32)
    kernels.call("pair_slots", facets.size, facets, first, across)
    pairs = list(itertools.combinations(range(sides), 2))
    for start in range(0, count, _BLOCK):
        code = np.empty(min(_BLOCK, count - start), dtype=np.uint8)
        cells, orders = (np.empty((len(code), 1 + sides), dtype) for dtype in (np.int32, np.uint8))
        kernels.call("facet_patches", start, len(code), across, vertices, cells, orders, code)
        for kind in np.flatnonzero(np.bincount(code)).tolist():
            labels = list(range(sides, 2 * sides))
            for k, (a, b) in enumerate(pairs):
                if kind >> (sides + k) & 1:  # around a vertex of three cells, neighbours meet
                    labels[b] = labels[a]
            present = [side for side in range(sides) if kind >> side & 1]
            around = [(*(v for v in range(sides) if v != side), labels[side]) for side in present]
            rows, columns = np.flatnonzero(code == kind), [0, *(side + 1 for side in present)]
            chosen = [array.take(rows, axis=0).take(columns, axis=1) for array in (cells, orders)]
            yield PatchGroup((tuple(range(sides)), *around), chosen[0], chosen[1])


def _edge_stars(kernels: Library, vertices: np.ndarray, edges: np.ndarray) -> Iterator[PatchGroup]:
    ends = basix.topology(lagrange(3, 1).cell)[1]
    edge_first = np.array([[*edge, *(v for v in range(4) if v not in edge)] for edge in ends])
    slots = np.flatnonzero(edges.ravel() >= 0)
    slots = slots[np.argsort(edges.ravel()[slots], kind="stable")]
    sizes = np.bincount(edges.ravel()[slots])
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]).tolist():
        stars = starts[sizes == size]
        for first in range(0, len(stars), _STAR_BLOCK):
            around = slots[stars[first : first + _STAR_BLOCK, None] + np.arange(size)]
            cells, orders = (np.empty(around.shape, dtype) for dtype in (np.int32, np.uint8))
            labels = np.empty((len(around), 2 * size), dtype=np.int32)
            tables = (around, vertices, edge_first, _order_lookup(3))
            kernels.call("walk_stars", *around.shape, *tables, cells, orders, labels)
            remaining = np.arange(len(cells))
            while len(remaining):
                shape = labels[remaining[0]]
                alike = (labels[remaining] == shape).all(axis=1)
                members = tuple((0, 1, a, b) for a, b in shape.reshape(-1, 2).tolist())
                yield PatchGroup(members, cells[remaining[alike]], orders[remaining[alike]])
                remaining = remaining[~alike]
