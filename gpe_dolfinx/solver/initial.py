"""A user's `initial` as a guess."""

from functools import partial
from typing import Any

import dolfinx
import numpy as np

from ..expressions.parser import parse
from ..fem.evaluation import values_at
from ..fem.meshes import Frame, build_mesh
from ..fem.space import Space
from ..flow.guesses import Guess, ripple, thomas_fermi
from ..geometry.boundary import all_reflecting
from ..geometry.reference import lagrange
from ..geometry.symmetry import Symmetry
from ..geometry.user_mesh import cells_from_dolfinx
from ..model.potentials import call_on_points
from ..output.snapshot import Snapshot
from ..runtime import parallel
from ..runtime.errors import InputError, brief
from .state import State
from .task import Task


def as_guess(task: Task, start: Any) -> Guess:
    """Collective."""
    functional, dim = task.functional, task.problem.domain.dim
    if isinstance(start, dolfinx.fem.Function):
        start = _as_snapshot(start, functional.species)
    if isinstance(start, State):
        start = start.snapshot
    if isinstance(start, str):
        start = parse(start, dim, task.problem.parameters)
    if not (callable(start) or isinstance(start, Snapshot)):
        raise InputError(f"initial must be a function of points or a state, not {brief(start)}")
    if isinstance(start, Snapshot):
        if (theirs := start.symmetry.dim) != dim:
            raise InputError(f"the initial state is {theirs}D, but the problem is {dim}D")
        if (count := start.species) not in (1, functional.species):
            raise InputError(f"the initial state has {count} components, not {functional.species}")

    def guess(space: Space) -> np.ndarray:
        if not task.settings.seeks_minimum:  # its signs and phases say which state is meant
            x = space.symmetry.embed(space.node_coordinates())
            return _values(start, space, x, functional.species)
        images = space.symmetry.images(space.node_coordinates())
        samples = [_values(start, space, x, functional.species) for x in images]
        values = np.abs(samples).max(axis=0) if samples[1:] else samples[0]
        if isinstance(start, Snapshot) and task.is_in_free_space:  # the cloud may have moved away
            values = values + 1e-8 * thomas_fermi(functional, space)
        if functional.is_convex:
            return values
        return values * ripple(space, np.random.default_rng(task.settings.seed))

    return guess


def in_first_zone(task: Task, guess: Guess) -> Guess:
    """The guess, with the whole turns of phase along each period that make its current least. The
    flow could not add them: in a repulsive gas every such current persists."""
    waves = np.zeros(task.problem.domain.dim)
    for period in task.problem.domain.boundary.periods:
        step = 2 * np.pi / period.length
        waves[period.axis] = -step * round(task.problem.quasimomentum[period.axis] / step)
    if not waves.any():
        return guess
    return lambda space: guess(space) * np.exp(1j * waves @ space.node_coordinates())[:, None]


def _values(start: Any, space: Space, x: np.ndarray, species: int) -> np.ndarray:
    """Of shape (node, species)."""
    values = None
    if isinstance(start, Snapshot):
        values = values_at(*start.on_mesh(), start.species, x.T)

    def row(j: int, points: np.ndarray) -> Any:
        result = np.asarray(start(points))
        return result[j] if result.shape == (species, points.shape[1]) else result

    with parallel.together(space.comm):
        if values is None:
            rows = (call_on_points(partial(row, j), x, "the initial guess") for j in range(species))
            values = np.column_stack(list(rows)) if x.size else np.zeros((0, species))
        if not np.isfinite(np.delete(values, space.boundary, axis=0)).all():
            raise InputError("the initial guess is NaN or infinite in part of the domain")
    return np.broadcast_to(values, (x.shape[1], species))


def _as_snapshot(function: dolfinx.fem.Function, species: int) -> Snapshot:
    mesh, element = function.function_space.mesh, function.function_space.ufl_element()
    dim, components = mesh.topology.dim, int(np.prod(function.ufl_shape))
    if components not in (1, 2, species, 2 * species):
        raise InputError("the initial function must be scalar, or hold real and imaginary parts")
    degree = min(max(element.degree, 1), 4)
    nodal = dolfinx.fem.Function(
        dolfinx.fem.functionspace(mesh, lagrange(dim, degree).ufl(components))
    )
    nodal.interpolate(function)
    cells = cells_from_dolfinx(mesh)
    dofs = nodal.function_space.dofmap.list[: len(cells.simplices)]
    values = nodal.x.array.reshape(-1, components)[dofs]
    mesh, values = build_mesh(
        mesh.comm, cells, Frame(Symmetry(dim), None, all_reflecting(dim)), values
    )
    space, count = Space(mesh, degree, components), 1 if components % species else species
    return Snapshot.of(space, space.from_cell_values(values), count)
