"""Expressions as users type them. Python's parser gives the syntax tree; nothing is executed."""

import ast
import difflib
import keyword
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce
from itertools import accumulate

from ..runtime.errors import InputError, brief
from .formula import Formula, FormulaBuilder, Sampled
from .operations import FUNCTIONS

MAX_LENGTH = 20_000
MAX_NESTING = 50

AXES = ("x", "y", "z")
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "²": "^2", "³": "^3", "≤": "<=", "≥": ">="}
)
_ALIASES = {"ln": "log"} | {"arc" + name[1:]: name for name in FUNCTIONS if name[1:4] in FUNCTIONS}
_MODULES = ("np", "numpy", "math")
_NUMPY_NAMES = {
    "minimum": "min",
    "maximum": "max",
    "absolute": "abs",
    "fabs": "abs",
    "pow": "power",
}
_COMPOSITES = {"heaviside": (1, 2), "sech": (1,), "hypot": (2, 3), "power": (2,)}  # and arities
_MEANT = {"sine": "sin", "cosine": "cos", "sgn": "sign", "step": "heaviside", "theta": "heaviside"}
_BINARY = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "mod"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
# A parameter may take any other name. It then hides the variable, but not the function.
_RESERVED = {*AXES, "r", "pi", "beta", "omega", *FUNCTIONS, *_ALIASES} - {
    *("log10", "erf", "sinc", "sign", "floor", "ceil", "mod")
}
_FORTRAN_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD](?=[+-]?\d)")


def check_parameter_name(name: object) -> None:
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(f"{brief(name)} cannot name a parameter: use a plain word such as 'depth'")
    if name in _RESERVED:
        raise InputError(f"'{name}' cannot name a parameter: it already has a meaning")


def parse(
    text: str,
    dim: int,
    parameters: Mapping[str, float],
    variables: Sequence[str] = (),
    grids: Mapping[str, Sampled] | None = None,
) -> Formula:
    """The formula of an expression in `dim` coordinates. Any `variables` count as further
    coordinates, unless a parameter has their name."""
    grids = grids or {}
    try:
        tree = _syntax_tree(text)
        if re.search("[&|~](?!=)", text):
            _check_conditions(tree, list(grids))
        translator = _Translator(dim, parameters, variables, list(grids))
        result = translator.translate(tree, depth=0)
    except InputError as error:
        raise InputError(f"cannot use the expression {brief(text)}: {error}") from None
    return Formula(
        translator.builder.steps, result, [grids[name] for name in translator.used_grids]
    )


def parse_number(text: str, parameters: Mapping[str, float] | None = None) -> float:
    """The value of an expression without coordinates, such as `2*pi`."""
    return parse(text, 0, parameters or {}).steps[-1].constant


def _syntax_tree(text: str) -> ast.expr:
    if not text.strip():
        raise InputError("it is empty")
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than the limit of {MAX_LENGTH} characters")
    if "#" in text:  # Python would drop the rest without a word
        raise InputError("'#' cannot stand in an expression")
    if max(accumulate((c == "(") - (c == ")") for c in text), default=0) > MAX_NESTING:
        raise _too_deep()
    source = text.translate(_TYPOGRAPHY).replace("^", "**").replace("~=", "!=")
    # As words these bind more loosely than comparisons, so x > 0 & y > 0 means what it says.
    source = re.sub(r"\|\|?", " or ", re.sub("&&?", " and ", source)).replace("~", " not ")
    source = " ".join(_FORTRAN_NUMBER.sub(r"\1e", source).split())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError) as error:
        hint = "; write products with '*'" if re.search(r"[\d)] ?[a-df-z(]", source) else ""
        if re.search(r"(^|[-+*/(,])\s*\|", text):
            hint = "; write abs(x) for |x|"
        raise InputError(f"{getattr(error, 'msg', error)}{hint}") from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None


