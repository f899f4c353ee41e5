"""Ground states of the Gross-Pitaevskii equation by energy-adaptive finite elements."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from .runtime.errors import GPEError, InputError, SolverError, StorageError
from .runtime.version import __version__ as __version__

if TYPE_CHECKING:
    from .geometry.domains import box
    from .geometry.polygons import polygon
    from .io.problem_file import read_problem
    from .model.grid import Grid
    from .model.problem import Problem
    from .model.units import Units
    from .solver.driver import ground_state
    from .solver.state import State, load

__all__ = [
    "GPEError",
    "Grid",
    "InputError",
    "Problem",
    "SolverError",
    "State",
    "StorageError",
    "Units",
    "box",
    "ground_state",
    "load",
    "polygon",
    "read_problem",
]

# Imported on first use, so that the command line can set thread counts before NumPy loads.
_HOMES = {
    "Grid": "model.grid",
    "Problem": "model.problem",
    "State": "solver.state",
    "Units": "model.units",
    "box": "geometry.domains",
    "ground_state": "solver.driver",
    "load": "solver.state",
    "polygon": "geometry.polygons",
    "read_problem": "io.problem_file",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .runtime.environment import require_dolfinx

    require_dolfinx()
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
