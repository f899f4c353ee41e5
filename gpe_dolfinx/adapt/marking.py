"""Dörfler marking: line 7 of Algorithm 1."""

from mpi4py import MPI

import numpy as np

from ..runtime import parallel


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
