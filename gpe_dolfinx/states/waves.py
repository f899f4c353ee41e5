"""Meshes on which a state that is no minimum can show its waves. All is collective."""

import itertools
import math
from dataclasses import replace

import numpy as np

from ..adapt.refinement import refine_mesh
from ..convergence.saddles import SADDLES
from ..fem.energy import Energy
from ..fem.space import Space, nodal_peaks
from ..flow.guesses import Guess
from ..model.extent import far_potential, free_box
from ..runtime import parallel
from ..solver.first_meshes import fitted_mesh, mesh_of_box
from ..solver.minimum import energy_on, expected_error
from ..solver.starts import Start
from ..solver.task import Task
from .stationary import balanced

_ROUGH_TOL = {1: 1e-9, 2: 1e-6, 3: 1e-4}  # at which a mesh is still small
_EMPTY = 1e-4  # of the peak density
_MOST_BOXES = 3  # a box that cuts a guess off raises its μ, so the next one has room to spare


def rough(task: Task) -> Task:
    """For states that only lead to the one that is sought."""
    tol = max(task.settings.tol, _ROUGH_TOL[len(task.symmetry.axes)])
    tol = tol ** min(1, task.settings.degree / 4)
    return replace(task, settings=replace(task.settings, tol=tol, refinement="adaptive"))


def too_wide(energy: Energy, levels: np.ndarray) -> np.ndarray:
    """Flags on the cells that cannot show the waves of atoms with these energies. A soliton's or a
    vortex's core is as narrow as these."""
    space = energy.space
    squares = (2 * (levels - energy.lowest) / energy.functional.diffusion).max(axis=1)
    widths = (space.volumes * math.factorial(space.dim)) ** (1 / space.dim)
    return squares * widths**2 > (SADDLES.cell_phase * space.degree) ** 2


def roomy_box(task: Task, bounds: np.ndarray, levels: np.ndarray) -> np.ndarray | None:
    """In free space, one that holds all places which atoms with these energies reach, unless the
    bounds do or the atoms escape."""

    def box() -> np.ndarray:
        escapes = any(mu >= far_potential(task.functional, j) for j, mu in enumerate(levels))
        return bounds if escapes else free_box(task.functional, task.settings.tol, levels)[0]

    if not task.is_in_free_space:
        return None
    lacking = np.maximum((parallel.on_root(task.problem.comm, box) - bounds) * [-1, 1], 0)
    is_roomy = (lacking < 0.05 * np.ptp(bounds, axis=1, keepdims=True)).all()
    return None if is_roomy else bounds + lacking * [-1, 1]


def resolving_start(task: Task, guess: Guess, bounds: np.ndarray | None = None) -> Start:
    """`bounds` are those of the mesh that the guess comes from, if it does."""
    comm, bounds = task.problem.comm, bounds if task.is_in_free_space else None
    mesh = fitted_mesh(task) if bounds is None else mesh_of_box(task, comm, bounds, None)
    boxes = itertools.count(1)
    while True:
        arrival = Start(mesh, guess, fits=True).arrival(task)
        space: Space = arrival.space
        energy = energy_on(task, space, arrival.u, expected_error(task, []))
        iterate = balanced(energy, arrival.u)
        peaks = nodal_peaks(space, iterate.u)
        coarse = too_wide(energy, iterate.levels) & (peaks > _EMPTY * parallel.largest(comm, peaks))
        if parallel.anywhere(comm, coarse) and space.unknowns < task.settings.max_dofs / 4:
            mesh = refine_mesh(space.mesh, coarse, gently=True)
            continue
        wider = roomy_box(task, space.bounds, iterate.levels) if bounds is None else None
        if wider is None or next(boxes) == _MOST_BOXES:
            return Start(space.mesh, space.cell_values(iterate.u))
        mesh = mesh_of_box(task, comm, wider, None)
