"""A potential known by its samples on a rectangular grid."""

import copy
import hashlib
import logging
import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..expressions.parser import AXES
from ..geometry.domains import as_pairs
from ..runtime.errors import InputError, as_list, check_names, finite_number
from .grain import Band, bands
from .interpolation import INTERPOLATIONS, Interpolant, midpoints, safe_interpolation

logger = logging.getLogger(__name__)

# By dimension: the share of the energy's scatter from noise that a run resolves within a minute,
# and the loosest tolerance that any data get.
_SCATTER_SHARE = {1: 1e-4, 2: 0.01, 3: 3.0}
_LOOSEST = {1: 1e-6, 2: 1e-3, 3: 3e-2}
_TYPICAL_WIDTH = 12  # of a domain whose energies are of the order of 1
_OVERLAP = 16  # samples, over which a cubic spline forgets its end
_ORDERS = {
    "xy": "it runs along y, as with meshgrid's default",
    "zyx": "the indices are reversed, as Fortran, Julia and MATLAB write HDF5",
}


class Grid:
    """Samples of a potential: `values[i, j, k]` lies at (x[i], y[j], z[k]).

    Args:
        values: Real numbers or truth values, with one to three indices.
        axes: The coordinates along each axis, in any order. Without them the samples are spread
            evenly over `extent`, from end to end.
        extent: An interval for each axis; by default the domain's bounds.
        scale: A factor for the values.
        interpolation: "cubic", "monotone", "linear" or "nearest". The default is cubic unless that
            would make false wells.
        indexing: "xy" if `values[j, i]` lies at (x[i], y[j]), as `meshgrid` has it by default;
            "zyx" if `values[k, j, i]` lies at (x[i], y[j], z[k]), as Fortran, Julia and MATLAB
            write HDF5; "ij" to confirm the order above.
        source: What messages and the record call the data.
    """

    def __init__(
        self,
        values: ArrayLike,
        axes: Sequence[ArrayLike] | ArrayLike | None = None,
        *,
        extent: Any = None,
        scale: float = 1.0,
        interpolation: str | None = None,
        indexing: str | None = None,
        source: str | None = None,
    ) -> None:
        self.source = source
        self.path: Path | None = None  # of the file that it was read from
        self.interpolation = _choice("interpolation", interpolation, list(INTERPOLATIONS))
        self.gain = 1.0  # the potential changes by about this much with the grid's value
        scale = finite_number("scale", scale)
        samples = _real_array("the potential", values) * scale
        if not 1 <= samples.ndim <= 3 or min(samples.shape) < 2:
            raise InputError(
                f"a grid needs one to three axes of two or more samples, not shape {samples.shape}"
            )
        indexing = checked_indexing(indexing)
        samples = samples.transpose(index_order(indexing or "ij", samples.ndim))
        if axes is not None and extent is not None:
            raise InputError("extent is for samples without axes, and these have their own")
        self.values = np.ascontiguousarray(samples)
        self.axes: list[np.ndarray] = []
        if axes is not None:
            self._place(_as_axes(axes, samples.ndim))
        elif extent is not None:
            flat = samples.ndim == 1 and len(as_list("extent", extent)) == 2
            self._spread(as_pairs("extent", [extent] if flat else extent))
        if indexing is None and (others := _other_orders(samples, has_axes=axes is not None)):
            logger.warning(
                '%s: the first index is taken to run along x, which indexing = "ij" confirms. %s',
                self._name,
                " ".join(f'If {_ORDERS[name]}, give indexing = "{name}".' for name in others),
            )
        self.options = {
            "extent": None if extent is None else [axis[[0, -1]].tolist() for axis in self.axes],
            "scale": None if scale == 1 else scale,
            "interpolation": self.interpolation,
            "indexing": indexing,
        }

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The interpolated values at points of shape (dim, ...)."""
        return self._interpolant.at(np.reshape(x, (len(x), -1))).reshape(np.shape(x)[1:])

    def describe(self) -> dict[str, Any]:
        origin = {"file": self.source} if self.source else {"grid": list(self.values.shape)}
        return origin | {key: value for key, value in self.options.items() if value is not None}

    def fitted(self, bounds: np.ndarray, gain: float = 1.0, periodic: Sequence[int] = ()) -> "Grid":
        """A copy for a domain with these bounds, with its axes and its interpolation settled."""
        if self.values.ndim != len(bounds):
            raise InputError(
                f"{self._name} is {self.values.ndim}D, but the domain is {len(bounds)}D"
            )
        grid = copy.copy(self)
        vars(grid).pop("_interpolant", None)
        if not grid.axes:
            grid._spread(bounds)
        for axis in periodic:
            grid._repeat(axis, bounds[axis, 1] - bounds[axis, 0])
        grid._check_covers(bounds)
        grid.gain = gain
        grid.interpolation = self.interpolation or safe_interpolation(grid.axes, grid.values, gain)
        return grid

    @property
    def digest(self) -> str:
        data = b"".join((array + 0.0).tobytes() for array in (*self.axes, self.values))
        kind = "" if self.interpolation == "cubic" else str(self.interpolation)
        return hashlib.sha256(data + kind.encode()).hexdigest()

    @property
    def range(self) -> tuple[float, float]:
        """Bounds on the interpolated values."""
        return self._interpolant.coefficients.min(), self._interpolant.coefficients.max()

    @property
    def typical_value(self) -> float:
        """One of the samples, and not zero if that can be helped: it may be a divisor."""
        return float(np.quantile(self.values, 0.5, method="lower") or self.values.max())

    @property
    def breaks(self) -> list[np.ndarray]:
        """On each axis, the places between which the interpolant is one polynomial."""
        return list(map(midpoints, self.axes)) if self.interpolation == "nearest" else self.axes

    @cached_property
    def grain(self) -> list[Band]:
        return bands(self.axes, self.gain * self.values)

    @property
    def supported_tolerance(self) -> float:
        """The power of ten above the energy that lies in the grain of single pixels."""
        dim, variance = self.values.ndim, self.grain[0].mean
        sides = np.array([np.ptp(axis) for axis in self.axes])
        pixel = (sides / self.values.shape).max()
        # Noise moves the energy at first order by its mean, and at second by scattering the state.
        first = _SCATTER_SHARE[dim] * math.sqrt(variance / self.values.size)
        second = 0.1 * variance * pixel**2
        relative = max(first, second) * (sides.min() / _TYPICAL_WIDTH) ** 2
        return min(10.0 ** math.ceil(math.log10(max(relative, 1e-16))), _LOOSEST[dim])

    @property
    def _name(self) -> str:
        return f"the grid in {self.source}" if self.source else "the grid"

    @cached_property
    def _interpolant(self) -> Interpolant:
        if not self.axes:
            raise InputError("a grid without axes or extent has values only within a problem")
        kind = self.interpolation or safe_interpolation(self.axes, self.values, self.gain)
        return INTERPOLATIONS[kind](self.axes, self.values)

    def _spread(self, extent: np.ndarray) -> None:
        if len(extent) != self.values.ndim:
            raise InputError(f"extent needs {self.values.ndim} interval(s), not {len(extent)}")
        self._place(
            [np.linspace(a, b, n) for (a, b), n in zip(extent, self.values.shape, strict=True)]
        )

    def _place(self, axes: list[np.ndarray]) -> None:
        shape, given = tuple(map(len, axes)), self.values.shape
        if given != shape:
            hint = ""
            if sorted(given) == sorted(shape):
                hint = "; transpose it, so that V[i, j] is at (x[i], y[j]), or give indexing"
                hint += ' = "xy"' if len(shape) == 2 else ' = "xy" or "zyx"'
            raise InputError(f"V has the shape {given}, but the axes give {shape}{hint}")
        for k, axis in enumerate(axes):
            if len(np.unique(axis)) < len(axis):
                raise InputError(f"{AXES[k]} needs two or more finite values, none repeated")
            self.values = np.take(self.values, np.argsort(axis), axis=k)
        self.axes = list(map(np.sort, axes))

    def _repeat(self, axis: int, period: float) -> None:
        """Continue samples that fill a period as an FFT's do, to interpolate across its ends."""
        x = self.axes[axis]
        if abs(x[-1] + x[1] - 2 * x[0] - period) < 1e-6 * period:
            turns, rows = np.divmod(np.arange(-_OVERLAP, len(x) + _OVERLAP), len(x))
            self.axes = [*self.axes[:axis], x[rows] + period * turns, *self.axes[axis + 1 :]]
            self.values = np.take(self.values, rows, axis=axis)

    def _check_covers(self, bounds: np.ndarray) -> None:
        for name, axis, (low, high) in zip(AXES, self.axes, bounds, strict=False):
            slack = 1e-6 * (high - low)  # for coordinates that were printed with few digits
            for gap, step in (
                (axis[0] - low, axis[1] - axis[0]),
                (high - axis[-1], axis[-1] - axis[-2]),
            ):
                # A periodic grid lacks one step, and the centres of pixels half a step.
                if gap > slack and min(abs(gap / step - 1), abs(gap / step - 0.5)) > 0.02:
                    raise InputError(
                        f"{self._name} does not cover the domain: it has {name} from {axis[0]:.8g} "
                        f"to {axis[-1]:.8g}, and the domain from {low:.8g} to {high:.8g}"
                    )


