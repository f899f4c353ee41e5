"""Expressions as users type them. Python's parser gives the syntax tree; nothing is executed."""

import ast
import keyword
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from itertools import accumulate

from ..runtime.errors import InputError, brief, unknown
from .formula import Formula, FormulaBuilder
from .operations import FUNCTIONS

MAX_LENGTH = 20_000
MAX_NESTING = 50

AXES = ("x", "y", "z")
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "²": "^2", "³": "^3", "≤": "<=", "≥": ">="}
)
_ALIASES = {"ln": "log"} | {"arc" + name[1:]: name for name in FUNCTIONS if name[1:4] in FUNCTIONS}
_BINARY = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_RESERVED = {*AXES, "r", "pi", "beta", "omega", *FUNCTIONS, *_ALIASES}


def check_parameter_name(name: object) -> None:
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(f"{brief(name)} cannot name a parameter: use a plain word such as 'depth'")
    if name in _RESERVED:
        raise InputError(f"'{name}' cannot name a parameter: it already has a meaning")


def parse(
    text: str, dim: int, parameters: Mapping[str, float], variables: Sequence[str] = ()
) -> Formula:
    """The formula of an expression in `dim` coordinates. Any `variables` count as further
    coordinates, unless a parameter has their name."""
    try:
        translator = _Translator(dim, parameters, variables)
        result = translator.translate(_syntax_tree(text), depth=0)
    except InputError as error:
        raise InputError(f"cannot use the expression {brief(text)}: {error}") from None
    return Formula(translator.builder.steps, result)


def parse_number(text: str, parameters: Mapping[str, float] | None = None) -> float:
    """The value of an expression without coordinates, such as `2*pi`."""
    return parse(text, 0, parameters or {}).steps[-1].constant


def _syntax_tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than the limit of {MAX_LENGTH} characters")
    if "#" in text:  # Python would drop the rest without a word
        raise InputError("'#' cannot stand in an expression")
    if max(accumulate((c == "(") - (c == ")") for c in text), default=0) > MAX_NESTING:
        raise _too_deep()
    source = " ".join(text.translate(_TYPOGRAPHY).replace("^", "**").split())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError) as error:
        hint = "; write products with '*'" if re.search(r"[\d)] ?[a-df-z(]", source) else ""
        raise InputError(f"{getattr(error, 'msg', error)}{hint}") from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None


def _too_deep() -> InputError:
    return InputError(f"it is nested deeper than the limit of {MAX_NESTING} levels")


class _Translator:
    def __init__(self, dim: int, parameters: Mapping[str, float], variables: Sequence[str]) -> None:
        self.dim, self.variables = dim, variables
        self.constants = {"pi": math.pi, "Pi": math.pi, "PI": math.pi, **parameters}
        self.builder = FormulaBuilder()

    def translate(self, node: ast.expr, depth: int) -> int:
        if depth > 2 * MAX_NESTING:  # a bracket may hold an operator and a call
            raise _too_deep()
        build, inner = self.builder, partial(self.translate, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as value):
                return build.number(value if abs(value) < 1e308 else math.inf)
            case ast.Constant(value=complex()):
                raise InputError("it is complex, and must be real")
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.UAdd()):
                return inner(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return build.apply("*", build.number(-1), inner(node.operand))
            case ast.UnaryOp(op=ast.Not()):
                return build.negation(inner(node.operand))
            case ast.BinOp(op=operator) if type(operator) in _BINARY:
                # A long sum leans to the left; walking down it keeps that from counting as depth.
                chain = []
                while isinstance(node, ast.BinOp) and type(node.op) in _BINARY:
                    chain.append((_BINARY[type(node.op)], node.right))
                    node = node.left
                result = inner(node)
                for symbol, right in reversed(chain):
                    result = build.apply(symbol, result, inner(right))
                return result
            case ast.BoolOp(op=operator):
                word = "and" if isinstance(operator, ast.And) else "or"
                return reduce(partial(build.logical, word), map(inner, node.values))
            case ast.Compare(ops=operators) if all(type(op) in _COMPARISONS for op in operators):
                terms = [inner(term) for term in (node.left, *node.comparators)]
                symbols = [_COMPARISONS[type(op)] for op in operators]
                truths = map(build.comparison, symbols, terms, terms[1:])
                return reduce(partial(build.logical, "and"), truths)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(
                    _ALIASES.get(name.lower(), name.lower()), [inner(a) for a in node.args]
                )
            case ast.Call(func=ast.Attribute(attr=name)) if name in FUNCTIONS:
                raise InputError(f"write {name}(…) without a module's name")
            case ast.Tuple():
                raise InputError("it has a stray comma; write decimals with a point")
        raise InputError(
            "only numbers, names, + - * / ^, comparisons, and, or, not and functions are allowed"
        )

    def _name(self, name: str) -> int:
        build = self.builder
        if name in self.constants:
            return build.number(self.constants[name])
        if name in self.variables:
            return build.coordinate(self.dim + self.variables.index(name))
        if name in AXES[: self.dim]:
            return build.coordinate(AXES.index(name))
        if name == "r" and self.dim:
            squares = [build.apply("*", *2 * [build.coordinate(k)]) for k in range(self.dim)]
            return build.apply("sqrt", reduce(partial(build.apply, "+"), squares))
        if not self.dim:
            raise InputError(f"a number is needed, and '{name}' is not one")
        if name in AXES:
            raise InputError(f"it uses {name}, but the domain is {self.dim}D")
        raise unknown(
            "name", name, [*AXES[: self.dim], "r", *self.variables, *reversed(self.constants)]
        )

    def _call(self, name: str, arguments: list[int]) -> int:
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS)
        if name in ("min", "max") and len(arguments) > 2:
            return reduce(partial(self.builder.apply, name), arguments)
        if len(arguments) != FUNCTIONS[name].arity:
            raise InputError(
                f"{name} takes {FUNCTIONS[name].arity} argument(s), not {len(arguments)}"
            )
        return self.builder.apply(name, *arguments)
