"""Formulas from UFL expressions, so that NumPy can evaluate them and bound them."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, expand_indices

from ..runtime.compat import ufl_domain
from ..runtime.errors import InputError
from .formula import Formula, FormulaBuilder
from .operations import FUNCTIONS

_OPERATIONS = {name.capitalize(): name for name in FUNCTIONS} | {
    "Sum": "+",
    "Product": "*",
    "Division": "/",
    "Power": "^",
    "Ln": "log",
    "MinValue": "min",
    "MaxValue": "max",
    "Conditional": "where",
}
_COMPARISONS = {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!="}
_domain = cache(ufl_domain)


def symbol() -> Any:
    """A new scalar that UFL can differentiate by."""
    return ufl.variable(ufl.Constant(_domain(1)))


def scalars(expression: Any) -> Any:
    """The same expression without derivatives, indices or tensors."""
    expression = ufl.as_ufl(expression)
    if expression.ufl_shape:
        raise InputError(f"it must be a scalar, but has the shape {expression.ufl_shape}")
    return expand_indices(expand_derivatives(expression))


def trace(function: Callable[..., Any], dim: int, variables: int = 0) -> Formula:
    """Call `function` with UFL's coordinate, and translate what it returns. Any `variables` are
    passed first, as one scalar or vector, and follow the coordinates in the formula."""
    symbols, builder = [symbol() for _ in range(variables)], FormulaBuilder()
    arguments = [ufl.as_vector(symbols)] if variables > 1 else symbols
    expression = scalars(function(*arguments, ufl.SpatialCoordinate(_domain(dim))))
    known = {s: builder.coordinate(dim + k) for k, s in enumerate(symbols)}
    return Formula(builder.steps, Translator(builder, known)(expression))


class Translator:
    """Adds scalar UFL expressions to a builder. `known` gives the steps of some UFL variables."""

    def __init__(self, builder: FormulaBuilder, known: Mapping[Any, int]) -> None:
        self._builder = builder
        self._known = {variable.label().count(): step for variable, step in known.items()}
        self._steps: dict[Any, int] = {}

    def __call__(self, node: Any) -> int:
        pending = [node]
        while pending:  # not by recursion, since a long sum is a deep tree
            if missing := [k for k in self._operands(pending[-1]) if k not in self._steps]:
                pending += missing
            else:
                last = pending.pop()
                self._steps[last] = self._step(last, [self._steps[k] for k in self._operands(last)])
        return self._steps[node]

    def _operands(self, node: Any) -> tuple[Any, ...]:
        if isinstance(node, ufl.classes.Variable):
            return () if node.label().count() in self._known else node.ufl_operands[:1]
        return () if isinstance(node, ufl.classes.Indexed) else node.ufl_operands

    def _step(self, node: Any, operands: list[int]) -> int:
        kind, builder = type(node).__name__, self._builder
        if kind == "Variable" and not operands:
            return self._known[node.label().count()]
        if kind in ("IntValue", "FloatValue", "Zero"):
            return builder.number(float(node))
        if kind == "Constant" and hasattr(node, "value") and not node.ufl_shape:
            return builder.number(float(node.value))
        if kind == "Indexed" and isinstance(node.ufl_operands[0], ufl.classes.SpatialCoordinate):
            return builder.coordinate(int(node.ufl_operands[1][0]))
        if kind in ("Conj", "Real", "Variable"):
            return operands[0]
        if kind in _OPERATIONS:
            return builder.apply(_OPERATIONS[kind], *operands)
        if kind in _COMPARISONS:
            return builder.comparison(_COMPARISONS[kind], *operands)
        if kind in ("AndCondition", "OrCondition"):
            return builder.logical(kind.removesuffix("Condition").lower(), *operands)
        if kind == "NotCondition":
            return builder.negation(*operands)
        if kind == "ComplexValue":
            return builder.number(math.nan)
        kind = type(node.ufl_operands[0]).__name__ if kind == "Indexed" else kind
        raise InputError(f"UFL's {kind} is not supported; pass a NumPy function of points instead")
