"""Dörfler marking: line 7 of Algorithm 1."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..fem.space import Space
from ..runtime import parallel
from .estimate import Estimate

_LEAST_SHARE = 0.2  # a level that aims at less is not worth its set-up


def doerfler(comm: MPI.Comm, indicators: np.ndarray, theta: float) -> np.ndarray:
    """Flag the fewest cells, over all ranks, whose indicators hold the share θ of the total.

    If all indicators vanish they give no guidance, and every cell is flagged. Collective.
    """
    indicators = indicators + 0.0  # a negative zero has the wrong bits
    ascending = np.sort(indicators)
    tails = np.append(np.cumsum(ascending[::-1])[::-1], 0.0)
    wanted = theta * parallel.total(comm, tails[0])
    if not wanted > 0:
        return np.ones(len(indicators), dtype=bool)
    # Non-negative doubles are ordered as their bits are. Find, a few bits at a time, the largest
    # threshold such that the indicators from there up are enough.
    bits, threshold = ascending.view(np.int64), 0
    for shift in range(56, -1, -7):
        trials = threshold + (np.arange(128) << shift)
        enough = parallel.summed(comm, tails[np.searchsorted(bits, trials)]) >= wanted
        threshold = int(trials[enough].max(initial=threshold))
    marked = indicators.view(np.int64) > threshold
    ties = np.flatnonzero(indicators.view(np.int64) == threshold)
    missing = wanted - parallel.total(comm, tails[np.searchsorted(bits, threshold, side="right")])
    needed = max(1, int(np.ceil(missing / np.int64(threshold).view(np.float64))))
    marked[ties[: max(0, needed - parallel.offset(comm, len(ties)))]] = True
    return marked


class Marks(NamedTuple):
    cells: np.ndarray  # flags
    gently: bool = False  # whether bisecting them is enough


def by_share(space: Space, estimate: Estimate, theta: float, goal: float) -> Marks:
    """The paper's rule."""
    return Marks(doerfler(space.comm, estimate.indicators, theta))


def towards_goal(space: Space, estimate: Estimate, theta: float, goal: float) -> Marks:
    """The same, but the last step is sized to just bring the estimate down to `goal`."""
    if not estimate.reducible > 0:
        return by_share(space, estimate, theta, goal)
    # The error goes as the cells' volume^(2p/d).
    wanted, after_bisection = goal / estimate.reducible, 2 ** (-2 * space.degree / space.dim)
    gently = wanted > 2 * after_bisection
    kept = after_bisection if gently else 4.0**-space.degree
    theta = min(theta, max((1 - wanted) / (1 - kept), _LEAST_SHARE))
    return Marks(doerfler(space.comm, estimate.indicators, theta), gently)
