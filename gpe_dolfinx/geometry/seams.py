"""Where the parts of a mesh meet. Any facet with only one cell is a wall, so a seam that is not
sewn changes the problem."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..runtime.errors import InputError

# Two places are one if they agree to single precision, and far better than the cells' size.
_ROUND_OFF = 1e-6
_OF_A_CELL = 1e-4
_NARROW_GAP = 0.01  # of a cell
_BLOCK = 500  # facets at a time


def place(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{c:.6g}" for c in point) + ")"


def overlap_error(point: np.ndarray) -> InputError:
    return InputError(
        f"cells overlap near {place(point)}; unite the parts before meshing (in Gmsh: BooleanUnion)"
    )


def components(count: int, links: np.ndarray) -> np.ndarray:
    """A label for each of `count` items, shared by those that rows of `links` connect."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def coinciding(vertices: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """For each vertex, the first one at the same place."""
    from scipy.spatial import KDTree

    reach = np.full(len(vertices), _ROUND_OFF * np.abs(vertices).max())
    for cells in blocks:
        widths = np.ptp(vertices[cells], axis=1)
        np.minimum.at(reach, cells, _OF_A_CELL * widths.min(axis=1, keepdims=True))
    distinct, numbers = np.unique(vertices, axis=0, return_index=True, return_inverse=True)[1:]
    places, reach = vertices[distinct], reach[distinct]
    gaps, others = KDTree(places).query(places, k=8, distance_upper_bound=reach.max())
    own, k = np.nonzero(gaps <= reach[:, None])
    labels = components(len(places), np.column_stack([own, others[own, k]]))[numbers.ravel()]
    return np.unique(labels, return_index=True)[1][labels]


class Walls:
    """The boundary of a mesh of simplices, whose rows of vertex numbers are sorted.

    Raises an InputError if cells overlap.

    Attributes:
        pieces: For each cell a label, shared by the cells that can be reached across facets.
    """

    def __init__(self, vertices: np.ndarray, cells: np.ndarray) -> None:
        self._corners, self._round_off = vertices[cells], _ROUND_OFF * np.abs(vertices).max()
        count, width = cells.shape
        facets = np.concatenate([np.delete(cells, k, axis=1) for k in range(width)])
        orientation = np.linalg.det(self._corners[:, 1:] - self._corners[:, :1]) > 0
        sides = np.concatenate([orientation ^ (k % 2 == 1) for k in range(width)])
        order = np.lexsort([sides, *facets.T])
        shared = (facets[order[1:]] == facets[order[:-1]]).all(axis=1)
        pairs = np.column_stack([order[:-1], order[1:]])[shared]
        if (folded := sides[pairs[:, 0]] == sides[pairs[:, 1]]).any():
            raise overlap_error(vertices[facets[pairs[folded][0, 0]]].mean(axis=0))
        self.pieces = components(count, pairs % count)

        lone = np.delete(np.arange(len(facets)), pairs.ravel())
        self._facets, self._owners = vertices[facets[lone]], lone % count
        inwards = _gradients(self._corners[self._owners])[np.arange(len(lone)), lone // count]
        self._heights = 1 / np.linalg.norm(inwards, axis=1)
        self._normals = -inwards * self._heights[:, None]
        self._check_overlap()

    def contact(self) -> np.ndarray | None:
        """A point at which a wall has cells on both sides, if there is one."""
        return self._hit(self._hair(), 0.95)

    def narrow_gap(self) -> np.ndarray | None:
        """A point at which two walls face each other across a tiny part of a cell's width."""
        return self._hit(_NARROW_GAP * self._heights, 0.5)

    def _hair(self) -> np.ndarray:
        return np.minimum(self._round_off, _OF_A_CELL * self._heights)

    def _check_overlap(self) -> None:
        point = self._hit(-self._hair(), 0.95)
        if point is None and self.pieces.any():  # one piece may lie wholly within another
            one_of_each = np.unique(self.pieces[self._owners], return_index=True)[1]
            point = self._hit(-self._hair(), 0.95, one_of_each)
        if point is not None:
            raise overlap_error(point)

    def _hit(
        self, distances: np.ndarray, size: float, chosen: np.ndarray | None = None
    ) -> np.ndarray | None:
        """Shrink the facets to `size` and move them outwards. Returns the centre of one that then
        cuts a cell not its own: any cell for `chosen` facets, and otherwise one at a wall."""
        cells = np.unique(self._owners) if chosen is None else np.arange(len(self._corners))
        chosen = np.arange(len(self._facets)) if chosen is None else chosen
        centres = self._facets.mean(axis=1, keepdims=True)
        moved = centres + size * (self._facets - centres) + (distances * self._normals.T).T[:, None]
        for f, c in _nearby(moved[chosen], self._corners[cells]):
            f, c = chosen[f], cells[c]
            f, c = f[c != self._owners[f]], c[c != self._owners[f]]
            if len(cutting := f[_cut(moved[f], self._normals[f], self._corners[c])]):
                return centres[cutting[0], 0]
        return None


def _gradients(corners: np.ndarray) -> np.ndarray:
    """Of the barycentric coordinates, with the shape (cell, vertex, dim)."""
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)


def _nearby(a: np.ndarray, b: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of simplices, one of `a` and one of `b`, whose bounding boxes meet."""
    from scipy.spatial import KDTree

    def groups(corners: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, KDTree, float]]:
        """Of similar size, so that one search radius suits them all."""
        centres = (corners.min(axis=1) + corners.max(axis=1)) / 2
        radii = np.ptp(corners, axis=1).max(axis=1) / 2
        sizes = np.frexp(radii)[1] // 2
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            for part in np.array_split(alike, 1 + len(alike) // most):
                yield part, KDTree(centres[part]), radii[part].max()

    (a_low, a_high), (b_low, b_high) = ((x.min(axis=1), x.max(axis=1)) for x in (a, b))
    for ours, theirs in itertools.product(groups(a, _BLOCK), groups(b, len(b) + 1)):
        near = ours[1].sparse_distance_matrix(
            theirs[1], ours[2] + theirs[2], p=np.inf, output_type="ndarray"
        )
        i, j = ours[0][near["i"]], theirs[0][near["j"]]
        if (meet := ((a_low[i] <= b_high[j]) & (b_low[j] <= a_high[i])).all(axis=1)).any():
            yield i[meet], j[meet]


def _cut(facets: np.ndarray, normals: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The pairs of a facet and a cell that no plane separates."""
    pairs, dim = np.arange(len(cells)), cells.shape[2]

    def unseparated(axes: np.ndarray) -> np.ndarray:
        origin, axes = cells[pairs, :1], axes.transpose(0, 2, 1)
        a, b = (facets[pairs] - origin) @ axes, (cells[pairs] - origin) @ axes
        apart = (a.max(axis=1) < b.min(axis=1)) | (b.max(axis=1) < a.min(axis=1))
        return pairs[~apart.any(axis=1)]

    pairs = unseparated(_gradients(cells))
    pairs = unseparated(normals[pairs, None])
    if dim == 3:
        for start, end in itertools.combinations(range(4), 2):
            edge = cells[pairs, end] - cells[pairs, start]
            ours = facets[pairs] - np.roll(facets[pairs], 1, axis=1)
            pairs = unseparated(np.cross(ours, edge[:, None]))
    return pairs
