"""Algorithm 2: flow, estimate, mark, refine, until the tolerance is met or a limit is reached."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from ..adapt.grading import Grading, refine_towards
from ..adapt.marking import doerfler
from ..adapt.refinement import refine, refine_mesh
from ..fem.space import Space
from ..flow.guesses import Guess
from ..model.problem import Problem
from ..runtime import parallel
from ..runtime.clock import Clock
from ..runtime.errors import InputError
from .level import Level, solve_level
from .settings import Settings
from .stopping import obstacle, stop_reason

History = list[dict[str, Any]]


@dataclass
class Origin:
    """Where the loop begins: with a guess on a mesh, or with values from an earlier run."""

    mesh: dolfinx.mesh.Mesh
    start: Guess | np.ndarray  # values have the shape (cell, node, component)
    history: History = field(default_factory=list)  # its last entry is for this mesh


def adaptive_flow(
    problem: Problem,
    settings: Settings,
    origin: Origin,
    clock: Clock,
    after_level: Callable[[Level, History], str | None],
) -> tuple[Level, History, str]:
    """Returns the last level, all levels' entries, and why the loop ended.

    `after_level` may end it, by returning a reason.
    """
    began = clock.seconds
    with clock.phase("space"):
        space, u = _first_iterate(problem, settings, origin)
    history = list(origin.history)
    energies = None
    if history:
        resumed = history.pop()
        energies = [resumed["initial_energy"], *resumed["energies"]]
    grading = Grading(enabled=(settings.method, settings.refinement) == ("accelerated", "adaptive"))
    del origin  # or its mesh would stay in memory
    while True:
        level = solve_level(problem, settings, space, u, clock, history, energies)
        history.append(level.entry | {"seconds": space.comm.bcast(clock.seconds)})
        reason = after_level(level, history)
        if reason := stop_reason(settings, level, history) or reason:
            return level, history, reason

        with clock.phase("marking"):
            marked, gently = _mark(settings, level)
            depths = grading.depths(space, level.estimate.indicators, _goal(level))
        if reason := obstacle(space, marked, clock, clock.seconds - began):
            return level, history, reason

        began = clock.seconds
        with clock.phase("refinement"):
            mesh, values = space.mesh, space.cell_values(level.iterate.u)
            del level, space, u
            mesh, values = refine(mesh, marked, values, settings.degree, gently)
            mesh, values = refine_towards(mesh, depths, values, settings.degree)
        with clock.phase("space"):
            space = Space(mesh, settings.degree, values.shape[2])
            u, energies = space.from_cell_values(values), None
            del values


def _first_iterate(
    problem: Problem, settings: Settings, origin: Origin
) -> tuple[Space, np.ndarray]:
    space = Space(origin.mesh, settings.degree, 2 if problem.omega else 1)
    if isinstance(origin.start, np.ndarray):
        return space, space.from_cell_values(origin.start)
    while space.unknowns < 2:  # the flow has nowhere to go
        mesh = refine_mesh(space.mesh, np.full(space.cell_count, True))
        space = Space(mesh, space.degree, space.components)
    values = origin.start(space)
    # Without rotation the ground state is positive, and a change of sign could only mislead.
    u = np.column_stack([values.real, values.imag] if problem.omega else [np.abs(values)])
    u = space.update_ghosts(u.astype(float))
    u[space.boundary] = 0
    if not (peak := parallel.largest(space.comm, np.abs(u))) > 0:
        raise InputError("the initial guess is zero at every node of the first mesh")
    return space, u / peak


def _goal(level: Level) -> float:
    """The estimate that the last refinement aims at."""
    return 0.6 * min(max(level.target, level.estimate.round_off / 2), 0.1 * level.iterate.internal)


def _mark(settings: Settings, level: Level) -> tuple[np.ndarray, bool]:
    """Flags on the cells to refine, and whether bisecting them is enough."""
    space, estimate = level.energy.space, level.estimate
    if settings.refinement == "uniform":
        return np.full(space.cell_count, True), False
    theta, gently = settings.theta, False
    reducible = estimate.discretisation + estimate.quadrature
    doubtful = level.doubtful if reducible <= level.target else None
    if doubtful is not None and parallel.anywhere(space.comm, doubtful):
        return doubtful, False
    if settings.method == "accelerated" and reducible > 0:
        # Size the last step to just meet the goal. The error goes as the cells' volume^(2p/d).
        wanted, after_bisection = _goal(level) / reducible, 2 ** (-2 * space.degree / space.dim)
        gently = wanted > 2 * after_bisection
        kept = after_bisection if gently else 4.0**-space.degree
        theta = min(theta, max((1 - wanted) / (1 - kept), 0.2))
    return doerfler(space.comm, estimate.indicators, theta), gently
