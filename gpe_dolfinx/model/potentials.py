"""One face for every kind of potential: numbers, expressions, functions and grids."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..expressions.formula import Formula
from ..expressions.from_ufl import trace
from ..expressions.parser import parse
from ..runtime.errors import InputError, finite_number
from .grid import Grid


@dataclass(frozen=True)
class Potential:
    function: Callable[[np.ndarray], Any]
    description: Any
    dim: int

    @property
    def formula(self) -> Formula | None:
        """The closed form, if there is one: it tells of features that sampling would miss."""
        return self.function if isinstance(self.function, Formula) else None

    @property
    def polynomial_degree(self) -> float:
        return self.formula.degrees()[-1] if self.formula else math.inf

    @property
    def digest(self) -> str | None:
        """A hash of the definition. A Python function has none."""
        if isinstance(self.function, Grid):
            arrays = [*self.function.axes, self.function.values]
            return hashlib.sha256(b"".join((a + 0.0).tobytes() for a in arrays)).hexdigest()
        return self.formula.digest() if self.formula else None

    def sample(self, x: np.ndarray) -> np.ndarray:
        """V at points of shape (dim, ...); NaN where it is undefined or complex."""
        if x.size == 0:
            return np.zeros(x.shape[1:])
        values = call_on_points(self.function, x.reshape(len(x), -1), "the potential")
        if np.iscomplexobj(values):
            values = np.where(values.imag == 0, values.real, np.nan)
        return values.astype(float, copy=False).reshape(x.shape[1:])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """V at points of shape (dim, ...), where it has to be a finite real number."""
        x = np.asarray(x, dtype=float)
        if x.shape[:1] != (self.dim,):
            raise InputError(f"points must have the shape ({self.dim}, ...), not {x.shape}")
        values = self.sample(x)
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values)
            value, point = values[bad][0], x[:, bad][:, 0]
            if value == -np.inf:
                raise unbounded_below(point)
            what = "NaN or complex" if np.isnan(value) else "infinite"
            raise InputError(f"the potential is {what} at {format_point(point)}, in the domain")
        return values


def format_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{c:.6g}" for c in point) + ")"


def unbounded_below(point: np.ndarray) -> InputError:
    return InputError(
        f"the potential is unbounded below near {format_point(point)}; the flow's metric needs a "
        "lower bound, so cut it off, as in max(V, -1000)"
    )


def call_on_points(function: Callable[[np.ndarray], Any], x: np.ndarray, name: str) -> np.ndarray:
    """Call a user's NumPy function with points of shape (dim, n), and check what comes back."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(x))
    except Exception as error:
        raise InputError(
            f"{name} failed on points of shape {x.shape}: {type(error).__name__}: {error}"
        ) from error
    if values.dtype.kind not in "biufc" or values.shape not in ((), x.shape[1:], (1, x.shape[1])):
        raise InputError(
            f"{name} must give one number per point, but for points of shape {x.shape} it gave "
            f"{values.dtype} values of shape {values.shape}"
        )
    return np.broadcast_to(values.ravel(), x.shape[1:])


def as_potential(given: Any, bounds: np.ndarray, parameters: Mapping[str, float]) -> Potential:
    dim = len(bounds)
    if isinstance(given, Grid):
        given.check_covers(bounds)
        return Potential(given, {"file": given.source}, dim)
    if isinstance(given, str):
        if given.strip().lower().endswith((".csv", ".npz")):
            raise InputError(
                f'a grid is named in a problem file, as potential = {{ file = "{given}" }}'
            )
        return Potential(parse(given, dim, parameters), given, dim)
    if hasattr(given, "ufl_shape"):
        expression = given
        given = lambda _: expression  # noqa: E731
    if callable(given):
        name = getattr(given, "__name__", type(given).__name__)
        return Potential(_closed_form_if_any(given, bounds), {"python_function": name}, dim)
    number = finite_number("the potential", given)
    return Potential(parse(repr(number), dim, {}), number, dim)


def scattered_points(bounds: np.ndarray, count: int) -> np.ndarray:
    """The same evenly spread points, of shape (dim, count), in every run."""
    fractions = np.outer(np.sqrt([2, 3, 5])[: len(bounds)], np.arange(1, count + 1)) % 1
    return bounds[:, :1] + fractions * (bounds[:, 1:] - bounds[:, :1])


def _closed_form_if_any(function: Callable, bounds: np.ndarray) -> Callable[[np.ndarray], Any]:
    x = scattered_points(bounds, 17)
    try:
        formula, objection = trace(function, len(bounds)), ""
    except Exception as error:  # any NumPy function may choke on UFL's coordinate
        formula, objection = None, str(error)
    try:
        values = call_on_points(function, x, "the potential")
    except InputError as error:
        if formula is None:
            raise InputError(f"{error}; with UFL's coordinate: {objection}") from error
        return formula
    fewer = call_on_points(function, x[:, :5], "the potential")
    if not np.allclose(fewer, values[:5], rtol=1e-9, atol=0, equal_nan=True):
        raise InputError(
            "the potential's value at a point depends on the other points passed with it; "
            "in np.sum or np.linalg.norm, give axis=0"
        )
    if formula and np.allclose(formula(x), values, rtol=1e-12, atol=0, equal_nan=True):
        return formula
    return function
