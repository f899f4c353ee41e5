"""The wave vectors at which the modes of a periodic cell are wanted."""

from typing import Any

import numpy as np

from ..expressions.parser import AXES, parse_number
from ..geometry.boundary import Boundary
from ..geometry.symmetry import Symmetry
from ..model.problem import Problem
from ..runtime.errors import InputError, brief, finite_number, whole_number

_POINTS, _MOST_POINTS = 9, 200


def wavevectors_of(problem: Problem, given: Any, points: Any) -> np.ndarray:
    """Rows from a vector, or from the corners of a line. Text is as on the command line."""
    dim, domain = problem.domain.dim, problem.domain
    corners = np.zeros((1, dim)) if given is None else _corners(given, dim)
    if given is not None and not domain.periodic:
        raise InputError("wavevector needs a domain that is periodic along some axis")
    for axis in sorted(set(np.flatnonzero(corners.any(axis=0))) - set(domain.periodic)):
        raise InputError(f"wavevector must be zero along {AXES[axis]}, which is not periodic")
    if corners.any() and not problem.functional(Symmetry(dim)).inverse_mass.is_scalar:
        raise InputError("wavevector cannot go with a mass that varies with place or direction")
    if len(corners) == 1:
        if points is not None:
            raise InputError("points needs a line of wave vectors, such as --wavevector 0,0:1,0")
        return corners
    count = _POINTS if points is None else whole_number("points", points, 2)
    if count > _MOST_POINTS:
        raise InputError(f"points must be at most {_MOST_POINTS}, not {count}")
    way = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(np.linspace(0, way[-1], count), way, q) for q in corners.T])


def folded(wavevector: Any, boundary: Boundary) -> tuple[float, ...]:
    """The shortest one that has the same modes; () if that is zero."""
    q = np.array(wavevector, dtype=float)
    for period in boundary.periods:
        turns = q[period.axis] * period.length / (2 * np.pi)
        rest = turns - round(turns)
        q[period.axis] = 2 * np.pi * rest / period.length * (abs(rest) > 1e-12)
    return tuple(q.tolist()) if q.any() else ()


def _corners(given: Any, dim: int) -> np.ndarray:
    if isinstance(given, str):
        given = [list(map(parse_number, corner.split(","))) for corner in given.split(":")]
    rows = np.atleast_2d(np.array(given, dtype=object))
    if rows.shape[1:] != (dim,) or not len(rows):
        raise InputError(
            f"wavevector needs {dim} number(s) in {dim}D, or for a line several such vectors, "
            f"not {brief(given)}"
        )
    return np.array([[finite_number("each entry of wavevector", q) for q in row] for row in rows])
