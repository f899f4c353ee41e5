"""The further density F(n, x): reading it, and checking that it has a derivative."""

from collections.abc import Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..expressions.formula import Formula, FormulaBuilder
from ..expressions.from_ufl import trace
from ..expressions.parser import parse
from ..expressions.rewriting import part
from ..runtime.errors import InputError, brief
from .density import Density

_EMPTY = 1e-40  # a density at which F must have settled to its value at 0
_SAMPLES = 400
_ZOOMS = 40


class Interaction(NamedTuple):
    formula: Formula  # in the coordinates, and then the species' densities
    description: Any


def as_interaction(
    given: Any, dim: int, species: int, parameters: Mapping[str, float]
) -> Interaction:
    if isinstance(given, str):
        names = [f"n{j + 1}" for j in range(species)]
        formula = parse(given, dim, parameters, [*names, "n"])

        def with_total(builder: FormulaBuilder, axis: int) -> int:
            axes = range(dim, axis) if axis == dim + species else [axis]
            return reduce(partial(builder.apply, "+"), map(builder.coordinate, axes))

        formula = part(formula, formula.result, with_total)
        if "n" in parameters and not any(
            step.name == "coordinate" and step.constant >= dim for step in formula.steps
        ):
            raise InputError("n is a parameter here, so write n1 for the density in interaction")
        return Interaction(formula, given)
    if not callable(given):
        raise InputError(
            f"interaction must be an expression in n, or a function of n and x, not {brief(given)}"
        )
    try:
        formula = trace(given, dim, species)
    except Exception as error:
        raise InputError(
            f"interaction failed on UFL's n and x: {type(error).__name__}: {error}"
        ) from error
    return Interaction(formula, {"python_function": getattr(given, "__name__", "function")})


def check_smooth(functional: Density, x: np.ndarray, peaks: np.ndarray) -> None:
    """Refuse a local density that, at the point x and for densities up to `peaks`, is not finite,
    or jumps, or has a kink as a function of u."""
    gas, species = functional.gas, functional.species
    fields = [
        field.sample(functional.symmetry.embed(x[:, None]))[0] for field in gas.fields.values()
    ]
    fixed = dict(zip([*gas.coordinates, *gas.fields], np.nan_to_num([*x, *fields]), strict=True))
    F = functional.compiled([sum(functional.local), *functional.mean_fields], gas.n, fixed)

    def along_ray(t: np.ndarray) -> np.ndarray:
        """F, and its derivatives by u, where u is t times its peak."""
        n = peaks[:, None] * t**2
        values = F(n)
        values[1:] *= np.sqrt(n)
        if not np.isfinite(values).all():
            where = n[:, ~np.isfinite(values).all(axis=0)][:, 0]
            raise InputError(f"the interaction or its derivative is not finite at {_at(where)}")
        return values

    t = np.append(0, np.geomspace(1e-6, 1, _SAMPLES))
    sizes = np.abs(along_ray(t)).max(axis=1)
    if (np.abs(along_ray(np.array([_EMPTY**0.5]))[1:, 0]) > 1e-3 * sizes[1:]).any():
        raise InputError("the interaction has no derivative by u at n = 0: it must be o(√n)")
    for row in range(1 + species):
        low, high = t[1:-1], t[2:]
        for _ in range(_ZOOMS):  # a jump is a change that does not shrink with its interval
            ends = along_ray(np.concatenate([low, (low + high) / 2, high]))[row].reshape(3, -1)
            first, second = np.abs(np.diff(ends, axis=0))
            middle = (low + high) / 2
            low, high = np.where(first > second, [low, middle], [middle, high])
            alive = np.maximum(first, second) > 1e-4 * sizes[row]
            low, high = low[alive], high[alive]
            if not len(low):
                break
        else:
            raise InputError(f"the interaction has no derivative at {_at(peaks * low[0] ** 2)}")


def _at(n: np.ndarray) -> str:
    return "n = " + ", ".join(f"{value:.4g}" for value in n)
