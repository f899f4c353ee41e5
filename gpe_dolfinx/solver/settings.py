"""The solver's options, and their defaults."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..convergence.policy import AcceleratedRule
from ..geometry.symmetry import Symmetry
from ..model.problem import Problem
from ..model.symmetries import choose_symmetry
from ..readers.options import OPTION_NAMES, checked_option
from ..runtime.errors import InputError, check_names
from .methods import METHODS

MAX_DEGREE = {1: 8, 2: 8, 3: 4}
GIVEN = "(a function)"  # stands in `near` for each part of a guess that is no expression
_MAX_FACTORISED = {1: 200_000, 2: 500_000, 3: 200_000}  # unknowns


@dataclass(frozen=True)
class Settings:
    """Every option with its final value. docs/command-line.md says what each one means."""

    method: str
    degree: int
    tol: float
    theta: float
    gamma: float
    max_dofs: int
    symmetry: str
    max_seconds: float | None = None
    indicator: str = "batched"
    refinement: str = "adaptive"
    petsc: str = ""
    seed: int = 0
    starts: int | None = None
    certify: bool = False
    excited: int | None = None
    near: list[str] | None = None

    @property
    def seeks_minimum(self) -> bool:
        return self.excited is None and self.near is None


def resolve_settings(
    problem: Problem, options: Mapping[str, Any], symmetry: Symmetry | None = None
) -> tuple[Settings, Symmetry]:
    """Check `options`, fill in those that are missing or None, and choose the symmetry unless it
    is given."""
    check_names("option", options, OPTION_NAMES)
    given = {
        name: checked_option(name, value) for name, value in options.items() if value is not None
    }
    check_names("method", [given.setdefault("method", "accelerated")], METHODS)
    method = METHODS[given["method"]]
    wish = given.setdefault("symmetry", method.symmetry)
    needs_newton = _needs_newton(problem, given)
    # A state that is no minimum need not have its problem's symmetry.
    wish = "none" if needs_newton and wish == "auto" else wish
    symmetry = symmetry or choose_symmetry(problem, wish)
    if problem.chemical_potential is not None and method.rule is not AcceleratedRule:
        raise InputError(
            "chemical_potential needs the accelerated method: the paper's holds the norm"
        )
    dim = len(symmetry.axes)
    if given.get("degree", 1) > MAX_DEGREE[dim]:
        raise InputError(f"degree must be 1 to {MAX_DEGREE[dim]} in {dim}D, not {given['degree']}")
    defaults = method.defaults(dim, given.get("degree"))
    # What a run promises must not hang on the symmetry that it happens to find.
    defaults["tol"] = max(method.defaults(symmetry.dim, None)["tol"], data_tolerance(problem))
    if needs_newton:
        defaults["max_dofs"] = _MAX_FACTORISED[dim]
    return Settings(**(defaults | given)), symmetry


def _needs_newton(problem: Problem, given: Mapping[str, Any]) -> bool:
    """Whether a state is sought that may be no minimum. Refuses what cannot go with that."""
    names = [name for name in ("excited", "near") if name in given]
    if not names:
        return False
    if names[1:]:
        raise InputError("give excited or near, not both")
    if METHODS[given["method"]].rule is not AcceleratedRule:
        raise InputError(f"{names[0]} needs the accelerated method: the paper's only descends")
    if given.get("certify") or given.get("starts", 1) > 1:
        option = "certify" if given.get("certify") else "starts"
        raise InputError(f"{option} is for the ground state, and cannot go with {names[0]}")
    return given.get("excited") != 0 or not problem.functional(problem.nodes).is_convex


def data_tolerance(problem: Problem) -> float:
    """The least that measured potentials can support; 0 if there are none."""
    return max(species.potential.supported_tolerance or 0.0 for species in problem.species)
