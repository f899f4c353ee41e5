"""Potentials sampled on a grid: which of a file's numbers are the axes, and which the values."""

import logging
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..expressions.parser import AXES
from ..model.grid import Grid, checked_indexing, index_order
from ..runtime.errors import InputError, unknown
from .array_files import Arrays, read_arrays
from .binary import MAX_BYTES
from .images import is_image, read_image
from .tables import VALUE_NAMES, plain_name, read_table
from .text import decode, plain, read_bytes

logger = logging.getLogger(__name__)


class _Samples(NamedTuple):
    values: np.ndarray
    axes: list[np.ndarray] | None = None
    indexing: str | None = None  # of these values, if the file or its user tells


def read_grid(
    path: Path, source: str, array: str | None = None, indexing: str | None = None, **options: Any
) -> Grid:
    """`array` names the values in a file that has several; the other options are `Grid`'s."""
    try:
        array, indexing = None if array is None else str(array), checked_indexing(indexing)
        samples = _read(path, array, indexing, "extent" in options)
        order = samples.indexing or indexing
        grid = Grid(samples.values, samples.axes, source=source, indexing=order, **options)
    except InputError as error:
        raise InputError(f"the grid file {path}: {error}") from None
    grid.path = path.absolute()
    grid.options |= {"array": array, "indexing": indexing}
    return grid


def _read(path: Path, name: str | None, indexing: str | None, has_extent: bool) -> _Samples:
    data = read_bytes(path, MAX_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            image = read_image(path, data) if is_image(path, data) else None
            arrays = read_arrays(path, data) if image is None else None
    except InputError:
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise InputError(f"cannot read it: {error}") from None
    if image is not None:
        if indexing == "ij":
            logger.warning("%s: x runs to the right and y upwards, as in every image", path.name)
        _check_indexing(indexing, range(image.ndim), "an image has x to the right and y upwards")
        return _Samples(image, indexing="ij")
    if arrays is not None:
        if indexing == "zyx" and data.startswith(b"MATLAB"):
            logger.warning('%s: "zyx" reverses the indices that MATLAB itself shows', path.name)
        return _from_arrays(arrays, name, indexing)
    if not (text := plain(decode(data))).strip():
        raise InputError("it is empty")
    numbers, named = read_table(text, path.name, name)
    # Without a header, a few long columns are coordinates and a value, and more are a matrix.
    if named or 2 <= numbers.shape[1] <= 4:
        try:
            samples = _arranged(numbers)
        except InputError:
            if named or not has_extent:
                raise
        else:
            _check_indexing(indexing, range(samples.values.ndim), "each row has its coordinates")
            return samples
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


def _check_indexing(indexing: str | None, order: Sequence[int], reason: str) -> None:
    """Refuse one that contradicts the order which the file has for this reason."""
    if indexing and index_order(indexing, len(order)) != list(order):
        raise InputError(f'indexing = "{indexing}" does not apply, since {reason}; leave it out')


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


def _from_arrays(arrays: Arrays, name: str | None, indexing: str | None) -> _Samples:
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
        lists = [key for key in arrays if np.squeeze(arrays[key]).shape in zip(values.shape)]
        if spare := [key for key in lists if key != name]:
            raise InputError(f"name its axes x (y, z), if that is what {', '.join(spare)} hold")
        return _Samples(values)
    if [names[key] for key in keys] != list(AXES[: len(keys)]):
        raise InputError(f"its axes must be x, or x and y, or x, y and z, not {', '.join(keys)}")
    axes = [arrays[key] for key in keys]
    if any(array.dtype.kind not in "biuf" for array in (*axes, values)):
        raise InputError("its arrays must hold real numbers, not complex ones or text")
    if all(np.squeeze(axis).shape == values.shape for axis in axes) and len(axes) > 1:
        axes = list(map(np.squeeze, axes))
        samples = _arranged(np.column_stack([a.ravel() for a in (*axes, values)]).astype(float))
        if values.ndim > 1:
            spreads = [[np.ptp(a, axis=k).max() for k in range(a.ndim)] for a in axes]
            _check_indexing(indexing, np.argmax(spreads, axis=1).tolist(), "its axes say otherwise")
        return samples
    # A row and a column, as from a sparse meshgrid, each lie along their own index.
    along = [int(np.argmax(axis.shape)) for axis in axes if axis.ndim > 1]
    if indexing is None and sorted(along) == list(range(values.ndim)):
        turned = values.transpose(along)
        if turned.shape == tuple(axis.size for axis in axes):
            return _Samples(turned, axes, "ij")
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
    return _Samples(values, axes, "ij")
