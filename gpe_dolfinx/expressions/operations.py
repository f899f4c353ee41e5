"""The operations that expressions may use: their values, and their ranges over intervals.

A range is a pair (low, high) of arrays. It may be too wide, but is never too narrow by more than
round-off. NaN in a range means that nothing is known.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

Range = tuple[Any, Any]


class Operation(NamedTuple):
    arity: int
    value: Callable[..., Any]
    range: Callable[..., Range]


def _hull(*values: Any) -> Range:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _magnitude(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _product(a: Range, b: Range) -> Range:
    return _hull(*(x * y for x in a for y in b))


def _reciprocal(a: Range) -> Range:
    low, high = a
    return (
        np.where((low < 0) & (high >= 0), -np.inf, np.divide(1.0, high)),
        np.where((low <= 0) & (high > 0), np.inf, np.divide(1.0, low)),
    )


def _power(a: Range, b: Range) -> Range:
    if np.ndim(b[0]) == 0 and b[0] == b[1] and float(b[0]).is_integer():
        base = _magnitude(a) if b[0] % 2 == 0 else a
        raised = _hull(*(np.power(x, abs(b[0])) for x in base))
        return raised if b[0] >= 0 else _reciprocal(raised)
    return _hull(*(np.power(np.maximum(x, 0.0), y) for x in a for y in b))


def _reaches(a: Range, phase: float, period: float) -> Any:
    return np.floor((a[1] - phase) / period) >= np.ceil((a[0] - phase) / period)


def _wave(function: Callable, crest: float) -> Operation:
    def bounds(a: Range) -> Range:
        low, high = _hull(function(a[0]), function(a[1]))
        return (
            np.where(_reaches(a, crest + np.pi, 2 * np.pi), -1.0, low),
            np.where(_reaches(a, crest, 2 * np.pi), 1.0, high),
        )

    return Operation(1, function, bounds)


def _tangent(a: Range) -> Range:
    pole = _reaches(a, np.pi / 2, np.pi)
    return np.where(pole, -np.inf, np.tan(a[0])), np.where(pole, np.inf, np.tan(a[1]))


def _angle(y: Range, x: Range) -> Range:
    low, high = _hull(*(np.arctan2(a, b) for a in y for b in x))
    on_cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    return np.where(on_cut, -np.pi, low), np.where(on_cut, np.pi, high)


def _monotone(function: Callable, least: float = -np.inf, most: float = np.inf) -> Operation:
    return Operation(1, function, lambda a: _hull(*(function(np.clip(x, least, most)) for x in a)))


def _increasing_in_both(function: Callable) -> Operation:
    return Operation(2, function, lambda a, b: (function(a[0], b[0]), function(a[1], b[1])))


def _comparison(holds: Callable) -> Operation:
    """Truth values are the numbers 0 and 1. An undefined argument leaves them undefined."""

    def value(a: Any, b: Any) -> Any:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, holds(a, b))

    return Operation(2, value, lambda a, b: _hull(value(a[0], b[1]), value(a[1], b[0])))


def _equality(a: Range, b: Range) -> Range:
    surely = (a[0] == b[1]) & (a[1] == b[0])
    return 1.0 * surely, 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))


def _choice(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _choice_range(condition: Range, a: Range, b: Range) -> Range:
    least, most = _magnitude(condition)
    either = _hull(*a, *b)
    low, high = (np.where(least > 0, a[k], np.where(most == 0, b[k], either[k])) for k in (0, 1))
    return low, high


def _raised(a: Any, b: Any) -> Any:
    # np.power is some twenty times slower than a product.
    if np.ndim(b) == 0 and b in (2, 3, 4):
        return a * a if b == 2 else _raised(a, b - 1) * a
    return np.power(a, b)


def _remainder(a: Range, b: Range) -> Range:
    first, last = map(np.floor, _product(a, _reciprocal(b)))
    least, most = _product(b, (first, first))
    widest, unbroken = _hull(0.0, *b), first == last
    return np.where(unbroken, a[0] - most, widest[0]), np.where(unbroken, a[1] - least, widest[1])


def _sinc(a: Range) -> Range:
    near, far = _magnitude(a)
    angle = np.pi * near, np.pi * far
    low, high = _product(FUNCTIONS["sin"].range(angle), _reciprocal(angle))
    falling = far < 1.43  # its first and deepest trough, of −0.2172
    return (
        np.where(falling, np.sinc(far), np.fmax(low, -0.2173)),
        np.where(near < 1, np.fmax(np.sinc(near), 0.13 * ~falling), high),
    )


def _erf(a: Any) -> Any:
    from scipy.special import erf

    return erf(a)


OPERATORS = {
    "+": _increasing_in_both(np.add),
    "-": Operation(2, np.subtract, lambda a, b: (a[0] - b[1], a[1] - b[0])),
    "*": Operation(2, np.multiply, _product),
    "/": Operation(2, np.divide, lambda a, b: _product(a, _reciprocal(b))),
    "^": Operation(2, _raised, _power),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    "==": Operation(2, _comparison(np.equal).value, _equality),
}

FUNCTIONS = {
    "where": Operation(3, _choice, _choice_range),
    "min": _increasing_in_both(np.minimum),
    "max": _increasing_in_both(np.maximum),
    "abs": Operation(1, np.abs, _magnitude),
    "sqrt": _monotone(np.sqrt, 0),
    "exp": _monotone(np.exp),
    "log": _monotone(np.log, 0),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": Operation(1, np.tan, _tangent),
    "asin": _monotone(np.arcsin, -1, 1),
    "acos": _monotone(np.arccos, -1, 1),
    "atan": _monotone(np.arctan),
    "atan2": Operation(2, np.arctan2, _angle),
    "sinh": _monotone(np.sinh),
    "cosh": Operation(1, np.cosh, lambda a: _hull(*map(np.cosh, _magnitude(a)))),
    "tanh": _monotone(np.tanh),
    "asinh": _monotone(np.arcsinh),
    "acosh": _monotone(np.arccosh, 1),
    "atanh": _monotone(np.arctanh, -1, 1),
    "log10": _monotone(np.log10, 0),
    "erf": _monotone(_erf),
    "sinc": Operation(1, np.sinc, _sinc),
    "sign": _monotone(np.sign),
    "floor": _monotone(np.floor),
    "ceil": _monotone(np.ceil),
    "mod": Operation(2, np.mod, _remainder),
}

OPERATIONS = OPERATORS | FUNCTIONS
