"""Lower bounds on the potential over boxes, by interval arithmetic."""

import math
from collections.abc import Callable

import numpy as np

from ..fem.energy import Energy
from ..model.potentials import format_point
from ..runtime import parallel
from ..runtime.errors import InputError

_MOST_BOXES = 50_000
_MOST_HALVINGS = 45  # for each dimension
_MARGINS = (0.1, 0.25, 0.5, 1, 2, 4)  # in sizes of the mesh
_PLUNGE = 1e3  # times V's size elsewhere: where intervals fail at 0/0, no sample is this low


def floor_outside(energy: Energy, box: np.ndarray, mu: float) -> float:
    """At most μ, and at most V + f′(0) anywhere in free space beyond the box. There σ = 0 then
    gives f*(W) = 0."""
    functional = energy.functional
    whole, slabs = functional.symmetry.cut(functional.bounds), []
    for axis, side in zip(*np.nonzero(whole), strict=True):  # all but the planes of symmetry
        slabs.append(whole.copy())
        slabs[-1][axis, 1 - side] = box[axis, side]
    formulas = [field.exact.formula for field in energy.fields]
    slope, results = functional.compiled(functional.mean_fields, functional.local_inputs)

    def least(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        fields = np.hstack([f.ranges(low, high, [f.result]) for f in formulas if f])
        x, n = np.array([low, high]), np.zeros_like(fields[:, :1])
        first, last = np.hstack([x, n, fields])
        return fields[0, 0] + slope.ranges(first, last, results)[0, 0]

    low, high = np.transpose(slabs)
    return _search(least, low, high, mu, np.ptp(box, axis=1)[:, None] / 2)[0]


def box_below(energy: Energy, mu: float) -> np.ndarray | None:
    """A box around the mesh beyond which that floor is μ, unless it would be vast. Collective."""
    symmetry = energy.functional.symmetry
    whole = symmetry.whole(energy.space.bounds)
    boxes = (symmetry.cut(whole + np.ptp(whole, axis=1)[:, None] * [-m, m]) for m in _MARGINS)
    return next((box for box in boxes if floor_outside(energy, box, mu) == mu), None)


def check_bounded_below(energy: Energy) -> None:
    """Collective."""
    V, corners = energy.fields[0].exact, energy.space.corners
    with parallel.together(energy.space.comm):
        if not ((formula := V.formula) and len(corners)):
            return
        low, high = corners.min(axis=1).T, corners.max(axis=1).T
        lengths = np.abs(corners).max(axis=(0, 1))[:, None]
        floor, places = _search(
            lambda a, b: formula.ranges(a, b, [formula.result])[0, 0], low, high, -1e300, lengths
        )
        values, size = V.sample(places), np.abs(V.sample(corners.mean(axis=1).T)).max()
        if floor == -math.inf and (values < -_PLUNGE * size).any():
            place = format_point(places[:, np.nanargmin(values)].round(9) + 0.0)
            raise InputError(
                f"certify needs a potential that is bounded below, but this one has a pole near "
                f"{place}; cut it off, as in max(V, -1000)"
            )


def _search(
    least: Callable[..., np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    wanted: float,
    lengths: np.ndarray,
) -> tuple[float, np.ndarray]:
    """A floor over boxes with corners of shape (dim, box), which is `wanted` if that can be shown;
    and the centres of the boxes left in doubt. Beyond the `lengths`, boxes are halved in log x."""
    for halving in range(_MOST_HALVINGS * len(low) + 1):
        floors = np.nan_to_num(least(low, high), nan=-np.inf, neginf=-np.inf)
        low, high = low[:, floors < wanted], high[:, floors < wanted]
        if not 0 < low.shape[1] < _MOST_BOXES or halving == _MOST_HALVINGS * len(low):
            break
        start, end = np.arcsinh(low / lengths), np.arcsinh(high / lengths)
        is_cut = np.arange(len(low))[:, None] == (end - start).argmax(axis=0)
        middle = np.clip(lengths * np.sinh((start + end) / 2), low, high)
        low, high = (
            np.hstack([low, np.where(is_cut, middle, low)]),
            np.hstack([np.where(is_cut, middle, high), high]),
        )
    return float(floors.min(initial=wanted)), (low + high) / 2
