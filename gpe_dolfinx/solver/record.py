"""The result record. docs/formats.md describes its fields."""

from dataclasses import asdict
from typing import Any

from ..analysis.observables import observe
from ..analysis.vortices import find_vortices
from ..analysis.walls import Wall
from ..model.problem import Problem, describe
from ..model.units import in_laboratory_units, reduction_warning
from ..runtime import parallel
from ..runtime.clock import Clock
from ..runtime.environment import versions
from .level import Level
from .settings import Settings

FORMAT = 1
UNFINISHED = "unfinished"  # the stop reason in the checkpoint of a run that goes on


def make_record(
    problem: Problem, settings: Settings, level: Level, history: list[dict[str, Any]]
) -> dict[str, Any]:
    """The record of a run that has not ended yet. Collective."""
    space, iterate, entry = level.energy.space, level.iterate, history[-1]
    wall = Wall(problem, space)
    noticeable = max(level.target, 10 * entry["error_estimate"])
    record = {
        "format": FORMAT,
        "energy": entry["energy"],
        "chemical_potential": iterate.eigenvalue / 2,
        "eigenvalue": iterate.eigenvalue,
        "error_estimate": entry["error_estimate"],
        "converged": False,
        "stop_reason": UNFINISHED,
        **observe(level.energy, iterate),
        "dofs": space.unknowns,
        "degree": space.degree,
        "ranks": space.comm.size,
        "preconditioner": level.preconditioner,
        "warnings": wall.centrifugal_warning() or wall.cut_off_warning(iterate, noticeable),
    }
    if level.ignored_options:
        record["warnings"] += [
            f"PETSc made no use of -{', -'.join(level.ignored_options)} on the last mesh; check "
            "the spelling, and -ksp_view for the prefixes that the solver's parts expect"
        ]
    if problem.omega:
        record["vortices"] = find_vortices(space, iterate)
    if problem.units:
        record["laboratory"] = in_laboratory_units(problem.units, space.dim, record)
        lowest = parallel.smallest(space.comm, level.energy.potential.lowest)
        record["warnings"] += reduction_warning(problem.units, iterate.eigenvalue / 2, lowest)
    return record | {
        "levels": list(history),
        "problem": describe(problem),
        "settings": asdict(settings),
        "versions": versions(),
    }


def status(reason: str, clock: Clock) -> dict[str, Any]:
    """The fields that say how and when a run ended."""
    return {
        "converged": reason == "tolerance",
        "stop_reason": reason,
        "seconds": clock.seconds,
        "timings": dict(clock.phases),
    }
