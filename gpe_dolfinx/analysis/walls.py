"""Warnings about the boundary, for problems in which a trap was meant to hold the cloud."""

import numpy as np

from ..fem.energy import Iterate
from ..fem.space import Space
from ..geometry.reference import barycentric
from ..geometry.simplices import cell_volumes
from ..model.problem import Problem
from ..runtime import parallel


class Wall:
    """The midpoints of the boundary's facets. Its methods are collective."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self._space = problem, space
        self._cells, sides = space.boundary_facets
        corners = space.corners[self._cells]
        opposite = space.dim - sides if space.dim == 1 else sides
        self._places = (1 - np.eye(space.dim + 1)[opposite]) / space.dim
        self._points = np.einsum("fv,fvd->fd", self._places, corners)
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        slopes = barycentric(self._inverses) - np.eye(space.dim + 1)[0]
        inward = slopes[np.arange(len(corners)), :, opposite]
        steepness = np.linalg.norm(inward, axis=1)
        self._inward = inward / steepness[:, None]
        self._areas = space.dim * cell_volumes(corners) * steepness

    def cut_off_warning(self, iterate: Iterate, noticeable: float) -> list[str]:
        if not self._surrounds_a_trap():
            return []
        space = self._space
        reach = 0.02 * np.abs(self._inward) @ np.ptp(self._problem.domain.bounds, axis=1)
        V = self._potential(self._points)
        rise = (V - self._potential(self._points + reach[:, None] * self._inward)) / reach
        trapped = rise * reach > 1e-9 * np.abs(V)
        # Hadamard: moving the wall outwards lowers E at the rate ½∫|∂u/∂n|², for about as far as
        # the density takes to decay there.
        derivatives = space.element.derivatives_at(self._places)
        reference = np.einsum("kfn,fnc->fkc", derivatives, iterate.u[space.dofs[self._cells]])
        pressure = ((self._inverses @ reference) ** 2).sum(axis=(1, 2)) / 2
        decay = np.maximum(np.sqrt(np.maximum(2 * V - iterate.eigenvalue, 0)), np.cbrt(2 * rise))
        cost = parallel.total(space.comm, (self._areas * pressure)[trapped] / (2 * decay[trapped]))
        if cost <= noticeable:
            return []
        return [
            "the boundary cuts off the trapped cloud, which raises the energy by more than the "
            "tolerance; enlarge the domain unless the wall is meant"
        ]

    def centrifugal_warning(self) -> list[str]:
        """Whether V − Ω²r²/2 still falls outwards at the lowest point of the wall."""
        if not self._problem.omega or not self._surrounds_a_trap():
            return []
        inner = self._points * np.array([0.9, 0.9, 1])[: self._space.dim]
        at_wall, inside = (
            self._potential(x) - self._problem.omega**2 * (x[:, :2] ** 2).sum(axis=1) / 2
            for x in (self._points, inner)
        )
        slack = 1e-9 * np.abs(self._potential(self._points))
        lowest = at_wall - slack <= parallel.smallest(self._space.comm, at_wall[~np.isnan(at_wall)])
        if not parallel.anywhere(self._space.comm, lowest & (at_wall - slack <= inside)):
            return []
        return [
            "the rotation overcomes the trap, so only the wall holds the cloud, and the result "
            "depends on the size of the domain"
        ]

    def _potential(self, points: np.ndarray) -> np.ndarray:
        """NaN where it has no value: these points may be outside the domain."""
        try:
            values = self._problem.potential.sample(points.T)
        except ValueError:
            return np.full(len(points), np.nan)
        return np.where(np.isfinite(values), values, np.nan)

    def _surrounds_a_trap(self) -> bool:
        """Whether V, averaged over shrunken copies of the wall, keeps rising towards it."""
        centre, means = self._problem.domain.bounds.mean(axis=1), []
        for scale in (0.3, 0.6, 0.9, 1):
            V = self._potential(centre + scale * (self._points - centre))
            areas = self._areas * ~np.isnan(V)
            weighted, area = parallel.summed(
                self._space.comm, [areas @ np.nan_to_num(V), areas.sum()]
            )
            means.append(weighted / area if area else np.nan)
        rises = np.diff(means)
        return bool((rises > 1e-9 * np.abs(means[1:])).all() and rises[-1] > 0.05 * rises.sum())