def checked_indexing(indexing: Any) -> str | None:
    return _choice("indexing", indexing, ["ij", *_ORDERS])


def index_order(indexing: str, dim: int) -> list[int]:
    """For x (y, z), the index that runs along it."""
    return [k for k in {"ij": (0, 1, 2), "xy": (1, 0, 2), "zyx": (2, 1, 0)}[indexing] if k < dim]


def _choice(name: str, value: Any, known: list[str]) -> str | None:
    if value is None:
        return None
    check_names(name, [value := str(value).strip().lower()], known)
    return value


def _real_array(name: str, given: Any) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be an array whose rows are of one length") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not complex ones or text")
    if (bad := ~np.isfinite(array) | np.ma.getmask(given)).any():
        raise InputError(
            f"{bad.sum()} value(s) of {name} are NaN or infinite, the first at the index "
            f"{np.argwhere(bad)[0].tolist()}"
        )
    return array.astype(float)


def _as_axes(given: Any, dim: int) -> list[np.ndarray]:
    axes = as_list("axes", given)
    if dim == 1 and len(axes) > 1 and np.ndim(axes[0]) == 0:
        axes = [given]
    if len(axes) != dim:
        raise InputError(f"V has {dim} indices, but {len(axes)} axes are given")
    arrays = [np.squeeze(_real_array(name, axis)) for name, axis in zip(AXES, axes, strict=False)]
    if any(array.ndim != 1 for array in arrays):
        raise InputError("each axis must be a plain list of two or more coordinates")
    return arrays


def _other_orders(values: np.ndarray, has_axes: bool) -> list[str]:
    """The indexings that would fit just as well, and give another potential."""

    def matters(other: np.ndarray) -> bool:
        if other.shape != values.shape:
            return not has_axes
        return bool(np.abs(values - other).max() > 1e-6 * np.ptp(values))

    return [name for name in _ORDERS if matters(values.transpose(index_order(name, values.ndim)))]
