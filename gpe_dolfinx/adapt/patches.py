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


def find_patches(own: CellData, halo: CellData) -> Iterator[PatchGroup]:
    vertices, hinges, open_facets = (
        np.vstack([getattr(own, name), getattr(halo, name)])
        if len(halo.shift)
        else getattr(own, name)
        for name in ("vertices", "hinges", "open_facets")
    )
    if own.corners.shape[2] == 3:
        groups = _edge_stars(vertices, hinges)
    else:
        groups = _facet_patches(vertices, hinges, len(own.vertices))
    for group in groups:
        yield from _by_open_facets(group, open_facets) if open_facets.any() else [group]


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


def _facet_patches(vertices: np.ndarray, facets: np.ndarray, count: int) -> Iterator[PatchGroup]:
    sides = vertices.shape[1]
    dim = sides - 1
    # A slot is a cell's side, and also the vertex opposite. An inner facet has two slots.
    facets = (facets[:, ::-1] if dim == 1 else facets).ravel()
    slots = np.arange(len(facets), dtype=np.int32)
    last, first = np.zeros((2, facets.max(initial=0) + 2), dtype=np.int32)
    last[facets], first[facets[::-1]] = slots, slots[::-1]
    both, vertices = last.astype(np.int64) + first, vertices.ravel()
    pairs = list(itertools.combinations(range(sides), 2))
    for start in range(0, count, _BLOCK):
        centres = np.arange(start, min(start + _BLOCK, count), dtype=np.int32)
        cells = np.empty((len(centres), sides + 1), dtype=np.int32)
        orders = np.zeros(cells.shape, dtype=np.uint8)
        cells[:, 0] = centres
        code, apexes = np.zeros(len(centres), dtype=np.int8), []
        for side in range(sides):
            slot = sides * centres + side
            across = both[facets[slot]] - slot
            neighbour = cells[:, side + 1] = across // sides
            apex = across - sides * neighbour
            if dim == 1:
                orders[:, side + 1] = 1 - apex
            else:  # the neighbour lists the facet's vertices as the centre does, then its apex
                lead = vertices[sides * centres + (side == 0)]
                flipped = vertices[sides * neighbour + (apex == 0)] != lead
                orders[:, side + 1] = np.array([3, 5, 1, 4, 0, 2])[2 * apex + flipped]
            code |= (across != slot).view(np.int8) << side
            apexes.append(vertices[across])
        for k, (a, b) in enumerate(pairs):  # around a vertex of three cells, neighbours meet
            code |= (apexes[a] == apexes[b]).view(np.int8) << (sides + k)
        for kind in np.flatnonzero(np.bincount(code)).tolist():
            labels = list(range(sides, 2 * sides))
            for k, (a, b) in enumerate(pairs):
                if kind >> (sides + k) & 1:
                    labels[b] = labels[a]
            present = [side for side in range(sides) if kind >> side & 1]
            around = [(*(v for v in range(sides) if v != side), labels[side]) for side in present]
            rows, columns = np.flatnonzero(code == kind), [0, *(side + 1 for side in present)]
            chosen = [array.take(rows, axis=0).take(columns, axis=1) for array in (cells, orders)]
            yield PatchGroup((tuple(range(sides)), *around), chosen[0], chosen[1])


def _edge_stars(vertices: np.ndarray, edges: np.ndarray) -> Iterator[PatchGroup]:
    ends = basix.topology(lagrange(3, 1).cell)[1]
    edge_first = np.array([[*edge, *(v for v in range(4) if v not in edge)] for edge in ends])
    slots = np.flatnonzero(edges.ravel() >= 0)
    slots = slots[np.argsort(edges.ravel()[slots], kind="stable")]
    sizes = np.bincount(edges.ravel()[slots])
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]).tolist():
        stars = starts[sizes == size]
        for first in range(0, len(stars), _STAR_BLOCK):
            cells, edge = np.divmod(
                slots[stars[first : first + _STAR_BLOCK, None] + np.arange(size)], 6
            )
            order = edge_first[edge]
            numbers = vertices[cells[:, :, None], order]
            reversed_edge = numbers[:, :, 0] > numbers[:, :, 1]
            order[reversed_edge] = order[reversed_edge][:, [1, 0, 2, 3]]
            sequence, turned, rim = _walk_around(numbers[:, :, 2:])
            rows = np.arange(len(cells))[:, None]
            cells, order = cells[rows, sequence].astype(np.int32), order[rows, sequence]
            order[turned] = order[turned][:, [0, 1, 3, 2]]
            orders = _order_lookup(3)[order[..., 0], order[..., 1], order[..., 2]]
            # A vertex of the rim is labelled by where it first appears.
            labels = 2 + (rim[:, :, None] == rim[:, None, :]).argmax(axis=2)
            remaining = np.arange(len(cells))
            while len(remaining):
                shape = labels[remaining[0]]
                alike = (labels[remaining] == shape).all(axis=1)
                members = tuple((0, 1, a, b) for a, b in shape.reshape(-1, 2).tolist())
                yield PatchGroup(members, cells[remaining[alike]], orders[remaining[alike]])
                remaining = remaining[~alike]


def _walk_around(rims: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Order each star's cells so that one follows the other, given their edges (star, cell, 2) on
    its rim. Returns the order, which cells are entered at their second vertex, and the path."""
    count, size, _ = rims.shape
    rows, flat = np.arange(count), rims.reshape(count, -1)
    loose_end = (flat[:, :, None] == flat[:, None, :]).sum(axis=2) == 1
    unvisited, wanted = np.ones(flat.shape, dtype=bool), loose_end
    entries = np.empty((count, size), dtype=int)
    for k in range(size):
        entry = entries[:, k] = (unvisited * (1 + wanted)).argmax(axis=1)
        unvisited[rows, entry] = unvisited[rows, entry ^ 1] = False
        wanted = flat == flat[rows, entry ^ 1][:, None]
    path = flat[rows[:, None, None], np.stack([entries, entries ^ 1], axis=2)]
    return entries // 2, entries % 2 == 1, path.reshape(count, -1)
