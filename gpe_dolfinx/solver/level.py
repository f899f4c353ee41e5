"""The work on one mesh: flow, estimate the error, and verify before claiming convergence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..adapt import batched, submesh
from ..adapt.estimate import Estimate, QuadratureDemand, estimate_error
from ..adapt.rivals import Rivals
from ..fem.energy import Energy, Iterate
from ..fem.riesz import RieszSolver
from ..fem.space import Space
from ..flow.accelerated import AcceleratedFlow
from ..flow.base import Flow
from ..flow.paper import PaperFlow
from ..model.problem import Problem
from ..quadrature.projection import project
from ..runtime import parallel
from ..runtime.clock import Clock
from .settings import Settings

FLOWS: dict[str, Callable[..., Flow]] = {"accelerated": AcceleratedFlow, "paper": PaperFlow}
LOCAL_STEPS = {"batched": batched.local_steps, "submesh": submesh.local_steps}
_QUADRATURE_SHARE = {1: 1e-4, 2: 0.02, 3: 0.2}  # accuracy is all but free in 1D, and dear in 3D
_MOST_ROUNDS = 20  # of verification on one mesh


@dataclass
class Level:
    energy: Energy
    iterate: Iterate
    estimate: Estimate
    target: float  # the tolerance as an energy
    converged: bool
    doubtful: np.ndarray | None  # flags on cells that may hide a lower state, if that is known
    preconditioner: str
    ignored_options: list[str]  # of the user's for PETSc
    entry: dict[str, Any]  # in the record's `levels`


def solve_level(
    problem: Problem,
    settings: Settings,
    space: Space,
    u: np.ndarray,
    clock: Clock,
    history: list[dict[str, Any]],
    energies: list[float] | None = None,
) -> Level:
    """`history` has the earlier levels, and `energies` are this level's if it is resumed."""
    with clock.phase("potential"):
        demand = QuadratureDemand(space, u, _quadrature_allowance(problem, settings, history))
        potential = project(problem.potential, space, demand.tolerances, demand.is_met)
        energy = Energy(space, potential, problem.beta, problem.omega)

    def must_stop() -> bool:
        return clock.stop_reason(space.comm) is not None

    with clock.phase("flow"):
        riesz = RieszSolver(space, settings.petsc)
    with parallel.closing(space.comm, riesz.close):
        with clock.phase("flow"):
            flow = FLOWS[settings.method](
                energy, energy.at(u), riesz, settings, must_stop, energies
            )
            flow.relax()
            if not flow.allows_stop():  # so nothing more is solved: make room for the indicators
                riesz.close()
        estimate, converged, doubtful = _estimate(flow, clock), False, None
        if (
            _meets_tolerance(flow, estimate, estimate.total - estimate.iteration)
            and not must_stop()
        ):
            estimate, doubtful = _verify(flow, estimate, clock)
            alone = doubtful is not None and not parallel.anywhere(space.comm, doubtful)
            converged = alone and _meets_tolerance(flow, estimate, estimate.total)
    entry = _entry(flow, estimate)
    return Level(
        energy,
        flow.iterate,
        estimate,
        flow.target,
        converged,
        doubtful,
        riesz.preconditioner,
        riesz.ignored,
        entry,
    )


def _quadrature_allowance(
    problem: Problem, settings: Settings, history: list[dict[str, Any]]
) -> float:
    """Well below the error that this level is likely to reach."""
    share = _QUADRATURE_SHARE[problem.domain.dim]
    if not history:  # the kinetic energy is at least that in the bounding box
        least = np.sum((np.pi / np.ptp(problem.domain.bounds, axis=1)) ** 2) / 2
        return share * float(least) * max(settings.tol, 1e-3 if problem.domain.dim < 3 else 0.1)
    estimates = [entry["error_estimate"] for entry in history[-2:]]
    rate = 4.0**-settings.degree
    if len(estimates) == 2:  # jumps slow the rate at any degree
        rate = max(rate, min(estimates[1] / estimates[0], 1) / 4)
    return share * max(settings.tol * history[-1]["scale"], 0.1 * rate * estimates[-1])


