"""A potential known by its samples on a rectangular grid."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..expressions.parser import AXES
from ..runtime.errors import InputError


class Grid:
    """The tensor-product cubic spline (not-a-knot) through `values[i, j, k]`.

    An axis with two or three points is interpolated linearly or quadratically.
    """

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray, source: str) -> None:
        for k, axis in enumerate(axes):
            if len(axis) < 2 or len(np.unique(axis)) < len(axis) or not np.isfinite(axis).all():
                raise InputError(f"{AXES[k]} needs two or more finite values, none repeated")
            values = np.take(values, np.argsort(axis), axis=k)
        if not np.isfinite(values).all():
            raise InputError("some values of the potential are NaN or infinite")
        self.axes = [np.sort(axis).astype(float) for axis in axes]
        self.values = np.ascontiguousarray(values, dtype=float)
        self.source = source

    def check_covers(self, bounds: np.ndarray) -> None:
        if len(self.axes) != len(bounds):
            raise InputError(
                f"the grid in {self.source} is {len(self.axes)}D, but the domain is {len(bounds)}D"
            )
        for name, axis, (low, high) in zip(AXES, self.axes, bounds, strict=False):
            slack = 1e-6 * (high - low)  # for coordinates that were printed with few digits
            if axis[0] > low + slack or axis[-1] < high - slack:
                raise InputError(
                    f"the grid in {self.source} does not cover the domain: it has {name} from "
                    f"{axis[0]:.8g} to {axis[-1]:.8g}, and the domain from {low:.8g} to {high:.8g}"
                )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._spline(np.moveaxis(x, 0, -1))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import NdBSpline, make_interp_spline

        coefficients, knots, degrees = self.values, [], []
        for k, axis in enumerate(self.axes):
            spline = make_interp_spline(axis, coefficients, k=min(3, len(axis) - 1), axis=k)
            coefficients = np.moveaxis(spline.c, 0, k)
            knots.append(spline.t)
            degrees.append(spline.k)
        return NdBSpline(tuple(knots), np.ascontiguousarray(coefficients), tuple(degrees))
