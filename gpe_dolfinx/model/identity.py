"""A problem as JSON data: to repeat a run by, and to recognise its problem by."""

from typing import Any

import numpy as np

from ..geometry.symmetry import Symmetry
from .potentials import Potential, scattered_points
from .problem import Problem
from .units import describe_units

_SAMPLES = 256


def describe(problem: Problem) -> dict[str, Any]:
    """The problem in the terms of a problem file."""
    components = [
        {"share": s.share, "mass": s.mass, "potential": s.potential.description}
        for s in problem.species
    ]
    return (
        {
            "beta": problem.beta,
            "omega": problem.omega,
            "potential": problem.potential.description,
            "parameters": dict(problem.parameters),
            "domain": problem.domain.describe(),
        }
        | _stated(
            units=problem.units and describe_units(problem.units),
            interaction=problem.interaction and problem.interaction.description,
            components=problem.is_mixture
            and not (problem.spin and problem.spin.count == 3)
            and components,
            terms=list(problem.own_terms),
            **_constraints(problem),
        )
        | _with_zeros(problem)
    )


def identity(problem: Problem) -> dict[str, Any]:
    x = scattered_points(problem.domain.typical_bounds, _SAMPLES)

    def known_by(value: float | Potential) -> Any:
        if not isinstance(value, Potential):
            return value
        samples = np.nan_to_num(value.sample(x), posinf=0, neginf=0)
        return {"digest": value.digest, "samples": samples.tolist()}

    beta = [known_by(value) for row in problem.couplings for value in row]
    components = [[s.share, s.mass, known_by(s.potential)] for s in problem.species]
    usual = [[1.0, 1.0, known_by(problem.potential)]]
    functional = problem.functional(Symmetry(problem.domain.dim))
    own = functional.probed([functional.parts[name] for name in problem.own_terms] or [0])
    return (
        {
            "beta": beta if beta[1:] else beta[0],
            "omega": problem.omega,
            "domain": problem.domain.identity(),
            "potential": known_by(problem.potential),
        }
        | _stated(
            interaction=problem.interaction and problem.interaction.formula.digest(),
            lhy=problem.lhy and problem.lhy.formula.digest(),
            components=components != usual and components,
            terms=problem.own_terms and np.nan_to_num(own).tolist(),
            **_constraints(problem),
        )
        | _with_zeros(problem)
    )


def differences(a: dict[str, Any], b: dict[str, Any]) -> list[str]:
    """The parts in which two identities differ by more than round-off."""
    return [part for part in a | b if not _alike(a.get(part), b.get(part))]


def _constraints(problem: Problem) -> dict[str, Any]:
    odd = ["xyz"[axis] for axis in problem.nodes.odd]
    return {
        "rabi": problem.rabi,
        "winding": problem.nodes.winding,
        "odd": odd,
        "dipolar": float(problem.dipolar),
        "polarisation": next(
            (f.direction.tolist() for f in problem.forces if f.direction is not None), None
        ),
        "self_gravity": float(problem.self_gravity),
        "quasimomentum": any(problem.quasimomentum) and list(problem.quasimomentum),
    }


def _with_zeros(problem: Problem) -> dict[str, Any]:
    """The keys for which zero is not the same as nothing."""
    mu = problem.chemical_potential
    return (problem.spin.describe() if problem.spin else {}) | (
        {} if mu is None else {"chemical_potential": mu}
    )


def _stated(**parts: Any) -> dict[str, Any]:
    return {name: value for name, value in parts.items() if value}


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, float) and isinstance(b, float):
        return _alike([a], [b])
    if not (isinstance(a, list) and isinstance(b, list) and len(a) == len(b)):
        return bool(a == b)
    if all(isinstance(value, float) for value in a + b):
        return bool(np.allclose(a, b, rtol=0, atol=1e-12 * np.abs(a).max(initial=0)))
    return all(map(_alike, a, b))
