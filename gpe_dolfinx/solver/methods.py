"""A method is one object: its first guess, its flow, its way with meshes and its defaults."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..adapt.marking import doerfler
from ..convergence.paper import PaperRule
from ..convergence.policy import AcceleratedRule, Rule
from ..fem.space import Space
from ..flow import guesses
from ..flow.accelerated import AcceleratedFlow
from ..flow.base import Flow
from ..flow.paper import PaperFlow
from ..model.functional import Functional


@dataclass(frozen=True)
class Method:
    """Attributes:
    flow: Its steps and its indicators.
    rule: When it leaves a mesh, and how it is verified.
    defaults: Its options, from the mesh's dimension and the degree if that is given.
    fits_meshes: Whether it may stretch the first mesh, take over an earlier state's, and refine
        several times at once: towards a singularity, and to land on the tolerance.
    marking: Flags the cells to refine, from their indicators and θ.
    """

    guess: Callable[[Functional, Space], np.ndarray]
    flow: type[Flow]
    rule: type[Rule]
    defaults: Callable[[int, int | None], dict[str, Any]]
    symmetry: str
    fits_meshes: bool
    marking: Callable[[MPI.Comm, np.ndarray, float], np.ndarray] = doerfler


def _paper_defaults(dim: int, degree: int | None) -> dict[str, Any]:
    return {"degree": 1, "theta": 0.5, "gamma": 0.1, "max_dofs": 1_000_000, "tol": 1e-8}


def _accelerated_defaults(dim: int, degree: int | None) -> dict[str, Any]:
    """docs/performance.md has the measurements behind them."""
    degree = degree or {1: 8, 2: 6, 3: 4}[dim]
    return {
        "degree": degree,
        "theta": 1 - 2 ** -(degree if dim < 3 else (degree + 1) / 2),
        "gamma": 0.2 * 4.0**-degree,
        "max_dofs": {1: 1_000_000, 2: 5_000_000, 3: 2_000_000}[dim],
        "tol": {1: 1e-10, 2: 1e-8, 3: 1e-5}[dim],
    }


METHODS = {
    "paper": Method(guesses.constant, PaperFlow, PaperRule, _paper_defaults, "none", False),
    "accelerated": Method(
        guesses.thomas_fermi, AcceleratedFlow, AcceleratedRule, _accelerated_defaults, "auto", True
    ),
}
