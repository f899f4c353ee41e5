"""The first mesh: the domain's own, or one that is fitted to the cloud. All is collective."""

import math
from functools import partial

from mpi4py import MPI

import numpy as np

from ..adapt.refinement import refine_mesh
from ..adapt.survey import surveyed
from ..fem.evaluation import evaluate
from ..fem.meshes import Frame, Mesh, first_mesh
from ..fem.space import Space, nodal_peaks
from ..flow.guesses import fermi_cloud
from ..flow.lattices import FOLLOWING
from ..geometry.domains import Box, Domain, FreeSpace, default_cells, face_names
from ..geometry.simplices import cell_volumes
from ..geometry.stepped import SteppedBox
from ..model.extent import extent_in, free_box, stretch_for
from ..quadrature.pieces import lies_on_faces
from ..runtime import parallel
from .layers import around_circles, wall_layers
from .task import Task

_NODE_SPACING = {2: 1.0, 3: 1.7}  # times the wavenumber in a vortex lattice


def fitted_mesh(task: Task) -> Mesh:
    functional, domain, comm = task.functional, task.problem.domain, task.problem.comm
    stretches = task.method.fits_meshes and functional.is_convex and len(task.symmetry.axes) > 1
    stretch = None
    if task.is_in_free_space:
        bounds, extents = parallel.on_root(comm, lambda: free_box(functional, task.settings.tol))
        return mesh_of_box(
            task, comm, bounds, stretch_for(functional, extents) if stretches else None
        )
    if stretches and isinstance(domain, Box) and domain.has_default_cells:
        stretch = parallel.on_root(comm, lambda: _stretch_in_box(task))
    if stretch:
        return mesh_of_box(task, comm, task.symmetry.cut(domain.bounds), stretch)
    return _prepared(task, comm, domain, None)


def mesh_of_box(
    task: Task, comm: MPI.Comm, bounds: np.ndarray, stretch: tuple[float, ...] | None
) -> Mesh:
    """`bounds` are in the mesh's coordinates."""
    if task.is_in_free_space:
        bounds = around_circles(task, bounds)
    whole, sides = task.symmetry.whole(bounds), np.ptp(bounds, axis=1) / (stretch or 1)
    sides[list(task.symmetry.planes)] *= 2
    counts = np.full(len(whole), 2)
    counts[task.symmetry.axes] = default_cells(sides)
    box = Box(whole, counts.tolist(), **face_names(task.problem.domain))
    return _prepared(task, comm, box, stretch)


def with_features(task: Task, mesh: Mesh) -> Mesh:
    """An earlier run's mesh, refined where it hides narrow features of the fields; or a new one if
    their steps have moved."""
    box = task.problem.domain
    if task.is_in_free_space:
        box = Box(task.symmetry.whole(mesh.bounds))
    if not all(lies_on_faces(surface, mesh) for surface in wall_layers(task, box)):
        return fitted_mesh(task)
    return _surveyed(task, mesh)


def _surveyed(task: Task, mesh: Mesh) -> Mesh:
    for field in {id(field): field for field in task.fields}.values():
        mesh = surveyed(field, mesh, isinstance(task.problem.domain, Box | FreeSpace))
    return mesh


def as_fine_as(space: Space, mesh: Mesh) -> Mesh:
    """The mesh, refined until its cells are about as small as the space's in the same places."""
    fineness = space.from_cell_values(
        np.broadcast_to(1 / space.volumes[:, None, None], (*space.dofs.shape, 1))
    )
    while True:
        corners = mesh.corners
        wanted = evaluate(space, fineness[:, :1], corners.mean(axis=1))[:, 0]
        if not parallel.anywhere(mesh.comm, coarse := wanted * cell_volumes(corners) > 2**mesh.dim):
            return mesh
        mesh = refine_mesh(mesh, coarse, gently=True)


def _prepared(
    task: Task, comm: MPI.Comm, domain: Domain, stretch: tuple[float, ...] | None
) -> Mesh:
    if isinstance(domain, Box) and (
        layers := parallel.on_root(comm, partial(wall_layers, task, domain))
    ):
        domain = SteppedBox(domain, layers)
    mesh = _surveyed(task, first_mesh(comm, domain, Frame(task.symmetry, stretch)))
    return _fit_for_vortices(task, mesh) if task.functional.vorticity else mesh


def _stretch_in_box(task: Task) -> tuple[float, ...] | None:
    """None if the cloud touches a wall, where it has a thin layer."""
    functional, symmetry = task.functional, task.symmetry
    box = symmetry.cut(functional.bounds)
    extents = [extent_in(functional, j, box, box) for j in range(functional.species)]
    for extent in extents:
        touches = np.abs(extent.hull - box) < extent.spacing[:, None] / 2
        touches[list(symmetry.planes), 0] = False
        if touches.any():
            return None
    return stretch_for(functional, extents)


def _fit_for_vortices(task: Task, mesh: Mesh) -> Mesh:
    """Refine the cloud until a core spans a node or two: a coarser mesh pins or expels vortices."""
    while True:
        space = Space(mesh, task.settings.degree, task.functional.components)
        if space.unknowns < 2:
            coarse = np.full(space.cell_count, True)
        else:
            cloud = fermi_cloud(task.functional, space, FOLLOWING)
            spacing = (space.volumes * math.factorial(space.dim)) ** (1 / space.dim) / space.degree
            inside = nodal_peaks(space, cloud.amplitude) > 0.1
            speeds = task.functional.vorticity * space.corners.mean(axis=1)[:, :2]
            wavenumbers = np.sqrt(cloud.depth + (speeds**2).sum(axis=1) / 2)
            coarse = inside & (spacing * wavenumbers > _NODE_SPACING[space.dim])
        if space.unknowns > task.settings.max_dofs / 8 or not parallel.anywhere(space.comm, coarse):
            return mesh
        mesh = refine_mesh(mesh, coarse, gently=True)
