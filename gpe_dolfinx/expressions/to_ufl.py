"""UFL expressions from formulas, so that UFL can differentiate what a user typed."""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import ufl

from ..runtime.errors import InputError
from .formula import Formula
from .rewriting import dependencies, part


def _truth(comparison: Callable) -> Callable:
    return lambda a, b: ufl.conditional(comparison(a, b), 1.0, 0.0)


_SAME_NAME = "sqrt exp sin cos tan asin acos atan atan2 sinh cosh tanh erf".split()  # noqa: SIM905
_OPERATIONS: dict[str, Callable] = {name: getattr(ufl, name) for name in _SAME_NAME} | {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": _truth(ufl.lt),
    "<=": _truth(ufl.le),
    "==": _truth(ufl.eq),
    "where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0), a, b),
    "min": ufl.min_value,
    "max": ufl.max_value,
    "abs": abs,
    "log": ufl.ln,
    "log10": lambda a: ufl.ln(a) / ufl.ln(10.0),
    "sech": lambda a: 1 / ufl.cosh(a),
    "asinh": lambda a: ufl.ln(a + ufl.sqrt(a**2 + 1)),
}


def to_ufl(
    formula: Formula,
    x: Sequence[Any],
    variables: Sequence[Any],
    number: Callable[[float], Any],
    factor: Callable[[Formula], Any],
) -> Any:
    """The formula in `x` and then `variables`. Its numbers pass through `number`; and each
    function of x alone on which it depends linearly, through `factor`."""
    steps, uses, inputs = formula.steps, dependencies(formula), [*x, *variables]
    spatial = [bool(axes) and max(axes) < len(x) for axes in uses]

    @cache
    def converted(n: int, linear: bool) -> Any:
        name, arguments, constant = steps[n]
        if linear and spatial[n]:
            return factor(part(formula, n))
        if not arguments:
            return number(constant) if name == "number" else inputs[int(constant)]
        if name not in _OPERATIONS:
            raise InputError(f"{name} has no derivative; it can stand only in a factor without n")
        if linear and name == "where" and spatial[arguments[0]]:
            share, a, b = factor(part(formula, arguments[0], as_truth=True)), *arguments[1:]
            return share * converted(a, False) + (1 - share) * converted(b, False)
        if name == "^" and not uses[arguments[1]]:  # whole powers are compiled as products
            return converted(arguments[0], False) ** steps[arguments[1]].constant
        leading = max(arguments, key=lambda k: (spatial[k], min(uses[k], default=len(x)) < len(x)))
        linear_in = {"*": (leading,), "/": arguments[:1], "+": arguments, "-": arguments}.get(
            name, ()
        )
        return _OPERATIONS[name](*(converted(k, linear and k in linear_in) for k in arguments))

    return converted(formula.result, True)
