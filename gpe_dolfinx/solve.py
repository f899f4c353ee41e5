"""Algorithm 2: flow, estimate, mark, refine, until the tolerance is met or a limit is reached."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from . import parallel
from .adapt.grading import Grading, refine_towards, too_small
from .adapt.marking import doerfler
from .adapt.refinement import refine, refine_mesh
from .clock import Clock
from .errors import InputError
from .fem.space import Space
from .flow.guesses import Guess
from .level import Level, solve_level
from .model.problem import Problem
from .settings import Settings

History = list[dict[str, Any]]
_PATIENCE = 10  # levels without progress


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
        level = solve_level(
            problem, settings, space, u, clock, history[-1] if history else None, energies
        )
        history.append(level.entry | {"seconds": space.comm.bcast(clock.seconds)})
        reason = after_level(level, history)
        if reason := _stop_reason(settings, level, history) or reason:
            return level, history, reason

        with clock.phase("marking"):
            marked, gently = _mark(settings, level)
            depths = grading.depths(space, level.estimate.indicators, _goal(level))
        if reason := _obstacle(space, marked, clock, clock.seconds - began):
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


def _stop_reason(settings: Settings, level: Level, history: History) -> str | None:
    estimate = level.estimate
    if level.converged:
        return "tolerance"
    if (
        estimate.total > level.target
        and estimate.discretisation + estimate.quadrature < estimate.round_off
    ):
        return "round-off" if estimate.iteration < 100 * estimate.round_off else "stagnation"
    if history[-1]["dofs"] > settings.max_dofs:
        return "unknowns"
    if len(history) > _PATIENCE:
        recent = history[-_PATIENCE - 1 :]
        before, *since = (entry["error_estimate"] for entry in recent)
        moved = abs(recent[0]["energy"] - recent[-1]["energy"]) > max(
            level.target, estimate.round_off
        )
        if min(since) > max(0.99 * before, level.target) and not moved:
            return "stagnation"
    return None


def _obstacle(space: Space, marked: np.ndarray, clock: Clock, last_seconds: float) -> str | None:
    """Why the next level must not begin, if so."""
    comm, corners = space.comm, space.corners[marked]
    if parallel.anywhere(comm, too_small(corners)):
        return "round-off"
    chosen, cells = parallel.summed(comm, [len(corners), space.cell_count])
    # Conformity about doubles the work that the marked cells cause, or triples it in 3D.
    growth = 1 + (2**space.dim - 1) * min(1, space.dim * chosen / cells)
    clock.reserve(0.5 * growth * last_seconds)
    return clock.stop_reason(comm, next_task=growth * last_seconds)
