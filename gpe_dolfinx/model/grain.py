"""The grain of sampled data: how much they vary, place by place, on the scale of 1, 2, 4, … pixels.

It shows what a few samples in a cell would miss, and tells noise, which moves the energy little,
from a step of the same size, which moves it much.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_STENCIL = 5  # samples in a fourth difference, which is blind to the smooth part of a trap


class Band(NamedTuple):
    """The variance on one scale. `sums[i, j]` adds it up over the samples before i and j."""

    axes: list[np.ndarray]
    sums: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.sums.flat[-1]) / np.prod([len(axis) for axis in self.axes])

    def in_boxes(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean variance, and the samples' widest spacing, in boxes with corners (dim, box)."""
        ends, spacing, count = [], np.zeros(low.shape[1]), np.ones(low.shape[1])
        for axis, a, b in zip(self.axes, low, high, strict=True):
            first = np.searchsorted(axis[1:-1], a)
            last = np.searchsorted(axis[1:-1], b) + 1
            spacing = np.maximum(spacing, (axis[last] - axis[first]) / (last - first))
            count *= last + 1 - first
            ends.append((last + 1, first))
        total = sum(
            (-1) ** sum(sides) * self.sums[tuple(e[k] for e, k in zip(ends, sides, strict=True))]
            for sides in itertools.product((0, 1), repeat=len(ends))
        )
        return np.maximum(total, 0) / count, spacing


def bands(axes: Sequence[np.ndarray], values: np.ndarray) -> list[Band]:
    """From the finest scale to the coarsest."""
    axes = list(axes)
    result: list[Band] = []
    while not result or max(values.shape) >= _STENCIL:
        sums = _variance(axes, values)
        for k in range(values.ndim):
            sums = sums.cumsum(axis=k)
        result.append(Band(axes, np.pad(sums, (1, 0))))
        axes = [_halved(axis, 0) for axis in axes]
        for k in range(values.ndim):
            values = _halved(values, k)
    return result


def _halved(values: np.ndarray, k: int) -> np.ndarray:
    if (count := values.shape[k]) < _STENCIL:
        return values
    rows = np.moveaxis(values, k, 0)
    return np.moveaxis((rows[: count - 1 : 2] + rows[1::2]) / 2, 0, k)


def _variance(axes: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Squared fourth differences, scaled so that white noise gives its own variance."""
    variance = np.zeros(values.shape)
    for k, axis in enumerate(axes):
        if len(axis) < _STENCIL:
            continue
        nodes = np.lib.stride_tricks.sliding_window_view(axis, _STENCIL)
        weights = np.ones(nodes.shape)
        for i, j in itertools.permutations(range(_STENCIL), 2):
            weights[:, i] *= (nodes[:, -1] - nodes[:, 0]) / (nodes[:, i] - nodes[:, j])
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        rows = np.moveaxis(values, k, -1)
        differences = sum(w * rows[..., j : j + len(w)] for j, w in enumerate(weights.T))
        margins = [(0, 0)] * (values.ndim - 1) + [(2, 2)]
        variance += np.moveaxis(np.pad(np.square(differences), margins, mode="edge"), -1, k)
    return variance / values.ndim
