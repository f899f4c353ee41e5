"""Interpolants of samples `values[i, j, k]` on a rectangular grid.

Each is built from its axes and values, and is then called with points of shape (dim, n).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

Axes = Sequence[np.ndarray]

# An overshoot of depth δ and width h can bind only where δ·h² is of the order of 1.
_HARMLESS_WELL = 0.05
_HARMLESS_SHARE = 0.05  # of the samples' range
_LEAST_MASK_SIDE = 5  # fewer samples of a parabola may have just two values
_BLOCK = 8192  # points at a time, to stay in the cache
_MARGIN = 3  # coefficients beyond each end, enough to extrapolate by one step


class Interpolant(NamedTuple):
    at: Callable[[np.ndarray], np.ndarray]
    coefficients: np.ndarray  # its values are means of these


def nearest(axes: Axes, values: np.ndarray) -> Interpolant:
    counters, flat = [_counter(midpoints(axis)) for axis in axes], values.ravel()

    def at(x: np.ndarray) -> np.ndarray:
        index = counters[0](x[0])
        for count, size, along in zip(counters[1:], values.shape[1:], x[1:], strict=True):
            index *= size
            index += count(along)
        return flat.take(index)

    return Interpolant(at, values)


def linear(axes: Axes, values: np.ndarray) -> Interpolant:
    from scipy.ndimage import map_coordinates

    counts = [np.arange(float(len(axis))) for axis in axes]

    def at(x: np.ndarray) -> np.ndarray:
        places = list(map(np.interp, x, axes, counts))
        return map_coordinates(values, places, order=1, mode="nearest")

    return Interpolant(at, values)


def cubic(axes: Axes, values: np.ndarray) -> Interpolant:
    """The tensor-product spline with not-a-knot ends."""
    if not all(map(_is_even, axes)):
        return _hermite(axes, values, lambda axis, rows: _spline(axis, rows)(axis, 1))
    from scipy.ndimage import map_coordinates

    # On even axes it is a sum of cardinal B-splines, which is faster and takes less memory.
    first = np.array([axis[:1] for axis in axes])
    steps = np.array([[np.ptp(axis) / (len(axis) - 1)] for axis in axes])
    for k, axis in enumerate(axes):
        spline = _spline(np.arange(len(axis)), np.moveaxis(values, k, 0))
        nodes = np.arange(-_MARGIN, len(axis) + _MARGIN)
        values = np.moveaxis(spline(nodes) - spline(nodes, 2) / 6, 0, k)
    values = np.ascontiguousarray(values)

    def at(x: np.ndarray) -> np.ndarray:
        places = (x - first) / steps + _MARGIN
        return map_coordinates(values, places, order=3, mode="nearest", prefilter=False)

    return Interpolant(at, values)


def monotone(axes: Axes, values: np.ndarray) -> Interpolant:
    """Local cubics with limited slopes: between two samples they stay between those samples,
    except at an extremum whose curvature shows in the samples around it."""

    def slopes(axis: np.ndarray, rows: np.ndarray) -> np.ndarray:
        free = np.gradient(rows, axis, axis=0, edge_order=2 if len(axis) > 2 else 1)
        return _limited(axis, rows, free, witnesses=4)

    return _hermite(axes, values, slopes)


INTERPOLATIONS = {"cubic": cubic, "monotone": monotone, "linear": linear, "nearest": nearest}


def safe_interpolation(axes: Axes, values: np.ndarray, gain: float) -> str:
    """The best one that makes no false wells in a potential of `gain` times the values."""
    low, high = values.min(), values.max()
    two_levels = low < high and ((values == low) | (values == high)).all()
    if two_levels and max(values.shape) >= _LEAST_MASK_SIDE:
        return "nearest"
    for k, axis in enumerate(axes):
        rows = np.moveaxis(values, k, 0).reshape(len(axis), -1)
        width = np.gradient(axis)[:, None]
        harmless = np.minimum(_HARMLESS_WELL / gain / width**2, _HARMLESS_SHARE * (high - low))
        for part in np.array_split(rows, min(1 + rows.size // 10**6, rows.shape[1]), axis=1):
            slopes = _spline(axis, part)(axis, 1)
            overshoot = np.abs(slopes - _limited(axis, part, slopes, witnesses=2)) * width / 3
            if (overshoot > harmless + 1e-12 * max(high, -low)).any():
                return "monotone"
    return "cubic"


def midpoints(axis: np.ndarray) -> np.ndarray:
    return (axis[1:] + axis[:-1]) / 2


def _is_even(axis: np.ndarray) -> bool:
    return len(axis) > 1 and np.ptp(np.diff(axis)) < 1e-10 * (axis[1] - axis[0])


def _counter(marks: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """How many of the marks lie below each x. Dividing is several times as fast as searching."""
    if not _is_even(marks):
        return marks.searchsorted
    density = (len(marks) - 1) / np.ptp(marks)
    shift = 1 - marks[0] * density
    return lambda x: np.clip(x * density + shift, 0, len(marks)).astype(np.intp)


def _spline(axis: np.ndarray, rows: np.ndarray) -> Any:
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(axis, rows, k=min(3, len(axis) - 1))


def _limited(axis: np.ndarray, rows: np.ndarray, slopes: np.ndarray, witnesses: int) -> np.ndarray:
    """Slopes that keep each interval's Bézier points between its two samples. Where the curvature
    has one sign at that many samples around it, they get twice the room that a parabola needs."""
    if len(axis) < 3:
        return slopes
    h = np.diff(axis)[:, None]
    secants = np.diff(rows, axis=0) / h
    curvature = np.diff(secants, axis=0) / midpoints(h)
    curvature = np.pad(curvature, [(witnesses // 2,) * 2, (0, 0)], mode="edge")
    around = np.lib.stride_tricks.sliding_window_view(curvature, witnesses, axis=0)
    dip, bulge = h * np.maximum(around.min(axis=2), 0), h * np.maximum(-around.max(axis=2), 0)
    least, most = 3 * np.minimum(secants, 0), 3 * np.maximum(secants, 0)
    slopes = slopes.copy()
    slopes[:-1] = np.clip(slopes[:-1], least - dip, most + bulge)
    slopes[1:] = np.clip(slopes[1:], least - bulge, most + dip)
    return slopes


def _hermite(
    axes: Axes, values: np.ndarray, slopes: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Interpolant:
    """Along one axis after another, each sample gives way to the Bézier points on its two sides."""
    shares = []  # of the left one in the sample
    for k, axis in enumerate(axes):
        values = np.moveaxis(values, k, 0)
        rows, h = values.reshape(len(axis), -1), np.pad(np.diff(axis), 1)[:, None]
        rise = slopes(axis, rows) / 3
        pairs = np.stack([rows - rise * h[:-1], rows + rise * h[1:]], axis=1)
        values = np.moveaxis(pairs.reshape(-1, *values.shape[1:]), 0, k)
        shares.append((h[1:] / (h[1:] + h[:-1])).ravel())
    net, counters = np.ascontiguousarray(values), [_counter(axis[1:-1]) for axis in axes]
    strides = [math.prod(net.shape[k + 1 :]) for k in range(net.ndim)]

    def block(x: np.ndarray) -> np.ndarray:
        firsts, weights = zip(*map(_hermite_weights, axes, counters, shares, x), strict=True)
        first = np.dot(strides, firsts)

        def total(k: int, offset: int) -> Any:
            if k == net.ndim:
                return net.ravel()[offset:].take(first)
            return sum(w * total(k + 1, offset + j * strides[k]) for j, w in enumerate(weights[k]))

        return total(0, 0)

    def at(x: np.ndarray) -> np.ndarray:
        return np.concatenate(list(map(block, np.array_split(x, 1 + x.shape[1] // _BLOCK, axis=1))))

    return Interpolant(at, net)


def _hermite_weights(
    axis: np.ndarray, count: Callable, shares: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The first of the four Bézier points that count at each x, and their weights."""
    i = count(x)
    t = np.clip((x - axis[i]) / (axis[i + 1] - axis[i]), 0, 1)
    s = 1 - t
    start, end = s * s * s, t * t * t
    before, after = start * shares[i], end * shares[i + 1]
    return 2 * i, [before, start - before + 3 * s * s * t, 3 * s * t * t + after, end - after]
