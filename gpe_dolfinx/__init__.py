"""Ground states of the Gross-Pitaevskii equation by energy-adaptive finite elements."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from .errors import GPEError, InputError, SolverError, StorageError

if TYPE_CHECKING:
    from .driver import ground_state
    from .io.problem_file import read_problem
    from .model.domains import box
    from .model.polygons import polygon
    from .model.problem import Problem
    from .model.units import Units
    from .state import State, load

__version__ = "0.1.0"
__all__ = [
    "GPEError",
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
    "Problem": "model.problem",
    "State": "state",
    "Units": "model.units",
    "box": "model.domains",
    "ground_state": "driver",
    "load": "state",
    "polygon": "model.polygons",
    "read_problem": "io.problem_file",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .environment import require_dolfinx

    require_dolfinx()
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
