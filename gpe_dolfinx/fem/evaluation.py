"""The values of a finite element function at any points."""

import hashlib
from functools import reduce

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from ..geometry.reference import barycentric, lagrange
from ..geometry.symmetry import Symmetry
from ..runtime import parallel
from .space import Space

_BLOCK = 20_000
_SLACK = 1e-10  # by which a barycentric coordinate may be negative
_NEWTON_STEPS = 12


def evaluate(space: Space, u: np.ndarray, points: np.ndarray) -> np.ndarray:
    """u's real components at the rows of `points`, in the mesh's coordinates, and zero outside
    the mesh. A last column is 1 inside.

    Collective. The ranks may ask for the same points or for different ones.
    """
    comm = space.comm
    if comm.size > 1 and len(set(comm.allgather(hashlib.sha1(points.tobytes()).digest()))) > 1:
        start = parallel.offset(comm, len(points))
        everyone = evaluate(space, u, np.concatenate(comm.allgather(points)))
        return everyone[start : start + len(points)]
    # A point between ranks is found by each of them, so count the finds.
    found = np.zeros((len(points), u.shape[1] + 1))
    tree, boxed = _tree(space)
    for first in range(0, len(points) if space.cell_count else 0, _BLOCK):
        block = points[first : first + _BLOCK]
        near = dolfinx.geometry.compute_collisions_points(
            tree, np.pad(block, ((0, 0), (0, 3 - space.dim)))
        )
        rows, cells = np.repeat(np.arange(len(block)), np.diff(near.offsets)), boxed[near.array]
        places = _pulled_back(space, cells, block[rows])
        inside = np.flatnonzero(reduce(np.minimum, places.T) > -_SLACK)
        inside = inside[np.unique(rows[inside], return_index=True)[1]]
        basis, nodal = space.element.at(places[inside]), u[space.dofs[cells[inside]]]
        found[first + rows[inside], :-1] = np.einsum("pn,pnc->pc", basis, nodal)
        found[first + rows[inside], -1] = 1
    found = parallel.summed(comm, found)
    return found / np.maximum(found[:, -1:], 1)


def values_at(
    space: Space, u: np.ndarray, species: int, points: np.ndarray, symmetry: Symmetry | None = None
) -> np.ndarray:
    """Each species' real or complex values at rows of points of the whole domain, if u has the
    space's symmetry or this one; and beyond it along a period. Collective."""
    images, factors = (symmetry or space.symmetry).fold(space.mesh.frame.boundary.wrapped(points))
    return by_species(evaluate(space, u, images)[:, :-1], species) * factors[:, None]


def by_species(values: np.ndarray, species: int) -> np.ndarray:
    """Real or complex values from the real components on the last axis."""
    return values if values.shape[-1] == species else values[..., ::2] + 1j * values[..., 1::2]


def covers(space: Space, points: np.ndarray) -> np.ndarray:
    """Flag the rows of `points` that lie in the whole domain. Collective."""
    return evaluate(space, space.zeros()[:, :0], space.symmetry.fold(points)[0])[:, -1] > 0


def _tree(space: Space) -> tuple[dolfinx.geometry.BoundingBoxTree, np.ndarray]:
    """A tree of the cells' bounding boxes, and the cell in each."""
    mesh, dim, padding = space.mesh, space.dim, 1e-13 * np.abs(space.corners).max(initial=0)
    if not (mesh.map_degree and space.cell_count):
        tree = dolfinx.geometry.bb_tree(mesh.straight, dim, padding=padding)
        return tree, np.arange(space.cell_count)
    # The diagonals of the curved cells' boxes have the same boxes.
    low, high = mesh.maps.min(axis=1), mesh.maps.max(axis=1)
    margin = (0.3 / mesh.map_degree * mesh.curved * (high - low).max(axis=1))[:, None]
    diagonals = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF,
        cells=np.arange(2 * len(low)).reshape(-1, 2),
        x=np.stack([low - margin, high + margin], axis=1).reshape(-1, dim),
        e=ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(dim,))),
    )
    tree = dolfinx.geometry.bb_tree(diagonals, 1, padding=padding)
    return tree, np.asarray(diagonals.topology.original_cell_index)


def _pulled_back(space: Space, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of each point in its cell. Some are negative if it is outside."""
    mesh, (distinct, which) = space.mesh, np.unique(cells, return_inverse=True)
    corners = space.corners[distinct]
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1]).take(which, axis=0)
    offsets = points - corners[:, 0].take(which, axis=0)
    places = barycentric(np.einsum("pa,pak->pk", offsets, inverses))
    moving = np.flatnonzero(mesh.curved[cells])
    moving = moving[(places[moving] >= -2 * mesh.overhang[cells[moving]]).all(axis=1)]
    trial = _nearest_inside(places[moving], inverses[moving])
    for _ in range(_NEWTON_STEPS):
        if not len(moving):
            return places
        basis = lagrange(space.dim, mesh.map_degree).tabulate(1, trial)
        mapped = basis.transpose(1, 0, 2) @ mesh.maps[cells[moving]]
        inverses = np.linalg.inv(mapped[:, 1:])
        step = ((points[moving] - mapped[:, 0])[:, None] @ inverses)[:, 0]
        places[moving] = barycentric(trial[:, 1:] + step)
        before, trial = trial, _nearest_inside(places[moving], inverses)
        moved = np.abs(trial - before).max(axis=1)
        doubt = 8 * mesh.overhang[cells[moving]].max(axis=1) * moved
        going = (moved > 1e-8) & (places[moving].min(axis=1) > -doubt - _SLACK)
        moving, trial = moving[going], trial[going]
    return places


def _nearest_inside(places: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """Places in the cells, where alone their maps hold. They move at right angles to the facet that
    they are furthest beyond, or they would slide far along a flat cell."""
    rows, slopes = np.arange(len(places)), barycentric(inverses) - np.eye(places.shape[1])[0]
    worst = places.argmin(axis=1)
    along = np.einsum("pa,pak->pk", slopes[rows, :, worst], slopes)
    depth = np.minimum(places[rows, worst], 0) / along[rows, worst]
    inside = np.maximum(places - depth[:, None] * along, 0)
    return inside / inside.sum(axis=1, keepdims=True)


def centre_of(space: Space, amplitude: np.ndarray) -> np.ndarray:
    """Of the mass, to the resolution of the mesh. Collective."""
    masses = (np.abs(amplitude) ** 2).sum(axis=1)[space.dofs].mean(axis=1) * space.volumes
    masses, x = masses / parallel.total(space.comm, masses), space.corners.mean(axis=1)
    centre = parallel.summed(space.comm, masses @ x)
    for axis, start, end in space.mesh.frame.boundary.periods:  # the gas may straddle the seam
        angles = 2 * np.pi * (x[:, axis] - start) / (end - start)
        mean = complex(*parallel.summed(space.comm, [masses @ f(angles) for f in (np.cos, np.sin)]))
        if abs(mean) > 0.01:
            centre[axis] = start + (end - start) * (np.angle(mean) / (2 * np.pi) % 1)
    return centre
