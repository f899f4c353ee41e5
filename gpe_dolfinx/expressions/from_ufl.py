"""Formulas from functions of UFL's coordinate, so that no potential needs compiling."""

import math
from collections.abc import Callable
from typing import Any

import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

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


def trace(function: Callable[[Any], Any], dim: int) -> Formula:
    """Call `function` with UFL's coordinate, and translate what it returns."""
    cell = ("interval", "triangle", "tetrahedron")[dim - 1]
    x = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,))))
    expression = ufl.as_ufl(function(x))
    if expression.ufl_shape:
        raise InputError(f"it must be a scalar, but has the shape {expression.ufl_shape}")
    expression = expand_indices(expand_derivatives(expression))
    builder = FormulaBuilder()
    steps: dict[Any, int] = {}
    for node in unique_post_traversal(expression):
        if not isinstance(node, ufl.classes.SpatialCoordinate | ufl.classes.MultiIndex):
            steps[node] = _translate(node, builder, [steps.get(k, -1) for k in node.ufl_operands])
    return Formula(builder.steps, steps[expression])


def _translate(node: Any, builder: FormulaBuilder, operands: list[int]) -> int:
    kind = type(node).__name__
    if kind in ("IntValue", "FloatValue", "Zero"):
        return builder.number(float(node))
    if kind == "Constant" and hasattr(node, "value") and not node.ufl_shape:
        return builder.number(float(node.value))
    if kind == "Indexed" and isinstance(node.ufl_operands[0], ufl.classes.SpatialCoordinate):
        return builder.coordinate(int(node.ufl_operands[1][0]))
    if kind in ("Conj", "Real"):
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
    raise InputError(f"UFL's {kind} is not supported; pass a NumPy function of points instead")
