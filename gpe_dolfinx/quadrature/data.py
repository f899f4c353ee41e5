"""Projecting the part of a potential that comes from grids.

Adaptive rules would chase every pixel of noise. Instead each cell gets passes of ever more points,
in number to suit its pixels, and the change from one pass to the next is taken for the error.
"""

import math
from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from ..geometry.simplices import cell_volumes
from ..model.potentials import Potential
from ..runtime import parallel
from . import pixels
from .charts import Chart
from .rules import OutOfTime, check_time
from .tensor import Projection, one_panel, tensor_rule

_PASSES = 5
_BUDGET = 4e7  # points that any pass after the second may take on a rank
_BATCH = 200_000  # points between looks at the clock
_WIDE_CELL = 100  # pixels across which one point in each is enough for a first pass


def project_data(
    potential: Potential,
    comm: MPI.Comm,
    corners: np.ndarray,
    chart: Chart | None,
    degree: int,
    tolerance: np.ndarray,
    will_do: Callable[[np.ndarray], bool],
) -> Projection:
    """The projection of V less `V.without_data`; but `lowest` is that of V. Collective."""
    with parallel.together(comm):
        cells = _Cells(potential, corners, chart, degree)
    for attempt in range(_PASSES):
        # Integrals need be no better than the polynomials that hold them.
        unresolved = cells.effective_roughness() / cells.wavenumber**2
        rough = np.flatnonzero(cells.error > np.maximum(tolerance, 0.1 * unresolved))
        counts, costs = cells.plan(rough, attempt)
        cost = parallel.total(comm, costs) / comm.size
        if cost == 0 or (attempt and will_do(cells.error)) or (attempt > 1 and cost > _BUDGET):
            break
        with parallel.together(comm), suppress(OutOfTime):
            for count in np.unique(counts):
                alike = counts == count
                for batch in pixels.batches(costs[alike], _BATCH):
                    check_time()
                    cells.integrate(rough[alike][batch], int(count))
    values = cells.coefficients @ pixels.at_nodes(potential.dim, degree)
    return Projection(values, cells.lowest, cells.error, cells.effective_roughness())


class _Cells:
    """The best projection so far in each cell."""

    def __init__(
        self, potential: Potential, corners: np.ndarray, chart: Chart | None, degree: int
    ) -> None:
        self._potential, self._corners, self._degree = potential, corners, degree
        dim, grids = potential.dim, potential.grids
        self._chart, self._slices = chart, dim < 3 and chart is None  # along the pixels' edges
        nodes = chart.maps if chart else corners
        low, high = nodes.min(axis=1).T, nodes.max(axis=1).T
        self._breaks = [np.unique(np.concatenate([g.breaks[k] for g in grids])) for k in range(dim)]
        self._spans = 1 + np.array(
            [
                np.searchsorted(b, high[k]) - np.searchsorted(b, low[k], "right")
                for k, b in enumerate(self._breaks)
            ]
        ).clip(0)
        # The least wavenumber that the polynomials miss, as the error estimate has it.
        widths = cell_volumes(nodes[:, : dim + 1]) ** (1 / dim)
        self.wavenumber = np.pi * (degree + 1) / math.sqrt(2) / widths
        self._grain, self._variance, self._harmless = self._measure_grain(low, high)

        lows = [np.zeros(0)]

        def data(x: np.ndarray) -> np.ndarray:
            values, whole = self._integrand(x)
            lows.append(whole.min(axis=1))
            return values

        first = one_panel(data, corners, degree)
        self.lowest, self._roughness = np.concatenate(lows), first.roughness
        self.coefficients = first.values @ np.linalg.inv(pixels.at_nodes(dim, degree))
        scatter = self._scatter(slice(None), len(tensor_rule(dim, degree).line.nodes) - 2)
        self.error = np.maximum(first.error, scatter)
        if (
            self._slices
        ):  # what the few samples picked up of the noise would only burden the next pass
            mere_noise = np.abs(self.coefficients) < 5 * scatter[:, None]
            mere_noise[:, 0] = False
            self._burden = self.coefficients * mere_noise
        else:
            self._burden = np.zeros_like(self.coefficients)
        # u² is smooth, so the higher a mode, the less of it there is.
        sizes = [math.comb(k + dim, dim) for k in range(degree + 1)]
        self._importance = 0.5 ** np.searchsorted(sizes, np.arange(sizes[-1]), "right")

    def effective_roughness(self) -> np.ndarray:
        """The mean of (V − V_h)², with fine grain counted by its share in H⁻¹."""
        return self._roughness - np.minimum(self._roughness, self._variance) * self._harmless

    def plan(self, cells: np.ndarray, attempt: int) -> tuple[np.ndarray, np.ndarray]:
        """For each cell the Gauss points per panel, and about how many points that makes."""
        spans, dim = self._spans[:, cells], self._potential.dim
        if not self._slices:
            count = round((self._degree + 6) * 1.5**attempt)
            return np.full(len(cells), count), np.full(len(cells), count**dim)
        across = spans.min(axis=0)
        extra = np.minimum(np.rint(self._degree / across), self._degree // 2 + 1).astype(int)
        counts = 2 + extra - (across > _WIDE_CELL) + attempt
        return counts, counts**dim * spans.prod(axis=0) + 10 * (self._degree + 1) ** dim

    def integrate(self, cells: np.ndarray, count: int) -> None:
        corners, earlier = self._corners[cells], self.coefficients[cells]
        if not self._slices:
            new = pixels.dense(self._integrand, corners, self._degree, count)
            unseen = self._scatter(cells, count)
        else:
            guide = earlier - self._burden[cells]
            new = pixels.sliced(self._integrand, corners, self._degree, count, self._breaks, guide)
            self._burden[cells], unseen = 0, np.zeros(len(cells))
        change = np.linalg.norm((new.coefficients - earlier) * self._importance, axis=1)
        round_off = 1e-14 * np.abs(earlier).max(axis=1)
        self.error[cells] = np.maximum(change - round_off, unseen)
        self.coefficients[cells], self._roughness[cells] = new.coefficients, new.roughness
        self.lowest[cells] = np.minimum(self.lowest[cells], new.lowest)

    def _integrand(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self._chart(x) if self._chart else x
        whole = self._potential(x)
        return whole - self._potential.without_data(x), whole

    def _scatter(self, cells: np.ndarray | slice, count: int) -> np.ndarray:
        """The error of a rule with `count` points per axis, if single pixels can slip through."""
        spans = self._spans[:, cells].max(axis=0)
        coarse = (spans > 1) & ((count < 1.5 * spans) | self._slices)
        return coarse * np.sqrt(self._grain[cells] / count**self._potential.dim)

    def _measure_grain(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """In each cell the variance of single pixels, that on all the scales which the polynomials
        miss, and the share of the latter that H⁻¹ does not see."""
        finest, variance, seen = np.zeros((3, low.shape[1]))
        for grid in self._potential.grids:
            for level, band in enumerate(grid.grain):
                own, spacing = band.in_boxes(low, high)
                ratio = self.wavenumber * spacing / (0.7 * np.pi)  # to the band's wavenumber
                if level == 0:
                    finest += own
                own = own * (ratio < 2)
                variance += own
                seen += own * np.minimum(ratio, 1) ** 2
        return np.array([finest, variance, 1 - seen / np.maximum(variance, 1e-300)])
