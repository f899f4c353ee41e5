"""Potentials sampled on a grid: which of a file's numbers are the axes, and which the values."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..expressions.parser import AXES
from ..model.grid import Grid
from ..runtime.errors import InputError, unknown
from .array_files import MAX_BYTES, Arrays, read_arrays, read_image
from .tables import VALUE_NAMES, plain_name, read_table
from .text import decode, plain, read_bytes


class _Samples(NamedTuple):
    values: np.ndarray
    axes: list[np.ndarray] | None = None
    ordered: bool = False  # whether the file itself tells which index runs along which axis


def read_grid(path: Path, source: str, array: str | None = None, **options: Any) -> Grid:
    """`array` names the values in a file that has several; `options` are those of `Grid`."""
    try:
        samples = _read(path, None if array is None else str(array), "extent" in options)
        if samples.ordered:
            options["indexing"] = "ij"
        return Grid(samples.values, samples.axes, source=source, **options)
    except InputError as error:
        raise InputError(f"the grid file {path}: {error}") from None


def _read(path: Path, name: str | None, has_extent: bool) -> _Samples:
    if os.path.isfile(path) and os.path.getsize(path) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES:,} bytes")
    data = read_bytes(path, MAX_BYTES)
    if (image := read_image(path, data[:32])) is not None:
        return _Samples(image, ordered=True)
    if (arrays := read_arrays(path, data[:32])) is not None:
        return _from_arrays(arrays, name)
    if not (text := plain(decode(data))).strip():
        raise InputError("it is empty")
    numbers, named = read_table(text, path.name, name)
    # Without a header, a few long columns are coordinates and a value, and more are a matrix.
    if named or 2 <= numbers.shape[1] <= 4:
        try:
            return _arranged(numbers)
        except InputError:
            if named or not has_extent:
                raise
    if _is_framed(numbers):
        raise InputError(
            "its first row and column look like coordinates, not values; remove them and give "
            "extent, or save one row per point under the header x,y,V"
        )
    if _is_numbered(numbers) or _is_numbered(numbers.T):
        raise InputError(
            "its first row or column just counts the others; remove it (in pandas: header=False, "
            "index=False)"
        )
    return _Samples(np.squeeze(numbers))


def _is_numbered(matrix: np.ndarray) -> bool:
    if min(matrix.shape) < 5 or matrix[0, 0] not in (0, 1):
        return False
    return bool((np.diff(matrix[0]) == 1).all() and np.ptp(np.diff(matrix[1])) > 1e-6)


def _is_framed(matrix: np.ndarray) -> bool:
    def is_axis(line: np.ndarray) -> bool:
        steps = np.diff(line[1:])
        return bool(np.ptp(steps) < 0.05 * np.abs(steps).min())

    if min(matrix.shape) < 5 or not (is_axis(matrix[0]) and is_axis(matrix[:, 0])):
        return False
    return not (is_axis(matrix[1]) and is_axis(matrix[:, 1]))


def _from_arrays(arrays: Arrays, name: str | None) -> _Samples:
    names = {key: plain_name(key.rpartition("/")[2]) for key in arrays}
    found = [[key for key in arrays if names[key] == axis] for axis in AXES]
    name = _value_name(arrays, names, name)
    if arrays[name].dtype.kind == "O":
        raise InputError(f"cannot read {name}: it holds objects, not real numbers")
    values = np.squeeze(arrays[name])
    # Of x and X, take the one that has V's shape, since it also tells the order.
    keys = [
        max(others, key=lambda key: (arrays[key].shape == values.shape, key.islower()))
        for candidates in found
        if (others := [key for key in candidates if key != name and arrays[key].size > 1])
    ]
    if not keys:
        if spare := [k for k, a in arrays.items() if k != name and a.shape in zip(values.shape)]:
            raise InputError(f"name its axes x (y, z), if that is what {', '.join(spare)} hold")
        return _Samples(values)
    if [names[key] for key in keys] != list(AXES[: len(keys)]):
        raise InputError(f"its axes must be x, or x and y, or x, y and z, not {', '.join(keys)}")
    axes = [arrays[key] for key in keys]
    if any(array.dtype.kind not in "biuf" for array in (*axes, values)):
        raise InputError("its arrays must hold real numbers, not complex ones or text")
    if all(np.squeeze(axis).shape == values.shape for axis in axes) and len(axes) > 1:
        return _arranged(np.column_stack([a.ravel() for a in (*axes, values)]).astype(float))
    # Sparse axes from meshgrid each lie along their own index.
    along = [int(np.argmax(axis.shape)) for axis in axes if axis.ndim == values.ndim]
    if sorted(along) == list(range(values.ndim)) and len(axes) == values.ndim:
        return _Samples(values.transpose(along), axes, ordered=True)
    return _Samples(values, axes)


def _value_name(arrays: Arrays, names: dict[str, str], wanted: str | None) -> str:
    if wanted is not None:
        if (wanted := wanted.lstrip("/")) not in arrays:
            raise unknown("array", wanted, arrays)
        return wanted
    choices = [key for key in arrays if names[key] in VALUE_NAMES]
    if "V" in choices:
        return "V"
    if not choices:
        numeric = [key for key, a in arrays.items() if a.dtype.kind in "biufc" and a.size > 1]
        largest = max((arrays[key].size for key in numeric), default=0)
        choices = [key for key in numeric if arrays[key].size == largest]
        choices = [key for key in choices if names[key] not in AXES] or [
            key for key in choices if names[key] == "z"
        ]
    if len(choices) != 1:
        raise InputError(
            f"it needs arrays named x (y, z) and V, but has {', '.join(arrays) or 'none'}; name "
            'the potential\'s with array = "…"'
        )
    return choices[0]


def _arranged(table: np.ndarray) -> _Samples:
    """Axes and values from rows of coordinates and a value, in any order."""
    if (bad := ~np.isfinite(table).all(axis=1)).any():
        raise InputError(f"some numbers are NaN or infinite, as in {table[bad][0].tolist()}")
    axes, indices = [], []
    for x in table[:, :-1].T:
        distinct = np.unique(x)  # 0.3 and 0.30000000000000004 are one grid line
        axes.append(distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(x)])
        indices.append(np.searchsorted(axes[-1], x, side="right") - 1)
    shape = tuple(map(len, axes))
    if math.prod(shape) > 2 * len(table):
        raise InputError(f"its {len(table)} points do not form a rectangular grid")
    values = np.full(shape, np.nan)
    values[tuple(indices)] = table[:, -1]
    if (clashes := values[tuple(indices)] != table[:, -1]).any():
        raise InputError(f"the point {table[clashes][0, :-1].tolist()} has two different values")
    if len(gaps := np.argwhere(np.isnan(values))):
        point = [float(axis[k]) for axis, k in zip(axes, gaps[0], strict=True)]
        raise InputError(
            f"{len(gaps)} point(s) of the rectangular grid are missing, such as {point}"
        )
    return _Samples(values, axes, ordered=True)
