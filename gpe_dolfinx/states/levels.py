"""The goal of one level of a linear problem, counted from the ground state.

All is collective.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ..convergence.numbers import POLICY
from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..fem.resolvent import Basis, Resolvent, orthonormal
from ..model.extent import far_potential
from ..runtime import parallel
from ..runtime.errors import InputError, SolverError
from ..solver.goal import Arrival, Level
from ..solver.history import LevelEntry
from ..solver.minimum import energy_on, estimate_flow, expected_error
from ..solver.plan import Plan
from ..solver.task import Task
from .stationary import Stationary, newton_flow
from .waves import roomy_box, too_wide

_SPARE = 6  # functions in a block beyond those that are wanted, which speed these up
_UNKNOWNS_PER_LEVEL = 8
_DEPTH = 3  # of the block's Krylov space
_ROUNDS_PER_SHIFT = 5
_MOST_NEIGHBOURS = 100
_CLOSE = 0.05  # of the kinetic energy: a mesh that shows the waves misplaces no level by more
_MOST_BOXES = 6  # each of which is twice as wide as the last


@dataclass
class Levels(Stationary):
    """A mesh only raises levels. So the one with this `number` on the mesh is the right one, unless
    a higher one is so inexact that it may belong below.

    Attributes:
        cluster: The last mesh's levels that cannot be told from this one, by their numbers.
    """

    number: int = 0
    cluster: dict[int, Iterate] = field(default_factory=dict)
    _boxes: int = 0

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        def must_stop() -> bool:
            return bool(task.clock.stop_reason(arrival.space.comm))

        while arrival.space.unknowns < _UNKNOWNS_PER_LEVEL * (self.number + _SPARE):
            arrival = Plan(np.full(arrival.space.cell_count, True)).carry_out(arrival)
        with task.clock.phase("potential"):
            error = expected_error(task, arrival.history)
            energy = energy_on(task, arrival.space, arrival.u, error)
        with task.clock.phase("flow"):
            own = energy.at(arrival.u)
            shift = own.energy - POLICY.soft * own.kinetic
            shift = shift if arrival.history else _located(energy, own, self.number, must_stop)
            found = _neighbours(energy, own, shift, self.number, error, must_stop)
        self.guess, own = None, found[self.number]
        level, entry = self.solve_on(task, energy, replace(arrival, u=own.u, energies=None))
        level.checks["count"] = False
        if level.verdict not in (None, "tolerance"):
            return level, entry
        self._allow_for(task, level, [v for k, v in found.items() if k > self.number])
        blur = POLICY.caution * max(level.estimate.total, POLICY.negligible * level.target)
        self.cluster = {k: v for k, v in found.items() if abs(v.energy - own.energy) <= blur}
        level.doubtful = too_wide(energy, own.levels)
        if task.is_in_free_space and (box := self._box(task, level)) is not None:
            level.wider_box = box
        is_coarse = parallel.anywhere(energy.space.comm, level.doubtful)
        level.checks["count"] = level.wider_box is None and not is_coarse
        level.checks["tolerance"] = bool(level.estimate.total <= level.target)
        level.verdict = "tolerance" if all(level.checks.values()) else None
        parts = entry.error_parts | {"discretisation": level.estimate.discretisation}
        return level, replace(entry, error_estimate=level.estimate.total, error_parts=parts)

    def _allow_for(self, task: Task, level: Level, higher: list[Iterate]) -> None:
        """Raise the estimate to the depth by which a higher level may really lie below."""
        estimate, shares, worst = (
            level.estimate,
            level.estimate.indicators,
            level.estimate.reducible,
        )
        for other in higher:
            with newton_flow(level.energy, other) as flow:
                its = estimate_flow(task, flow)
            depth = min(2 * its.reducible - (other.energy - level.iterate.energy), its.reducible)
            if depth > 0:
                shares, worst = shares + depth / its.reducible * its.indicators, max(worst, depth)
        if total := parallel.total(level.space.comm, shares):
            estimate.indicators = shares * worst / total
            estimate.discretisation = worst - estimate.quadrature

    def _box(self, task: Task, level: Level) -> np.ndarray | None:
        """Walls raise the levels too, and may shut a well out."""
        bounds, mu = level.space.bounds, level.iterate.chemical_potential
        if mu < (far := far_potential(task.functional, 0)):
            return roomy_box(task, bounds, level.iterate.levels)
        if mu - far < POLICY.caution * level.estimate.reducible:
            return None
        if (count := self._boxes) == _MOST_BOXES:
            cause = (
                f"level {self.number} is not bound, within walls {np.abs(bounds).max():.3g} away"
            )
            cause += f": atoms escape from the energy {far:.6g} on"
            raise parallel.shared(InputError(cause))
        self._boxes, wider = count + 1, bounds + np.ptp(bounds, axis=1)[:, None] * [-0.5, 0.5]
        return level.space.symmetry.cut(level.space.symmetry.whole(wider))


def _located(energy: Energy, guess: Iterate, number: int, must_stop: Callable[[], bool]) -> float:
    """An energy that has few levels between it and this one, by bisection on the inertia."""
    width, low, high = 1 + energy.functional.is_complex, -np.inf, np.inf
    shift, stride = guess.energy - POLICY.soft * guess.kinetic, guess.kinetic
    while high - low > POLICY.soft**2 * guess.kinetic and not must_stop():
        with _shifted(energy, guess, shift) as resolvent:
            offset = number - resolvent.negative_count // width
        if abs(offset) <= _SPARE:
            break
        low, high = (shift, high) if offset > 0 else (low, shift)
        shift = (low + high) / 2 if high - low < np.inf else shift + np.sign(offset) * stride
        stride *= 2
    return shift


def _neighbours(
    energy: Energy,
    own: Iterate,
    shift: float,
    number: int,
    error: float,
    must_stop: Callable[[], bool],
) -> dict[int, Iterate]:
    """The level with this number and those close to it, to a small part of this error.

    A whole block of functions is iterated, so that none of a multiple level is missed. The
    factors' inertia says how many levels lie below the shift.
    """
    space, width = energy.space, 1 + energy.functional.is_complex  # u and iu are one level
    random, first = np.random.default_rng(space.comm.rank), width * number
    block, before = orthonormal(energy, [own.u]), dict[int, float]()
    for _ in range(POLICY.most_rounds):
        with _shifted(energy, own, shift) as resolvent:
            size = abs(first - resolvent.negative_count) + width * _SPARE
            for _ in range(_ROUNDS_PER_SHIFT):
                if must_stop():
                    return {number: own}
                noise = random.normal(size=(max(size - len(block.masses), 0), *own.u.shape))
                start = resolvent.solve(np.concatenate([block.masses, noise]))
                inverses, basis = resolvent.ritz_pairs(start, _DEPTH)
                rows = np.arange(len(inverses))
                numbers = resolvent.negative_count + np.where(inverses < 0, -1 - rows, rows[::-1])
                levels, nearest = shift + 0.5 / inverses, np.abs(numbers - first).argmin()
                own, gaps = energy.at(basis.functions[nearest]), np.abs(levels - levels[nearest])
                is_wanted = (gaps < _CLOSE * own.kinetic) | (numbers // width == number + 1)
                size = max(size, min(is_wanted.sum(), _MOST_NEIGHBOURS) + width * _SPARE // 2)
                kept = np.lexsort([-np.abs(inverses), ~is_wanted])[:size]
                block = Basis(basis.functions[kept], basis.masses[kept])
                changes = np.abs(levels - [before.get(k, np.inf) for k in numbers])
                before = dict(zip(numbers, levels, strict=True))
                allowed = POLICY.negligible * np.maximum(gaps, error) + own.round_off / POLICY.soft
                if numbers[nearest] == first and (changes < allowed)[is_wanted].all():
                    chosen = np.flatnonzero(is_wanted & (numbers % width == 0))
                    return {int(numbers[k]) // width: energy.at(basis.functions[k]) for k in chosen}
                if abs(levels[nearest] - shift) > _CLOSE * own.kinetic:
                    break
        shift = levels[nearest] - POLICY.soft * own.kinetic
    raise parallel.shared(SolverError(f"the search for level {number} does not converge"))


@contextmanager
def _shifted(energy: Energy, iterate: Iterate, shift: float) -> Iterator[Resolvent]:
    resolvent = Resolvent(energy, iterate.u, np.full(len(iterate.norms), 2 * shift))
    with parallel.closing(energy.space.comm, resolvent.close):
        yield resolvent
