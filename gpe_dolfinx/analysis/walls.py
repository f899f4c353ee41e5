"""What the boundary costs, where a trap was meant to hold the cloud."""

from functools import cached_property

import numpy as np

from ..adapt.estimate import Estimate
from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..fem.space import Space
from ..geometry.domains import Domain, FreeSpace
from ..geometry.reference import barycentric
from ..model.extent import within_the_wells
from ..model.functional import Functional
from ..runtime import parallel


def domain_error(domain: Domain, energy: Energy, iterate: Iterate) -> float:
    """From cutting free space off, or from the map of a curved wall. Collective."""
    space, misfit = energy.space, domain.wall_error(energy.space.mesh.frame.symmetry)
    if not (isinstance(domain, FreeSpace) or misfit):
        return 0.0
    wall = Wall(energy.functional, space)
    costs = misfit * wall.forces(iterate) if misfit else wall.costs(iterate)
    return parallel.total(space.comm, costs)


def wider_box(
    energy: Energy, iterate: Iterate, estimate: Estimate, target: float
) -> np.ndarray | None:
    """Where the walls that stand for free space should be, if they are felt. Collective."""
    if estimate.domain < 0.1 * target:
        return None
    wall = Wall(energy.functional, energy.space)
    # On a coarse mesh, the push on the wall may be no more than the error of the cells beside it.
    noise = parallel.total(energy.space.comm, estimate.indicators[np.unique(wall.cells)])
    is_real = estimate.domain > max(10 * noise, 0.01 * estimate.reducible)
    is_last = estimate.reducible < min(0.7 * target, 3 * estimate.domain)
    if not (is_real or is_last) or estimate.discretisation > 0.1 * iterate.internal:
        return None
    bounds, wider = energy.space.bounds, wall.moved_out(iterate, allowed=1e-3 * target)
    gained = np.maximum(
        (within_the_wells(energy.functional, wider, iterate.levels) - bounds) * [-1, 1], 0
    )
    is_stuck = (gained <= (wider - bounds) * [-1, 1] / 10).all()  # at the barrier of an open well
    return None if is_stuck else bounds + gained * [-1, 1]