def _estimate(flow: Flow, clock: Clock) -> Estimate:
    with clock.phase("indicators"):
        decays = flow.indicators(LOCAL_STEPS[flow.settings.indicator])
        return estimate_error(flow.energy, flow.iterate, decays, flow.unfinished)


def _meets_tolerance(flow: Flow, estimate: Estimate, error: float) -> bool:
    # While the state's shape is unresolved the estimate means little, however large E may be.
    resolved = estimate.discretisation <= 0.1 * flow.iterate.internal
    return error <= flow.target and resolved and flow.allows_stop()


def _verify(flow: Flow, estimate: Estimate, clock: Clock) -> tuple[Estimate, np.ndarray | None]:
    """Run the flow to its end, and look for lower states. Returns the new estimate; and flags on
    the cells that may hide a lower state, or None if the search was inconclusive."""
    polisher, estimated_at, doubtful = flow.polisher(), flow.gain, None
    for _ in range(_MOST_ROUNDS):
        with clock.phase("verification"):
            polisher.polish(0.05 * max(estimate.discretisation, estimate.round_off))
        if flow.gain - estimated_at > 0.1 * estimate.discretisation:  # the indicators are stale
            estimate, estimated_at = _estimate(flow, clock), flow.gain
            if polisher.unfinished > 0.2 * estimate.discretisation:
                continue
        with clock.phase("verification"):
            rivals = Rivals(flow.energy, polisher.iterate, slack=0.75 * flow.target)
            if flow.energy.omega or not rivals.possible():
                doubtful = np.zeros(flow.energy.space.cell_count, dtype=bool)
                break
            direction, found = rivals.probe(polisher.riesz, flow.must_stop)
            worthwhile = 0.0 if found is None else 0.1 * flow.target
            if flow.must_stop() or not polisher.search(direction, worthwhile):
                doubtful = found
                break
    estimate.iteration = polisher.unfinished
    if polisher is not flow:
        estimate.iteration += polisher.gain
        if _has_wide_cells(flow) or _filled_new_cells(flow, polisher):
            sharper = _estimate(polisher, clock).discretisation
            estimate.discretisation = max(estimate.discretisation, sharper)
    return estimate, doubtful


def _has_wide_cells(flow: Flow) -> bool:
    """Whether a part of the mass lies in cells so wide that a_u's gradient term does not lead."""
    space, iterate = flow.energy.space, flow.iterate
    stiffness = space.degree**2 * space.volumes ** (-2 / space.dim)
    wide = flow.energy.metric_norm(iterate, flow.lift) > stiffness
    return parallel.total(space.comm, iterate.cell_mass[wide]) > 1e-4


def _filled_new_cells(flow: Flow, polisher: Flow) -> bool:
    """Whether the polisher moved mass to cells in which the flow's indicators saw next to none."""
    before, after = flow.iterate.cell_mass, polisher.iterate.cell_mass
    moved = parallel.total(flow.energy.space.comm, after[after > 2 * before])
    return moved * flow.iterate.internal > 0.01 * flow.target


def _entry(flow: Flow, estimate: Estimate) -> dict[str, Any]:
    space = flow.energy.space
    cells = space.comm.allgather(space.cell_count)
    parts = ("discretisation", "quadrature", "iteration", "round_off")
    return {
        "dofs": space.unknowns,
        "cells": sum(cells),
        "energy": float(flow.energies[-1]),
        "error_estimate": float(estimate.total),
        "error_parts": {name: float(getattr(estimate, name)) for name in parts},
        "scale": float(flow.iterate.scale),
        "steps": len(flow.energies) - 1,
        "initial_energy": float(flow.energies[0]),
        "energies": [float(value) for value in flow.energies[1:]],
        "linear_iterations": flow.riesz.iterations,
        "imbalance": max(cells) * len(cells) / sum(cells),
    }
