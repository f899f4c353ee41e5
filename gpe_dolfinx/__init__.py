"""Ground states of the Gross-Pitaevskii equation by energy-adaptive finite elements."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from .runtime.environment import preload_mpi, require_dolfinx
from .runtime.errors import GPEError, InputError, SolverError, StorageError
from .runtime.version import __version__ as __version__

if TYPE_CHECKING:
    from .bogoliubov.run import modes
    from .bogoliubov.spectrum import Modes, load_modes
    from .geometry.curved import annulus, ball, cylinder, disc
    from .geometry.domains import box, free_space
    from .geometry.polygons import polygon
    from .model.components import Component
    from .model.grid import Grid
    from .model.problem import Problem
    from .model.units import Units
    from .readers.problem_file import read_problem
    from .solver.state import State, load
    from .states.ground_state import ground_state
    from .states.stationary_state import stationary_state

__all__ = [
    "Component",
    "GPEError",
    "Grid",
    "InputError",
    "Modes",
    "Problem",
    "SolverError",
    "State",
    "StorageError",
    "Units",
    "annulus",
    "ball",
    "box",
    "cylinder",
    "disc",
    "free_space",
    "ground_state",
    "load",
    "load_modes",
    "modes",
    "polygon",
    "read_problem",
    "stationary_state",
]

# Imported on first use, so that the command line can set thread counts before NumPy loads.
_HOMES = {
    "Component": "model.components",
    "Grid": "model.grid",
    "Modes": "bogoliubov.spectrum",
    "Problem": "model.problem",
    "State": "solver.state",
    "Units": "model.units",
    "annulus": "geometry.curved",
    "ball": "geometry.curved",
    "box": "geometry.domains",
    "cylinder": "geometry.curved",
    "disc": "geometry.curved",
    "free_space": "geometry.domains",
    "ground_state": "states.ground_state",
    "load": "solver.state",
    "load_modes": "bogoliubov.spectrum",
    "modes": "bogoliubov.run",
    "polygon": "geometry.polygons",
    "read_problem": "readers.problem_file",
    "stationary_state": "states.stationary_state",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())
preload_mpi()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_dolfinx()
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