def _check_conditions(tree: ast.expr, masks: Sequence[str]) -> None:
    """In 5 * (x > 0) & (y > 0) the factor would be lost without a word."""
    for node in ast.walk(tree):
        operands = node.values if isinstance(node, ast.BoolOp) else []
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            operands = [node.operand]
        for operand in operands:
            match operand:
                case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                    continue
                case ast.Name(id=name) if name in masks:
                    continue
            raise InputError("&, | and ~ need conditions; bracket them, as in 5 * (x > 0 & y > 0)")


def _unknown(kind: str, name: str, meant: Sequence[str], known: Sequence[str]) -> InputError:
    hint = f"did you mean '{meant[0]}'?" if meant else "choose from " + ", ".join(known)
    return InputError(f"unknown {kind} {brief(name)}; {hint}")


def _too_deep() -> InputError:
    return InputError(f"it is nested deeper than the limit of {MAX_NESTING} levels")


class _Translator:
    def __init__(
        self, dim: int, parameters: Mapping[str, float], variables: Sequence[str], grids: list[str]
    ) -> None:
        self.dim, self.variables, self.grids = dim, variables, grids
        self.users_names = [*parameters, *grids]
        self.used_grids: list[str] = []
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
                return self._call(name.lower(), [inner(a) for a in node.args])
            case ast.Call(func=ast.Attribute(ast.Name(id=module), name), keywords=[]) if (
                module in _MODULES
            ):
                return self._call(name.lower(), [inner(a) for a in node.args])
            case ast.Attribute(ast.Name(id=module), "pi" | "e" as name) if module in _MODULES:
                return build.number(math.pi if name == "pi" else math.e)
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
        if name in self.grids:
            if name not in self.used_grids:
                self.used_grids.append(name)
            return build.grid(self.used_grids.index(name), map(build.coordinate, range(self.dim)))
        if not self.dim:
            raise InputError(f"a number is needed, and '{name}' is not one")
        if name in ("r", "rho"):
            axes = range(self.dim if name == "r" else min(self.dim, 2))
            return self._length(map(build.coordinate, axes))
        if name == "theta" and self.dim > 1:
            return build.apply("atan2", build.coordinate(1), build.coordinate(0))
        if name in (*AXES, "theta"):
            raise InputError(f"it uses {name}, but the domain is {self.dim}D")
        polar = ["r", "rho", "theta"] if self.dim > 1 else ["r"]
        known = [*AXES[: self.dim], *polar, "pi", *self.variables, *self.users_names]
        # Built-in names are so short that a similar one means something else.
        meant = [word for word in known if word.lower() == name.lower()]
        meant += difflib.get_close_matches(name, self.users_names, n=1)
        raise _unknown("name", name, meant, known)

    def _length(self, components: Iterable[int]) -> int:
        squares = [self.builder.apply("*", k, k) for k in components]
        return self.builder.apply("sqrt", reduce(partial(self.builder.apply, "+"), squares))

    def _call(self, name: str, arguments: list[int]) -> int:
        name = (_ALIASES | _NUMPY_NAMES).get(name, name)
        if name not in (known := [*FUNCTIONS, *_COMPOSITES]):
            # Only swapped letters are surely a slip: sec is not sech, nor erfc erf.
            meant = [w for w in known if sorted(w) == sorted(name) or w == _MEANT.get(name)]
            raise _unknown("function", name, meant, known)
        if name in ("min", "max") and len(arguments) > 2:
            return reduce(partial(self.builder.apply, name), arguments)
        arities = _COMPOSITES.get(name) or (FUNCTIONS[name].arity,)
        if len(arguments) not in arities:
            raise InputError(f"{name} takes {arities[0]} argument(s), not {len(arguments)}")
        if name in _COMPOSITES:
            return self._composite(name, arguments)
        return self.builder.apply(name, *arguments)

    def _composite(self, name: str, arguments: list[int]) -> int:
        apply, number = self.builder.apply, self.builder.number
        match name, arguments:
            case "heaviside", [a]:
                return apply("/", apply("+", apply("sign", a), number(1)), number(2))
            case "heaviside", [a, at_zero]:
                return apply("where", a, apply("<", number(0), a), at_zero)
            case "sech", [a]:
                return apply("/", number(1), apply("cosh", a))
            case "power", _:
                return apply("^", *arguments)
        return self._length(arguments)
