"""A potential in closed form: a flat list of steps that NumPy evaluates."""

import hashlib
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..runtime.errors import InputError
from .operations import OPERATIONS, Operation, Range

MAX_STEPS = 5000
_JUMPING = ("<", "<=", "==", "sign", "floor", "ceil")
_ANALYTIC = ("number", "coordinate", *"+-*/^", "sqrt", "exp", "sin", "cos", "tanh", "cosh", "sech")


class Step(NamedTuple):
    """A number, a coordinate (`constant` is its axis), an operation on earlier steps, or a grid
    at the coordinates in `arguments` (`constant` is its place in the formula's `grids`)."""

    name: str
    arguments: tuple[int, ...] = ()
    constant: float = 0.0


class Sampled(Protocol):
    """What a formula needs of a grid."""

    @property
    def digest(self) -> str: ...

    @property
    def range(self) -> Range: ...

    def __call__(self, x: np.ndarray) -> np.ndarray: ...


def _lookup(grid: Sampled) -> Operation:
    return Operation(0, lambda *x: grid(np.stack(x)), lambda *_: grid.range)


class FormulaBuilder:
    """Collects steps, sharing repeated ones and folding constants. Methods return step numbers."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._numbers: dict[Step, int] = {}

    def number(self, value: float) -> int:
        if not math.isfinite(value):
            raise InputError("a constant in it overflows, divides by zero or is not real")
        return self._add(Step("number", constant=float(value)))

    def coordinate(self, axis: int) -> int:
        return self._add(Step("coordinate", constant=axis))

    def grid(self, index: int, coordinates: Iterable[int]) -> int:
        return self._add(Step("grid", tuple(coordinates), index))

    def apply(self, name: str, *arguments: int) -> int:
        steps = [self.steps[k] for k in arguments]
        if all(step.name == "number" for step in steps):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[name].value(*(np.float64(s.constant) for s in steps)))
        if name == "*" and arguments[0] == arguments[1]:  # a square has the tighter range
            return self.apply("^", arguments[0], self.number(2))
        return self._add(Step(name, arguments))

    def negation(self, truth: int) -> int:
        return self.apply("==", truth, self.number(0))

    def comparison(self, symbol: str, a: int, b: int) -> int:
        if symbol == "!=":
            return self.negation(self.apply("==", a, b))
        if symbol in (">", ">="):
            return self.apply(symbol.replace(">", "<"), b, a)
        return self.apply(symbol, a, b)

    def logical(self, word: str, a: int, b: int) -> int:
        """`a and b` or `a or b`. b may be undefined where a decides."""
        b = self.apply("<", self.number(0), self.apply("abs", b))
        branches = (b, self.number(0)) if word == "and" else (self.number(1), b)
        return self.apply("where", a, *branches)

    def _add(self, step: Step) -> int:
        if step not in self._numbers:
            if len(self.steps) == MAX_STEPS:
                raise InputError(f"it has more than the limit of {MAX_STEPS} operations")
            self._numbers[step] = len(self.steps)
            self.steps.append(step)
        return self._numbers[step]


class Formula:
    """A function of points of shape (dim, ...), given by steps; step `result` is its value."""

    def __init__(self, steps: list[Step], result: int, grids: Sequence[Sampled] = ()) -> None:
        self.steps = steps[: result + 1]
        self.result, self.grids = result, grids
        self._last_use = {k: n for n, step in enumerate(self.steps) for k in step.arguments}

    @property
    def is_analytic(self) -> bool:
        """Whether it is sure to have no jumps or kinks, but at single points."""
        return all(step.name in _ANALYTIC for step in self.steps)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.values(x, [self.result])[0]

    def values(self, x: np.ndarray, wanted: Collection[int]) -> list[np.ndarray]:
        results = self._run(wanted, np.float64, x.__getitem__, lambda op: op.value)
        return [np.broadcast_to(result, x.shape[1:]) for result in results]

    def ranges(self, low: np.ndarray, high: np.ndarray, wanted: Collection[int]) -> np.ndarray:
        """Bounds, of shape (2, step, box), on the steps over boxes given by opposite corners."""
        results: list[Range] = self._run(
            wanted,
            lambda number: (np.float64(number), np.float64(number)),
            lambda axis: (low[axis], high[axis]),
            lambda op: op.range,
        )
        bounds = np.empty((2, len(results), *low.shape[1:]))
        for k, (least, most) in enumerate(results):
            bounds[0, k] = np.where(np.isnan(least), -np.inf, least)
            bounds[1, k] = np.where(np.isnan(most), np.inf, most)
        return bounds

    def _run(
        self, wanted: Collection[int], number: Callable, coordinate: Callable, operation: Callable
    ) -> list[Any]:
        results: dict[int, Any] = {}
        kept = set(wanted)
        with np.errstate(all="ignore"):
            for n, (name, arguments, constant) in enumerate(self.steps):
                if name == "number":
                    results[n] = number(constant)
                elif name == "coordinate":
                    results[n] = coordinate(int(constant))
                else:
                    op = _lookup(self.grids[int(constant)]) if name == "grid" else OPERATIONS[name]
                    results[n] = operation(op)(*(results[k] for k in arguments))
                for k in arguments:
                    if self._last_use[k] == n and k not in kept:
                        results.pop(k, None)
        return [results[n] for n in wanted]

    def with_switches(self) -> "Formula":
        """The same steps, followed by the comparisons that min, max and abs make silently."""
        zero = len(self.steps)
        switches = [
            Step("<", (*arguments, zero)[:2])
            for name, arguments, _ in self.steps
            if name in ("min", "max", "abs")
        ]
        return Formula([*self.steps, Step("number"), *switches], zero + len(switches), self.grids)

    @cached_property
    def switches(self) -> list[int]:
        """The steps that make jumps out of smooth arguments, each along a surface of its own."""
        flat: list[bool] = []  # whether a step is constant between its jumps
        found = []
        for n, (name, arguments, _) in enumerate(self.steps):
            flat.append(name != "coordinate" and all(flat[k] for k in arguments))
            if name in _JUMPING and not flat[n]:
                flat[n] = True
                found.append(n)
        return found

    def switch_values(self, x: np.ndarray) -> np.ndarray:
        """Of shape (switch, ...)."""
        values = self.values(x, self.switches) if self.switches else []
        return np.reshape(values, (len(values), *x.shape[1:]))

    def frozen(self, levels: Sequence[float]) -> "Formula":
        """The formula with each grid replaced by a number."""
        steps = [
            Step("number", constant=levels[int(step.constant)]) if step.name == "grid" else step
            for step in self.steps
        ]
        return Formula(steps, self.result)

    def degrees(self) -> list[float]:
        """Each step's degree as a polynomial; infinite where it is not known to be one."""
        degrees: list[float] = []
        for name, arguments, _ in self.steps:
            inputs = [degrees[k] for k in arguments]
            degree = math.inf
            if not arguments:
                degree = float(name == "coordinate")
            elif name in ("+", "-"):
                degree = max(inputs)
            elif name == "*" or (name == "/" and inputs[1] == 0):
                degree = sum(inputs)
            elif name == "^" and self.steps[arguments[1]].name == "number":
                base, exponent = self.steps[arguments[0]], self.steps[arguments[1]].constant
                if base.name == "sqrt" and self._is_sum_of_squares(base.arguments[0]):
                    inputs[0], exponent = degrees[base.arguments[0]], exponent / 2
                if exponent > 0 and exponent.is_integer():
                    degree = inputs[0] * exponent
            degrees.append(degree)
        return degrees

    def _is_sum_of_squares(self, n: int) -> bool:
        pending = {n}
        while pending:
            name, arguments, _ = self.steps[pending.pop()]
            if name == "+":
                pending.update(arguments)
            elif name != "^" or self.steps[arguments[1]] != Step("number", constant=2.0):
                return False
        return True

    def digest(self) -> str:
        """Equal for formulas that differ only in spacing and in how their constants are named."""
        digests: list[str] = []
        for name, arguments, constant in self.steps:
            own = self.grids[int(constant)].digest if name == "grid" else f"{constant:.13e}"
            text = " ".join([name, own, *(digests[k] for k in arguments)])
            digests.append(hashlib.sha256(text.encode()).hexdigest())
        return digests[self.result]