class Wall:
    """Points on the boundary, off the planes of symmetry. Its methods are collective.

    Attributes:
        cells: The cell of each point.
    """

    def __init__(self, functional: Functional, space: Space) -> None:
        self._functional, self._space = functional, space
        cells, opposite = space.walls
        nodes = space.element.facet_nodes[opposite]
        self.cells, self._nodes = np.repeat(cells, nodes.shape[1]), nodes.ravel()
        corners, rows = space.corners[self.cells], np.arange(len(self.cells))
        self._points = space.positions(space.element.nodes, cells)[
            :, rows // nodes.shape[1], self._nodes
        ]
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        slopes = barycentric(self._inverses) - np.eye(space.dim + 1)[0]
        inward = slopes[rows, :, np.repeat(opposite, nodes.shape[1])]
        steepness = np.linalg.norm(inward, axis=1)
        self._inward = inward.T / steepness
        self._areas = space.dim * space.volumes[self.cells] * steepness / nodes.shape[1]
        self._areas *= space.symmetry.measure(self._points)
        tensors = functional.inverse_mass.at(self._points)
        self._diffusion = np.einsum("ap,pjab,bp->pj", self._inward, tensors, self._inward)

    def forces(self, iterate: Iterate) -> np.ndarray:
        """For each point and species, the rate at which E falls as the wall gives way there.
        By Hadamard it is |∂u/∂n|²/(2m) per unit area."""
        space, species = self._space, self._functional.species
        derivatives = space.element.derivatives_at(space.element.nodes)[:, self._nodes]
        reference = np.einsum("kfn,fnc->fkc", derivatives, iterate.u[space.dofs[self.cells]])
        squares = ((self._inverses @ reference) ** 2).sum(axis=1)
        squares = squares.reshape(-1, species, space.components // species).sum(axis=2)
        return self._areas[:, None] * self._diffusion * squares / 2

    def decay_rates(self, iterate: Iterate) -> np.ndarray:
        """At which the amplitudes would fall off beyond each point; 0 where they would not."""
        levels = iterate.levels
        V, rise = self._potentials
        per_energy = 2 / self._diffusion
        barrier = np.sqrt(per_energy * np.maximum(V - levels, 0))
        return np.nan_to_num(np.fmax(barrier, np.cbrt(per_energy * rise)))

    def costs(self, iterate: Iterate) -> np.ndarray:
        """The energy that opening the wall would gain at each point: its force, for about as far
        as the density takes to decay."""
        slowest = 1 / np.ptp(self._space.bounds, axis=1).max()
        return (self.forces(iterate) / (2 * np.maximum(self.decay_rates(iterate), slowest))).sum(
            axis=1
        )

    def moved_out(self, iterate: Iterate, allowed: float) -> np.ndarray:
        """For a box: bounds at which the cost should be below `allowed`."""
        comm, bounds = self._space.comm, self._space.bounds.copy()
        costs, sizes = self.costs(iterate), np.ptp(bounds, axis=1)
        rates = self.decay_rates(iterate).min(axis=1)
        for axis, size in enumerate(sizes):
            for side, sign in enumerate((-1, 1)):
                here = -sign * self._inward[axis] > 0.5
                cost, weighted = parallel.summed(
                    comm, [costs[here].sum(), costs[here] @ rates[here]]
                )
                if cost > allowed:
                    needed = np.log(cost / allowed) / max(2 * weighted / cost, 1e-300)
                    bounds[axis, side] += sign * np.clip(needed, 0.1 * size, 1.5 * size)
        return bounds

    def cut_off_warning(self, iterate: Iterate, noticeable: float) -> list[str]:
        trapped = (self._potentials[1] > 0).any(axis=1)
        if (
            not self._surrounds_a_trap()
            or parallel.total(self._space.comm, self.costs(iterate)[trapped]) <= noticeable
        ):
            return []
        return [
            "the boundary cuts off the trapped cloud, which raises the energy by more than the "
            "tolerance; enlarge the domain or use free space, unless the wall is meant"
        ]

    def centrifugal_warning(self) -> list[str]:
        """Whether V − Ω²r²/2 still falls outwards at the lowest point of the wall."""
        if not self._functional.vorticity or not self._surrounds_a_trap():
            return []
        inner = self._points * np.array([[0.9], [0.9], [1]])[: self._space.dim]
        at_wall, inside = (self._felt(x, following=1.0) for x in (self._points, inner))
        slack = 1e-9 * np.abs(self._felt(self._points))
        lowest = at_wall - slack <= parallel.smallest(self._space.comm, at_wall[~np.isnan(at_wall)])
        if not parallel.anywhere(self._space.comm, lowest & (at_wall - slack <= inside)):
            return []
        return [
            "the rotation overcomes the trap, so only the wall holds the cloud, and the result "
            "depends on the size of the domain"
        ]

    @cached_property
    def _potentials(self) -> tuple[np.ndarray, np.ndarray]:
        """What each species feels at the points, and how steeply it rises outwards, if so."""
        reach = 0.02 * np.ptp(self._space.bounds, axis=1) @ np.abs(self._inward)
        V, inner = (
            np.column_stack([self._felt(x, j, 1.0) for j in range(self._functional.species)])
            for x in (self._points, self._points + reach * self._inward)
        )
        return V, np.where(V - inner > 1e-9 * np.abs(V), V - inner, 0) / reach[:, None]

    def _felt(self, x: np.ndarray, species: int = 0, following: float = 0.0) -> np.ndarray:
        """NaN where it has no value: these points may be outside the domain."""
        try:
            values = self._functional.felt_potential(species, x, following)
        except ValueError:
            return np.full(x.shape[1], np.nan)
        return np.where(np.isfinite(values), values, np.nan)

    def _surrounds_a_trap(self) -> bool:
        """Whether V, averaged over shrunken copies of the wall, keeps rising towards it."""
        centre, means = self._functional.bounds.mean(axis=1)[self._space.symmetry.axes, None], []
        for scale in (0.3, 0.6, 0.9, 1):
            V = self._felt(centre + scale * (self._points - centre))
            areas = self._areas * ~np.isnan(V)
            weighted, area = parallel.summed(
                self._space.comm, [areas @ np.nan_to_num(V), areas.sum()]
            )
            means.append(weighted / area if area else np.nan)
        rises = np.diff(means)
        return bool((rises > 1e-9 * np.abs(means[1:])).all() and rises[-1] > 0.05 * rises.sum())
