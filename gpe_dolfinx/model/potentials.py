"""One face for every kind of potential: numbers, expressions, functions and grids."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..expressions.formula import Formula
from ..expressions.from_ufl import trace
from ..expressions.parser import check_parameter_name, parse
from ..runtime.errors import InputError, brief, finite_number
from .grid import Grid

_GRID_SUFFIXES = (".csv", ".txt", ".npz", ".npy", ".mat", ".h5", ".png", ".tif", ".tiff", ".bmp")


class WithGrids(NamedTuple):
    """An expression, and the grids that it may use by name."""

    text: str
    grids: Mapping[str, Grid]


@dataclass(frozen=True)
class Potential:
    function: Callable[[np.ndarray], Any]
    description: Any
    dim: int
    grids: tuple[Grid, ...] = ()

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
            return self.function.digest
        return self.formula.digest() if self.formula else None

    @property
    def interpolation(self) -> str | None:
        return ", ".join(dict.fromkeys(str(grid.interpolation) for grid in self.grids)) or None

    @property
    def supported_tolerance(self) -> float | None:
        """For data, the relative tolerance below which a run would only resolve their grain."""
        return max((grid.supported_tolerance for grid in self.grids), default=None)

    @cached_property
    def without_data(self) -> "Potential":
        """The potential with its grids held constant: the part that has a closed form."""
        if not self.grids:
            return self
        levels = [grid.typical_value for grid in self.grids]
        formula = self.formula.frozen(levels) if self.formula else parse("0", self.dim, {})
        return Potential(formula, self.description, self.dim)

    def switches(self, x: np.ndarray) -> np.ndarray:
        """Its formula's comparisons and steps, of shape (switch, ...), at points (dim, ...)."""
        if isinstance(self.function, Formula):
            return self.function.switch_values(x)
        return np.empty((0, *x.shape[1:]))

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
        f"the potential is unbounded below near {format_point(point)}, and falls too fast there "
        "for the energy to have a least value; cut it off, as in max(V, -1000)"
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


def as_potential(
    given: Any, bounds: np.ndarray, parameters: Mapping[str, float], periodic: Sequence[int] = ()
) -> Potential:
    dim = len(bounds)
    if isinstance(given, Grid):
        grid = given.fitted(bounds, periodic=periodic)
        return Potential(grid, given.describe(), dim, (grid,))
    if isinstance(given, WithGrids):
        return _with_grids(given, bounds, parameters, periodic)
    if isinstance(given, np.ndarray) and given.ndim:
        raise InputError("give an array of samples as gpe_dolfinx.Grid(values, axes)")
    if isinstance(given, str):
        if given.strip().lower().endswith(_GRID_SUFFIXES):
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


def _with_grids(
    given: WithGrids, bounds: np.ndarray, parameters: Mapping[str, float], periodic: Sequence[int]
) -> Potential:
    if not isinstance(given.text, str):
        raise InputError("named grids need a potential that is an expression in their names")
    for name, grid in given.grids.items():
        check_parameter_name(name)
        if name in parameters:
            raise InputError(f"'{name}' names both a parameter and a grid")
        if not isinstance(grid, Grid):
            raise InputError(f"the grid {name} must be a gpe_dolfinx.Grid, not {brief(grid)}")
    draft = parse(given.text, len(bounds), parameters, grids=given.grids)
    used = [grid for grid in draft.grids if isinstance(grid, Grid)]
    grids = tuple(
        grid.fitted(bounds, _gain(draft, used, k, bounds), periodic) for k, grid in enumerate(used)
    )
    description = {
        "expression": given.text,
        "grids": {name: grid.describe() for name, grid in given.grids.items()},
    }
    return Potential(Formula(draft.steps, draft.result, grids), description, len(bounds), grids)


def _gain(formula: Formula, grids: list[Grid], k: int, bounds: np.ndarray) -> float:
    """About how steeply the formula can change with the value of its k-th grid."""
    x, values = scattered_points(bounds, 4096), []
    trials = np.linspace(grids[k].values.min(), grids[k].values.max(), 5)
    levels = [grid.typical_value for grid in grids]
    for trial in trials:
        values.append(formula.frozen([*levels[:k], trial, *levels[k + 1 :]])(x))
    with np.errstate(all="ignore"):
        slopes = np.abs(np.diff(values, axis=0)) / (trials[1] - trials[0])
    return float(slopes[np.isfinite(slopes)].max(initial=0)) or 1.0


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
