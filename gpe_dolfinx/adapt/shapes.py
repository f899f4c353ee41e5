"""The shape of a patch: how its cells are subdivided, and which nodes the pieces share."""

import itertools
from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..fem.kernels.bridge import Struct
from ..fem.kernels.build import Accuracy
from ..fem.kernels.tables import sampling
from ..geometry.reference import lagrange, midpoints, vertex_orders

Cell = tuple[int, ...]  # labels of vertices
Ends = tuple[tuple[int, int], ...]  # a piece's corners, each midway between two of its cell's

_RED: list[Ends] = [
    ((0, 0), (0, 1), (0, 2)),
    ((1, 1), (0, 1), (1, 2)),
    ((2, 2), (0, 2), (1, 2)),
    ((0, 1), (0, 2), (1, 2)),
]


def subdivide(cell: Sequence[int], centre: Sequence[int]) -> list[Ends]:
    """Split the edges that `cell` shares with the patch's centre: red if there are three of them,
    green if there is one."""
    shared = [k for k, vertex in enumerate(cell) if vertex in centre]
    whole = [(k, k) for k in range(len(cell))]
    if len(shared) == 3:
        return _RED
    if len(shared) == 2:
        middle = (shared[0], shared[1])
        return [
            tuple(middle if k == moved else ends for k, ends in enumerate(whole))
            for moved in shared
        ]
    return [tuple(whole)]


@cache
def _piece_tables(
    dim: int, degree: int, accuracy: Accuracy, map_degree: int, field_degree: int
) -> tuple[list[Ends], list[np.ndarray]]:
    """The kinds of piece, and the fields of `Shape` that depend on no more than these."""
    cell, element = range(dim + 1), lagrange(dim, degree)
    centres = [cell, range(dim)] if dim < 3 else [range(2)]  # as a patch's cells see its centre
    kinds = [ends for centre in centres for ends in subdivide(cell, centre)]
    corners = [midpoints(np.array(ends)) for ends in kinds]
    exactness = accuracy.exactness(degree)
    return kinds, [
        vertex_orders(dim),
        *(lagrange(dim, p).node_orders for p in (degree, field_degree, map_degree or 1)),
        np.array([_anchored(element.at(element.nodes @ c)) for c in corners], accuracy.dtype),
        np.array(
            [
                sampling(dim, degree, exactness, map_degree, piece, field_degree)
                for piece in corners
            ],
            accuracy.dtype,
        ),
    ]


def _anchored(restriction: np.ndarray) -> np.ndarray:
    """The same map between nodal values that are anchored, as simplex.h says."""
    anchored = np.column_stack([np.ones(len(restriction)), restriction[:, 1:]])
    anchored[1:] -= anchored[0]
    return anchored


@cache
def patch_shape(
    members: tuple[Cell, ...],
    open_facets: tuple[tuple[int, int], ...],
    degree: int,
    accuracy: Accuracy,
    map_degree: int,
    field_degree: int,
) -> Struct:
    """`Shape` in patches.c. The centre is the first cell, or its first edge in 3D. Every member
    lists the vertices that it shares with the centre first."""
    dim = len(members[0]) - 1
    centre = members[0][:2] if dim == 3 else members[0]
    element = lagrange(dim, degree)
    kinds, shared_tables = _piece_tables(dim, degree, accuracy, map_degree, field_degree)
    opened = [set(members[m]) - {members[m][opposite]} for m, opposite in open_facets]
    pieces = [(m, ends) for m, cell in enumerate(members) for ends in subdivide(cell, centre)]
    # A corner is named by the labels that it lies between, which neighbours agree on.
    corners = [[frozenset(members[m][k] for k in pair) for pair in ends] for m, ends in pieces]
    facets = Counter(frozenset(f) for piece in corners for f in itertools.combinations(piece, dim))
    boundary = {
        frozenset(part)
        for facet, count in facets.items()
        for size in range(1, dim + 1)
        for part in itertools.combinations(facet, size)
        if count == 1 and frozenset().union(*facet) not in opened
    }
    shared = element.size - element.interior
    unknowns: dict[frozenset, int] = {}
    rows = []
    for (member, ends), names in zip(pieces, corners, strict=True):
        free = {}
        for node, place in enumerate(element.lattice[:shared].tolist()):
            weights = {name: weight for name, weight in zip(names, place, strict=True) if weight}
            if frozenset(weights) not in boundary:
                free[unknowns.setdefault(frozenset(weights.items()), len(unknowns))] = node
        nodes = [*(free[k] for k in sorted(free)), *range(shared, element.size)]
        row = [member, kinds.index(ends), *itertools.chain(*ends), len(nodes)]
        for entries in (nodes, sorted(free)):
            row += entries + [0] * (element.size - len(entries))
        rows.append(row)
    table = np.array(rows, dtype=np.int32)
    counts = (len(pieces), len(members), len(unknowns), lagrange(dim, field_degree).size)
    return Struct(*shared_tables, table, *counts)
