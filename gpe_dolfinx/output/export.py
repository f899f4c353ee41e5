"""A state on an even grid, in the formats that other codes read."""

import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..expressions.parser import AXES
from ..geometry.boundary import Boundary
from ..runtime.errors import InputError, finite_number, whole_number
from .atomic import replacing
from .record import Record

logger = logging.getLogger(__name__)

Arrays = dict[str, np.ndarray]

MAX_POINTS = 50_000_000
_DEFAULT_POINTS = {1: 1024, 2: 256, 3: 64}
_BLOCK = 500_000  # points at a time


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"the name {path} must end in .npz, .mat, .h5 or .csv")


def even_axes(
    bounds: np.ndarray,
    boundary: Boundary,
    counts: Sequence[float] | None,
    spacings: Sequence[float] | None,
) -> list[np.ndarray]:
    """From wall to wall, or over a period without its end; or with spacings an FFT's grid,
    x_j = (j − N/2)·H."""
    dim = len(bounds)
    counts = _for_each_axis("--points", counts or [_DEFAULT_POINTS[dim]], dim)
    whole = [whole_number("each of --points", n, 2) for n in counts]
    if math.prod(whole) > MAX_POINTS:
        raise InputError(f"{math.prod(whole):,} points are over the limit of {MAX_POINTS:,}")
    if spacings is None:
        ends = enumerate(bounds)
        return [
            np.linspace(a, b, whole[k], endpoint=k not in boundary.periodic) for k, (a, b) in ends
        ]
    steps = [finite_number("--spacing", h) for h in _for_each_axis("--spacing", spacings, dim)]
    if min(steps) <= 0:
        raise InputError(f"--spacing must be positive, not {min(steps):g}")
    return [(np.arange(n) - n / 2) * h for n, h in zip(whole, steps, strict=True)]


def _for_each_axis(option: str, numbers: Sequence[float], dim: int) -> list[float]:
    """One number serves for all axes."""
    if len(numbers) not in (1, dim):
        raise InputError(f"the state is {dim}D, but {option} has {len(numbers)} numbers")
    return list(numbers) * (dim // len(numbers))


def write_samples(
    path: Path,
    axes: list[np.ndarray],
    state: Callable[[np.ndarray], np.ndarray],
    record: Record,
    boundary: Boundary,
) -> None:
    """`u[i, j, k]` is the value at (x[i], y[j], z[k]). The suffix chooses the format."""
    shape = tuple(map(len, axes))
    slabs = np.array_split(axes[0], min(1 + math.prod(shape) // _BLOCK, shape[0]))
    grids = (np.meshgrid(slab, *axes[1:], indexing="ij") for slab in slabs)
    u = np.concatenate([state(np.stack(grid, axis=-1)) for grid in grids])
    density = np.abs(u) ** 2
    if abs((mass := _mass(density, axes, boundary)) - 1) > 1e-3:
        logger.warning(
            "the density sums to %.4g on this grid, which is too coarse or does not cover the "
            "state; take more --points, or another --spacing",
            mass,
        )
    if not record["converged"]:
        logger.warning("this state has not converged: its run ended by %s", record["stop_reason"])
    arrays = dict(zip(AXES, axes, strict=False)) | {"u": u, "density": density}
    with replacing(path) as draft, open(draft, "w+b") as file:
        _WRITERS[path.suffix.lower()](file, arrays)


def _mass(density: np.ndarray, axes: list[np.ndarray], boundary: Boundary) -> float:
    """In one cell, however many periods the grid spans."""
    lengths = {period.axis: period.length for period in boundary.periods}
    for axis, x in enumerate(axes):
        weights = np.full(len(x), lengths[axis] / len(x) if axis in lengths else x[1] - x[0])
        if axis in boundary.reflecting:
            weights[[0, -1]] /= 2
        density = np.tensordot(weights, density, 1)
    return float(density.sum())


def _numpy(file: BinaryIO, arrays: Arrays) -> None:
    np.savez(file, **arrays)  # type: ignore[arg-type, unused-ignore]


def _matlab(file: BinaryIO, arrays: Arrays) -> None:
    from scipy.io import savemat

    savemat(file, arrays)


def _hdf5(file: BinaryIO, arrays: Arrays) -> None:
    import h5py  # type: ignore[import-untyped, unused-ignore]

    with h5py.File(file, "w") as datasets:
        datasets.update(arrays)


def _table(file: BinaryIO, arrays: Arrays) -> None:
    axes = {name: arrays[name] for name in AXES if name in arrays}
    columns = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    parts = arrays["u"].reshape(columns["x"].size, -1).T
    for number, u in enumerate(parts, start=1):
        tag = str(number) * (len(parts) > 1)
        columns |= (
            {f"u{tag}_real": u.real, f"u{tag}_imag": u.imag}
            if np.iscomplexobj(u)
            else {f"u{tag}": u}
        )
        columns[f"density{tag}"] = np.abs(u) ** 2
    rows = np.column_stack([column.ravel() for column in columns.values()])
    np.savetxt(file, rows, fmt="%.17g", delimiter=",", header=",".join(columns), comments="")


_WRITERS = {".npz": _numpy, ".mat": _matlab, ".h5": _hdf5, ".hdf5": _hdf5, ".csv": _table}
