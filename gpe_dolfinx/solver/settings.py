"""The solver's options, their checks and their defaults."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..io.options import OPTION_NAMES, checked_option
from ..runtime.errors import (
    InputError,
    check_names,
)

MAX_DEGREE = {1: 8, 2: 8, 3: 4}

# docs/performance.md has the measurements behind the accelerated method's defaults.
_DEGREE = {1: 8, 2: 6, 3: 4}
_TOL = {1: 1e-10, 2: 1e-8, 3: 1e-5}
_MAX_DOFS = {1: 1_000_000, 2: 5_000_000, 3: 2_000_000}
_PAPER: dict[str, Any] = {
    "degree": 1,
    "tol": 1e-8,
    "theta": 0.5,
    "gamma": 0.1,
    "max_dofs": 1_000_000,
}


@dataclass(frozen=True)
class Settings:
    """Every option with its final value. docs/command-line.md says what each one means."""

    method: str
    degree: int
    tol: float
    theta: float
    gamma: float
    max_dofs: int
    max_seconds: float | None = None
    indicator: str = "batched"
    refinement: str = "adaptive"
    petsc: str = ""
    seed: int = 0
    starts: int | None = None


def resolve_settings(options: Mapping[str, Any], dim: int) -> Settings:
    """Check `options`, and fill in those that are missing or None."""
    check_names("option", options, OPTION_NAMES)
    given = {
        name: checked_option(name, value) for name, value in options.items() if value is not None
    }
    if given.get("degree", 1) > MAX_DEGREE[dim]:
        raise InputError(f"degree must be 1 to {MAX_DEGREE[dim]} in {dim}D, not {given['degree']}")
    if given.setdefault("method", "accelerated") == "paper":
        return Settings(**(_PAPER | given))
    degree = given.setdefault("degree", _DEGREE[dim])
    defaults = {
        "tol": _TOL[dim],
        "theta": 1 - 2 ** -(degree if dim < 3 else (degree + 1) / 2),
        "gamma": 0.2 * 4.0**-degree,
        "max_dofs": _MAX_DOFS[dim],
    }
    return Settings(**(defaults | given))
