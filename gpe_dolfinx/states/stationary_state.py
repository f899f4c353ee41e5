"""The library's way to a stationary state that need not be a minimum."""

from typing import Any

import dolfinx
import numpy as np

from ..model.potentials import scattered_points
from ..model.problem import Problem
from ..runtime.errors import InputError
from ..solver.settings import GIVEN
from ..solver.state import State
from .ground_state import ground_state


def stationary_state(
    problem: Problem, *, excited: int | None = None, near: Any = None, **options: Any
) -> State:
    """The state that one of `excited` and `near` names. Collective on the problem's communicator.

    Args:
        excited: Without interaction, the level with this number, counting multiplicity from 0.
            Otherwise the state that grows out of it as the interaction is turned up.
        near: A guess: an expression, which may use the ground state `u0`; a list of two, for the
            real and the imaginary part; a function of points of shape (dim, n); a DOLFINx
            function; or an earlier state.
        options: Those of `ground_state`, but for `initial` and `starts`.
    """
    if excited is None and near is None:
        raise InputError("say which state is meant, with excited or near")
    if isinstance(problem, Problem) and callable(near):
        options, near = options | {"initial": near}, [GIVEN] * (1 + _is_complex(near, problem))
    return ground_state(problem, excited=excited, near=near, **options)


def _is_complex(guess: Any, problem: Problem) -> bool:
    if isinstance(guess, State):
        snapshot = guess.snapshot
        has_winding = snapshot.symmetry.winding and not problem.nodes.axial
        return bool(has_winding) or snapshot.values.shape[-1] > snapshot.species
    if isinstance(guess, dolfinx.fem.Function):
        return int(np.prod(guess.ufl_shape)) == 2 * len(problem.species)
    try:
        with np.errstate(all="ignore"):
            return np.iscomplexobj(guess(scattered_points(problem.domain.typical_bounds, 16)))
    except Exception:  # the run will meet the same error on the mesh, and explain it
        return False
