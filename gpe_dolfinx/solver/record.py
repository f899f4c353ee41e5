"""Making the state and its record from a level."""

from dataclasses import asdict

import numpy as np

from ..analysis.metastable import floor_warning, leak_warning, metastability
from ..analysis.observables import peak_density
from ..analysis.vortices import find_vortices
from ..analysis.walls import Wall
from ..model.identity import describe
from ..model.symmetries import seam_warnings
from ..model.units import in_laboratory_units, reduction_warning
from ..output.record import FORMAT, UNFINISHED, ComponentRecord, Record
from ..readers.saved_problem import input_files
from ..runtime import parallel
from ..runtime.environment import versions
from .goal import Level
from .history import History
from .settings import data_tolerance
from .state import State
from .task import Task


def make_state(task: Task, level: Level, history: History) -> State:
    """The state of a run that has not ended yet. Collective."""
    u, energy = level.iterate.u, level.energy
    with task.clock.phase("observables"):
        record = _record(task, level, history)
    if not task.functional.is_complex:  # its sign is free, and users expect a positive one
        sums, groups = energy.dots(level.iterate.mass, np.ones_like(u)), energy.constraints.groups
        u = u * energy.by_column(np.where(groups @ sums @ groups < 0, -1, 1))
    return State(level.space, u, record, task.identity)


def _record(task: Task, level: Level, history: History) -> Record:
    problem, space, iterate = task.problem, level.space, level.iterate
    moments = level.energy.moments(iterate.u)
    atoms = float(iterate.norms.sum())
    decay = (
        None
        if level.verdict == "collapse"
        else metastability(problem.domain, level.energy, iterate)
    )
    record = Record(
        format=FORMAT,
        energy=history[-1].energy + task.functional.constraints.chemical_potential * atoms,
        chemical_potential=iterate.chemical_potential,
        eigenvalue=2 * iterate.chemical_potential,
        error_estimate=history[-1].error_estimate,
        converged=False,
        stop_reason=UNFINISHED,
        energy_parts=dict.fromkeys(("kinetic", "potential", "interaction", "rotation"), 0.0)
        | iterate.parts,
        rms_radius=float((moments[:, 1].sum() / atoms) ** 0.5),
        peak_density=peak_density(space, iterate.u),
        dimension=problem.domain.dim,
        unique=task.has_one_solution
        and not (decay or problem.spin)
        and problem.domain.connected
        and not (problem.nodes.odd or problem.nodes.winding),
        metastable=bool(decay),
        symmetry=task.symmetry.names,
        dofs=space.unknowns,
        degree=space.degree,
        ranks=space.comm.size,
        checks=level.checks,
        **level.facts,  # type: ignore[typeddict-item]
        warnings=_warnings(task, level),
        levels=[asdict(entry) for entry in history],
        problem=describe(problem),
        settings=asdict(task.settings),
        versions=versions(),
    )
    if problem.chemical_potential is not None:
        record["norm"] = atoms
    if problem.spin:
        record["magnetisation"] = float(
            problem.spin.matrices[2].diagonal().real @ iterate.norms / atoms
        )
    if decay:
        record["beyond_barrier"] = decay
    if interpolations := {s.potential.interpolation for s in problem.species} - {None}:
        record["interpolation"] = ", ".join(sorted(map(str, interpolations)))
    if files := input_files(problem):
        record["files"] = files
    if problem.is_mixture:
        record["components"] = _components(task, level, moments)
    if "rotation" in iterate.parts or task.symmetry.winding:
        turning = (
            task.symmetry.winding
            if task.symmetry.axial
            else -iterate.parts["rotation"] / problem.omega / atoms
        )
        record["angular_momentum"] = float(turning)
        record["vortices"] = find_vortices(space, iterate, task.functional.species)
    elif len(task.settings.near or ()) == 2 and problem.domain.dim > 1:  # a complex guess
        record["vortices"] = find_vortices(space, iterate, task.functional.species)
    if problem.units:
        record["laboratory"] = in_laboratory_units(problem.units, problem.domain.dim, record)
        for component in record.get("components", []):
            component["laboratory"] = in_laboratory_units(
                problem.units, problem.domain.dim, component
            )
    return record


def _components(task: Task, level: Level, moments: np.ndarray) -> list[ComponentRecord]:
    levels = level.iterate.levels
    parts = np.hsplit(level.iterate.u, len(levels))
    return [
        ComponentRecord(
            share=mass / float(level.iterate.norms.sum())
            if level.energy.constraints.leave_the_norm_free
            else mass,
            chemical_potential=float(mu),
            rms_radius=(spread / mass) ** 0.5 if mass else 0.0,
            peak_density=peak_density(level.space, u),
        )
        for (mass, spread), mu, u in zip(moments.tolist(), levels, parts, strict=True)
    ]


def _warnings(task: Task, level: Level) -> list[str]:
    problem, iterate, tol = task.problem, level.iterate, task.settings.tol
    warnings = [*problem.domain.warnings, *seam_warnings(problem), *level.warnings]
    if not (task.is_in_free_space or level.verdict == "collapse"):
        wall, noticeable = (
            Wall(task.functional, level.space),
            max(level.target, 10 * level.estimate.total),
        )
        warnings += wall.centrifugal_warning() or wall.cut_off_warning(iterate, noticeable)
        if task.settings.seeks_minimum and level.verdict:
            warnings += floor_warning(problem.domain, wall, level.energy, iterate)
    if task.is_in_free_space and not level.verdict and level.wider_box is None:
        warnings += leak_warning(level.energy, iterate, level.estimate, level.target)
    if tol == data_tolerance(problem):
        warnings.append(
            f"the tolerance is {tol:.0e}, which is about what the potential's samples can support; "
            "--tol asks for another"
        )
    if problem.units:
        heights = iterate.levels - level.energy.lowest
        warnings += reduction_warning(problem.units, parallel.largest(level.space.comm, heights))
    return warnings
