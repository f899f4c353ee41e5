"""The work on one mesh: flow, estimate the error, and verify before claiming convergence."""

from dataclasses import dataclass

import numpy as np

from ..adapt import batched, submesh
from ..adapt.estimate import Estimate, QuadratureDemand, estimate_error
from ..adapt.lower_states import LowerStates
from ..analysis.collapse import has_collapsed
from ..analysis.walls import domain_error, wider_box
from ..fem.energy import Energy, Iterate
from ..fem.riesz import RieszSolver
from ..fem.space import Space, nodal_peaks
from ..flow.accelerated import AcceleratedFlow
from ..flow.base import Controls, Flow
from ..model.interaction import check_smooth
from ..quadrature.projection import project
from ..runtime import parallel
from .history import History, LevelEntry
from .task import Task

LOCAL_STEPS = {"batched": batched.local_steps, "submesh": submesh.local_steps}

_QUADRATURE_SHARE = {1: 1e-4, 2: 0.02, 3: 0.2}  # accuracy is all but free in 1D, and dear in 3D
_FIRST_LEVEL_ERROR = {1: 1e-3, 2: 1e-3, 3: 0.1}  # relative, and at best
_MOST_ROUNDS = 20  # of verification on one mesh
# These are shares of the discretisation's error.
_POLISH = 0.05  # that the iteration may leave
_STALE_INDICATORS = 0.1  # that the flow may gain before the indicators are renewed
# These are shares of the internal energy, above which an estimate means little.
_RESOLVED = 0.1
_RESOLVED_IF_ATTRACTIVE = 1e-4  # a coarse mesh can hold up a gas that should collapse
# These are shares of the tolerance.
_LOWER_STATE_SLACK = 0.75  # by which another state may be lower
_WORTH_A_STEP = 0.1


@dataclass
class Level:
    energy: Energy
    iterate: Iterate
    estimate: Estimate
    target: float  # the tolerance as an energy
    converged: bool
    collapsed: bool
    has_crept: bool  # whether the flow took many steps between local minima
    doubtful: np.ndarray | None  # flags on cells that may hide a lower state, if that is known
    wider_box: np.ndarray | None  # if the walls that stand for free space must move there
    preconditioner: str
    ignored_options: list[str]  # of the user's for PETSc
    entry: LevelEntry

    @property
    def space(self) -> Space:
        return self.energy.space


def solve_level(
    task: Task, space: Space, u: np.ndarray, history: History, energies: list[float] | None = None
) -> Level:
    """`history` has the earlier levels, and `energies` are this level's if it is resumed."""
    clock, settings = task.clock, task.settings

    def must_stop(energies: list[float]) -> bool:
        clock.note(step=len(energies) - 1, energy=energies[-1])
        return clock.stop_reason(space.comm) is not None

    expected = _expected_error(task, history)
    with clock.phase("potential"):
        energy = energy_on(task, space, u, expected)
    with clock.phase("flow"):
        riesz = RieszSolver(space, task.functional.species, settings.petsc)
    with parallel.closing(space.comm, riesz.close):
        with clock.phase("flow"):
            controls = Controls(settings.tol, settings.gamma, must_stop, task.to_beat)
            flow = task.method.flow(energy, first_iterate(energy, u), riesz, controls, energies)
            flow.relax()
            _check_density(energy, flow.iterate.u)
            if not flow.allows_stop():  # so nothing more is solved: make room for the indicators
                riesz.close()
        estimate, converged, doubtful = estimate_flow(task, flow), False, None
        with clock.phase("flow"):
            has_crept = not has_collapsed(energy, flow.iterate) and flow.creep(estimate.reducible)
        if has_crept:
            estimate = estimate_flow(task, flow)
        if (
            _meets_tolerance(flow, estimate, estimate.total - estimate.iteration)
            and not task.is_beaten(flow.energies[-1], estimate.total)
            and not flow.must_stop()
        ):
            estimate, doubtful = _verify(task, flow, estimate)
            alone = doubtful is not None and not parallel.anywhere(space.comm, doubtful)
            converged = alone and _meets_tolerance(flow, estimate, estimate.total)
    collapsed = has_collapsed(energy, flow.iterate)
    may_widen = task.is_in_free_space and not (converged or collapsed)
    return Level(
        energy,
        flow.iterate,
        estimate,
        flow.target,
        converged and not collapsed,
        collapsed,
        has_crept,
        doubtful,
        wider_box(energy, flow.iterate, estimate, flow.target) if may_widen else None,
        riesz.preconditioner,
        riesz.ignored,
        level_entry(flow, estimate, space.comm.bcast(clock.seconds)),
    )


