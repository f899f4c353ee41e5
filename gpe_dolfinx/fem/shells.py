"""A mesh for a field in all of space: the gas's mesh, inside shells that are scaled copies of its
wall. The domain must be convex."""

import itertools

import numpy as np

from ..geometry.domains import Cells
from ..geometry.reference import lagrange
from ..runtime import parallel
from .meshes import Frame, Mesh, build_mesh, cells_of
from .space import Space

_WIDEST_RATIO = 2.5  # of a shell's outer and inner distance; thicker ones slow the multigrid


def shell_scales(space: Space, decay: int, error: float) -> tuple[np.ndarray, float]:
    """Factors on the wall, from 1 up, that leave about this relative error in the field's energy;
    and the relative error of the leading multipole's energy beyond the last.

    The share of the energy beyond the factor s is 1/s^decay. Polynomials on a shell converge at the
    rate of Bernstein's ellipse through the nearest source, which is a wall cell's width inside.
    """
    halves, degree = np.ptp(space.symmetry.whole(space.bounds), axis=1) / 2, space.degree
    width = parallel.largest(space.comm, np.ptp(space.corners[space.walls[0]], axis=1))
    width, aspect = min(width, halves.min()) / halves.max(), halves.max() / halves.min()
    scales, source = [1.0], 1 - width
    while True:
        nearness = min(aspect / scales[-1], 1)
        # The next multipole, and the leading one's interpolation on the last wall.
        misfit = nearness**2 + (width * aspect / 4) ** (degree + 1)
        if nearness**decay * misfit < error:
            return np.array(scales), misfit
        ellipse = ((2 * degree / scales[-1]) ** decay / error) ** (1 / (2 * degree))
        ratio = min(((ellipse + 1) / max(ellipse - 1, 1e-9)) ** 2, _WIDEST_RATIO)
        scales.append(source + (scales[-1] - source) * ratio)


def with_shells(
    space: Space, scales: np.ndarray, frame: Frame
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """The mesh; for each of its cells, the space's cell that it is or that it lies beyond; and
    flags on those that are the space's. All stay on their ranks. Collective."""
    dim, count = space.dim, len(scales)
    centre = space.symmetry.whole(space.bounds).mean(axis=1)[space.symmetry.axes]
    (vertices, simplices, maps), (cells, opposite) = cells_of(space.mesh), space.walls
    facets = (opposite[:, None] + 1 + np.arange(dim)) % (dim + 1)
    # Prisms whose vertices ascend are cut alike on the faces that they share.
    facets = np.take_along_axis(facets, simplices[cells[:, None], facets].argsort(axis=1), axis=1)
    all_simplices, all_maps = [count * simplices], [maps]
    for shell, first in itertools.product(range(count - 1), range(dim)):
        layers, corners = np.divmod(first + np.arange(dim + 1), dim)
        all_simplices.append(count * simplices[cells[:, None], facets[:, corners]] + shell + layers)
        all_maps.append(_maps(space, cells, facets[:, corners], scales[shell + layers], centre))
    vertices = vertices[:, None] + (vertices[:, None] - centre) * (scales[:, None] - 1)
    whole = Cells(
        vertices.reshape(-1, dim), np.concatenate(all_simplices), np.concatenate(all_maps)
    )
    mesh, order = build_mesh(space.comm, whole, frame, np.arange(len(whole.simplices)))
    parents = np.append(np.arange(space.cell_count), np.tile(cells, (count - 1) * dim))
    return mesh, parents[order], order < space.cell_count


def _maps(
    space: Space, cells: np.ndarray, corners: np.ndarray, scales: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """Of the simplices whose vertices are these corners of the cells, times these scales."""
    if not space.mesh.map_degree:
        return np.empty((len(cells), 0, space.dim))
    element = lagrange(space.dim, space.mesh.map_degree)
    weights, maps = element.nodes * scales, np.empty((len(cells), element.size, space.dim))
    factors = weights.sum(axis=1, keepdims=True)
    for kind in np.unique(corners, axis=0):
        alike = (corners == kind).all(axis=1)
        on_wall = element.at(weights / factors @ np.eye(space.dim + 1)[kind])
        maps[alike] = centre + factors * (on_wall @ space.mesh.maps[cells[alike]] - centre)
    return maps