def energy_on(task: Task, space: Space, u: np.ndarray, expected_error: float) -> Energy:
    """With the fields integrated well enough for functions like u and errors like that."""
    demand = QuadratureDemand(space, u, _QUADRATURE_SHARE[space.dim] * expected_error)
    distinct = {id(field): field for field in task.fields}
    projected = {
        key: project(field, space, demand.tolerances, demand.is_met)
        for key, field in distinct.items()
    }
    return Energy(space, task.functional, [projected[id(field)] for field in task.fields])


def _expected_error(task: Task, history: History) -> float:
    """The least that this level is likely to reach."""
    settings = task.settings
    if not history:  # the kinetic energy is at least that in the bounding box
        least = np.sum((np.pi / np.ptp(task.problem.domain.typical_bounds, axis=1)) ** 2) / 2
        return float(least) * max(settings.tol, _FIRST_LEVEL_ERROR[len(task.symmetry.axes)])
    estimates = [entry.error_estimate for entry in history[-2:]]
    rate = 4.0**-settings.degree
    if len(estimates) == 2:  # jumps slow the rate at any degree
        rate = max(rate, min(estimates[1] / estimates[0], 1) / 4)
    return max(settings.tol * history[-1].scale, 0.1 * rate * estimates[-1])


def first_iterate(energy: Energy, u: np.ndarray) -> Iterate:
    """The iterate u; with the second species' sign flipped if their exchange favours that."""
    if energy.functional.inexact:
        masses = energy.by_norm(energy.moments(u)[:, 0])
        _check_density(energy, u * energy.by_column(np.sqrt(energy.masses / masses)))
    iterate = energy.at(u)
    if len(energy.masses) < energy.functional.species:
        flipped = energy.at(u * np.repeat([1, -1], u.shape[1] // 2))
        return min(iterate, flipped, key=lambda trial: trial.energy)
    return iterate


def _check_density(energy: Energy, u: np.ndarray) -> None:
    """At the densities that u has, in the cell where it peaks on each rank."""
    if not energy.functional.inexact:
        return
    space, parts = energy.space, np.hsplit(u, energy.functional.species)
    peaks = np.array([nodal_peaks(space, part) for part in parts])
    with parallel.together(space.comm):
        if space.cell_count:
            cell = peaks.sum(axis=0).argmax()
            check_smooth(energy.functional, space.corners[cell].mean(axis=0), peaks[:, cell])


def estimate_flow(task: Task, flow: Flow) -> Estimate:
    with task.clock.phase("indicators"):
        decays = flow.indicators(LOCAL_STEPS[task.settings.indicator])
        estimate = estimate_error(flow.energy, flow.iterate, decays, flow.algebraic_error)
        estimate.domain = domain_error(task.problem.domain, flow.energy, flow.iterate)
        return estimate


def _meets_tolerance(flow: Flow, estimate: Estimate, error: float) -> bool:
    resolved = estimate.discretisation <= resolution(flow.iterate)
    return error <= flow.target and resolved and flow.allows_stop()


def resolution(iterate: Iterate) -> float:
    """While the estimate is above this it means little, however large E may be."""
    share = _RESOLVED_IF_ATTRACTIVE if iterate.parts["interaction"] < 0 else _RESOLVED
    return share * iterate.internal


def _verify(task: Task, flow: Flow, estimate: Estimate) -> tuple[Estimate, np.ndarray | None]:
    """Run the flow to its end, and look for lower states. Returns the new estimate; and flags on
    the cells that may hide a lower state, or None if the search was inconclusive."""
    polisher: AcceleratedFlow = flow.polisher()
    estimated_at, doubtful = flow.gain, None
    least = max(estimate.round_off, 0 if task.functional.is_convex else 1.5 * flow.target)
    for _ in range(_MOST_ROUNDS):
        with task.clock.phase("verification"):
            polisher.polish(_POLISH * max(estimate.discretisation, least))
        if flow.gain - estimated_at > _STALE_INDICATORS * estimate.discretisation:
            estimate, estimated_at = estimate_flow(task, flow), flow.gain
            if polisher.algebraic_error > 4 * _POLISH * max(estimate.discretisation, least):
                continue
        with task.clock.phase("verification"):
            moved, doubtful = _seek_lower_states(task, polisher)
            if not moved:
                break
    estimate.iteration = polisher.algebraic_error
    if polisher is not flow:
        estimate.iteration += polisher.gain
        if _has_wide_cells(flow) or _filled_new_cells(flow, polisher):
            sharper = estimate_flow(task, polisher).discretisation
            estimate.discretisation = max(estimate.discretisation, sharper)
    elif estimate.total <= flow.target and not task.functional.is_complex:
        with task.clock.phase("verification"):
            polisher.steady_eigenvalues()
    return estimate, doubtful


def _seek_lower_states(task: Task, flow: AcceleratedFlow) -> tuple[bool, np.ndarray | None]:
    """Whether the flow moved on to a lower state; and if not, the doubtful cells."""
    nowhere = np.zeros(flow.energy.space.cell_count, dtype=bool)
    if flow.energy.functional.coupling is None:  # so there is no test but the other starts
        return False, nowhere
    if task.functional.is_harmonic and task.problem.domain.is_convex:  # so there is one well
        return False, nowhere
    check = LowerStates(flow.energy, flow.iterate, slack=_LOWER_STATE_SLACK * flow.target)
    if not check.possible():
        return False, nowhere
    direction, doubtful = check.probe(flow.riesz, flow.must_stop)
    worthwhile = 0.0 if doubtful is None else _WORTH_A_STEP * flow.target
    if not flow.must_stop() and flow.search(direction, worthwhile):
        return True, None
    return False, doubtful


def _has_wide_cells(flow: Flow) -> bool:
    """Whether a part of the mass lies in cells so wide that a_u's gradient term does not lead."""
    space, iterate = flow.energy.space, flow.iterate
    stiffness = space.degree**2 * space.volumes ** (-2 / space.dim)
    wide = flow.energy.metric_norms(iterate, flow.shift).sum() > stiffness
    return parallel.total(space.comm, iterate.cell_mass[wide]) > 1e-4


def _filled_new_cells(flow: Flow, polisher: Flow) -> bool:
    """Whether the polisher moved mass to cells in which the flow's indicators saw next to none."""
    before, after = flow.iterate.cell_mass, polisher.iterate.cell_mass
    moved = parallel.total(flow.energy.space.comm, after[after > 2 * before])
    return moved * flow.iterate.internal > 0.01 * flow.target


def level_entry(flow: Flow, estimate: Estimate, seconds: float) -> LevelEntry:
    space = flow.energy.space
    cells = space.comm.allgather(space.cell_count)
    parts = ("discretisation", "quadrature", "iteration", "round_off", "domain")
    return LevelEntry(
        dofs=space.unknowns,
        cells=sum(cells),
        energy=float(flow.energies[-1]),
        error_estimate=float(estimate.total),
        error_parts={name: float(getattr(estimate, name)) for name in parts},
        scale=float(flow.iterate.scale),
        steps=len(flow.energies) - 1,
        initial_energy=float(flow.energies[0]),
        energies=[float(value) for value in flow.energies[1:]],
        linear_iterations=flow.riesz.iterations,
        imbalance=max(cells) * len(cells) / sum(cells),
        seconds=seconds,
    )
