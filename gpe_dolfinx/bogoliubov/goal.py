"""The work on one mesh when the modes' frequencies are wanted, and not the energy."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..adapt.estimate import Estimate
from ..adapt.marking import doerfler
from ..analysis.walls import wider_box
from ..fem.space import Space
from ..model.extent import far_potential, free_box
from ..runtime import parallel
from ..runtime.errors import StoppedShort
from ..solver.goal import Arrival, Goal, Level
from ..solver.history import LevelEntry, level_entry
from ..solver.plan import Plan
from ..solver.state import State
from ..solver.task import Task
from .errors import ModeErrors
from .numbers import NUMBERS
from .search import Eigenpair, Mode, Row, Search
from .sectors import Background, Label
from .stationary import stationary

Functions = list[dict[Label, np.ndarray]]  # for each wave vector and sector


@dataclass
class Spectrum:
    """Attributes:
    rows: One for each wave vector.
    count: How many modes of each are wanted.
    continuum: The frequency from which atoms escape.
    errors: Of the eigenvalues that matter.
    """

    background: Background
    rows: list[Row]
    count: int
    continuum: float
    errors: dict[Eigenpair, float] = field(default_factory=dict)

    @property
    def listed(self) -> list[list[Mode]]:
        return [row.modes[: self.count] for row in self.rows]

    @property
    def is_cut_short(self) -> bool:
        return any(len(row.modes) < self.count for row in self.rows)

    @property
    def highest(self) -> float:
        """Of the listed frequencies, if there are any."""
        sizes = (abs(mode.frequency) for modes in self.listed for mode in modes)
        return max(sizes, default=self.continuum)

    @property
    def scale(self) -> float:
        """What the tolerance is relative to: the highest frequency, unless that may be zero."""
        errors = (self.errors.get(mode.pair, 0) for modes in self.listed for mode in modes)
        is_known = self.highest > max(errors, default=0)
        return self.highest if is_known else max(self.highest, self.background.slowest)

    @property
    def leads(self) -> dict[Eigenpair, float]:
        """The eigenpairs that matter, and by how much each may err beyond the tolerance: those
        that are listed or next in line, and the one that grows fastest."""
        leads = {}
        for row, listed in zip(self.rows, self.listed, strict=True):
            fastest = max(row.modes, key=lambda mode: mode.frequency.imag, default=None)
            for mode in row.modes[::-1]:
                lead = max(mode.frequency.real - listed[-1].frequency.real, 0)
                if mode.frequency.imag and (mode is fastest or not lead):
                    leads[mode.pair] = 0.0
                elif not mode.frequency.imag and lead <= NUMBERS.next_in_line * self.highest:
                    leads[mode.pair] = lead
        return leads

    def growth_rate(self, mode: Mode) -> float:
        """Zero, unless it exceeds its error."""
        return mode.frequency.imag * (mode.frequency.imag > self.errors.get(mode.pair, math.inf))

    @property
    def is_stable(self) -> bool:
        return not any(self.growth_rate(mode) for row in self.rows for mode in row.modes)

    @property
    def is_minimum(self) -> bool:
        modes = (mode for listed in self.listed for mode in listed)
        return self.is_stable and all(m.frequency.real >= -self.errors[m.pair] for m in modes)

    def distance(self, other: "Spectrum") -> float:
        """The most by which a listed frequency differs."""
        distance = 0.0
        for lists in zip(self.listed, other.listed, strict=True):
            both = np.array([[a.frequency, b.frequency] for a, b in zip(*lists, strict=False)])
            for part in (both.real, both.imag) if both.size else ():
                distance = max(distance, np.ptp(np.sort(part, axis=0), axis=1).max())
        return float(distance)


@dataclass
class ModeLevel(Level):
    spectrum: Spectrum = field(kw_only=True)


class ModeGoal(Goal):
    """Among the `wavevectors`, () stands for zero."""

    def __init__(self, count: int, wavevectors: list[tuple[float, ...]], state: State) -> None:
        self._count, self._wavevectors = count, wavevectors
        self._energy, self._energy_error = state.energy, state.error_estimate
        # The change of energy that moves some frequency by as much as the highest is.
        self._response = state.energy_parts["kinetic"]
        self._last: Spectrum | None = None
        self._searched: Spectrum | None = None  # by a full search, on a mesh that hides no wave
        self._forecast = math.inf  # the last level's estimate, before it was corrected
        self._has_room = self._needs_factors = self._is_strict = False

    def solve(self, task: Task, arrival: Arrival) -> tuple[ModeLevel, LevelEntry]:
        clock, comm, tol = task.clock, arrival.space.comm, task.settings.tol
        while arrival.space.unknowns < NUMBERS.unknowns_per_mode * (self._count + 5):
            arrival = Plan(np.full(arrival.space.cell_count, True)).carry_out(arrival)
        if arrival.carried is None:  # a first mesh, perhaps of a wider box
            self._last = self._searched = None
        factorises = self._factorises(task, arrival.space)
        allowed = NUMBERS.state_share * tol * self._response
        allowed = max(allowed, NUMBERS.round_off * abs(self._energy))
        flow, of_state = stationary(task, arrival, allowed, factorises, self._is_strict)
        _go_on(task)
        background = Background(task.problem, flow.energy, flow.iterate)
        with clock.phase("modes"):
            spectrum, is_full = self._spectrum(task, background, arrival.carried, factorises)
        reach = NUMBERS.bound * spectrum.continuum if spectrum.is_cut_short else spectrum.highest
        with clock.phase("indicators"):
            errors = ModeErrors(background, of_state, _precision(task))
            estimate = self._estimate(task, spectrum, errors) or of_state
        target = tol * spectrum.scale
        if estimate.iteration > max(estimate.reducible, target / 2) and not self._is_strict:
            self._is_strict = True  # a mode next to zero feels the root of what the flow leaves
            return self.solve(task, replace(arrival, u=flow.iterate.u))

        level = ModeLevel(flow.energy, flow.iterate, estimate, target, None, spectrum=spectrum)
        level.doubtful = errors.too_wide(reach)
        level.wider_box = self._roomy_box(task, background, reach)
        if task.is_in_free_space and level.wider_box is None and (piece := errors.pressing):
            level.wider_box = wider_box(piece.energy, piece.iterate, estimate, target)
        self._judge(task, level, of_state, factorises)
        if is_full:
            is_sure = level.checks["resolution"] and not spectrum.is_cut_short
            self._searched = spectrum if is_sure else None
        if level.checks.get("positive") is False:
            self._needs_factors, self._searched = True, None
        if level.checks["tolerance"] and level.checks["resolution"]:  # others need another mesh
            level.doubtful = doerfler(comm, estimate.indicators, NUMBERS.confirming)
        level.carried, self._last = None if level.verdict else _packed(spectrum), spectrum
        return level, replace(level_entry(flow, estimate, clock), scale=spectrum.scale)

    def _judge(self, task: Task, level: ModeLevel, of_state: Estimate, factorises: bool) -> None:
        """Fill in the checks, the warnings and the verdict. docs/modes.md has them in words."""
        energy, is_minimum = sum(level.iterate.parts.values()), level.spectrum.is_minimum
        error = self._energy_error + of_state.total + task.settings.tol * level.iterate.scale
        has_moved = abs(energy - self._energy) > NUMBERS.same_state * error
        has_sunk = has_moved and energy < self._energy and task.settings.seeks_minimum
        level.checks = {
            "tolerance": bool(level.estimate.total <= level.target),
            "second_mesh": self._last is not None,
            "resolution": not parallel.anywhere(level.space.comm, np.asarray(level.doubtful)),
            "same_state": bool(has_sunk or not has_moved),
        }
        if task.is_in_free_space:
            level.checks["room"] = level.wider_box is None
        if factorises:  # the search would have raised
            level.checks["inertia"] = True
        elif is_minimum or task.functional.is_local:
            level.checks["positive"] = is_minimum
        else:
            level.warnings.append(
                "this state is no minimum, and with long-range forces its negative and growing "
                "modes cannot be counted, so one far beyond those listed may have been missed"
            )
        if has_sunk:
            level.warnings.append(
                "on the finer mesh the state sank to another minimum, with the energy "
                f"{energy:.10g}; these are that one's modes"
            )
        level.verdict = "tolerance" if all(level.checks.values()) else None

    def _factorises(self, task: Task, space: Space) -> bool:
        """A long-range force has no matrix."""
        is_large = space.unknowns > NUMBERS.most_factorised and not self._needs_factors
        return task.functional.is_local and not (
            is_large and needs_no_factors(task, self._wavevectors)
        )

    def _spectrum(
        self, task: Task, background: Background, carried: np.ndarray | None, factorises: bool
    ) -> tuple[Spectrum, bool]:
        """Also returns whether the search was a full one. It need not be while the frequencies are
        close to what they were in the last, since that kept all modes within a wider margin."""
        continuum, last = _continuum(task, background), self._last
        search = Search(
            background,
            self._count,
            NUMBERS.bound * continuum,
            _precision(task),
            last.scale if last else background.slowest,
            None if factorises else task.settings.petsc,
            lambda: _go_on(task),
        )
        known: Functions = []
        if last and carried is not None:
            known = _unpacked(last, background.energy.space, carried)
        if self._searched and last:
            rows = [search.row(q, z, False) for q, z in zip(self._wavevectors, known, strict=True)]
            for row, searched in zip(rows, self._searched.rows, strict=True):
                row.zero_count = searched.zero_count
            spectrum = Spectrum(background, rows, self._count, continuum)
            leeway = min(NUMBERS.margin * spectrum.highest, search.ceiling - spectrum.highest) / 3
            # A mode that begins to grow takes two places, and pushes another out.
            has_all = all(
                a.found_count >= len(b.modes) for a, b in zip(rows, last.rows, strict=True)
            )
            if has_all and spectrum.distance(self._searched) < leeway:
                return spectrum, False
            known = [row.functions() for row in rows]
        rows = []
        for number, q in enumerate(self._wavevectors):
            start = known[number] if known else rows[-1].functions() if rows else {}
            rows.append(search.row(q, start, is_full=True))
        return Spectrum(background, rows, self._count, continuum), True

    def _estimate(self, task: Task, spectrum: Spectrum, errors: ModeErrors) -> Estimate | None:
        """The worst mode's, with indicators that serve all that are nearly as bad. It also fills in
        the spectrum's errors."""
        leads, estimates = spectrum.leads, {}
        for pair in leads:
            _go_on(task)
            estimates[pair] = errors.estimate(pair)
        if not estimates:
            return None
        forecast = max(estimate.total for estimate in estimates.values())
        # If the last level's frequencies were further off than it said, so may these be.
        factor = max(1.0, spectrum.distance(self._last) / self._forecast) if self._last else 1.0
        for pair, estimate in estimates.items():
            estimate.indicators *= factor
            estimate.discretisation *= factor
            spectrum.errors[pair] = estimate.total
        scale, reference = spectrum.scale, max(spectrum.scale, spectrum.background.slowest)
        for pair, estimate in estimates.items():
            if abs(pair.eigenvalue) < NUMBERS.next_to_zero * reference:
                estimates[pair] = _beside_round_off(estimate, task.settings.tol * scale)
        self._forecast = forecast
        self._response = (
            scale * spectrum.background.iterate.norms.sum() * min(p.norm / 2 for p in leads)
        )
        shares = np.array([max(estimates[pair].total - lead, 0) for pair, lead in leads.items()])
        worst = [*estimates.values()][shares.argmax()]
        indicators = shares @ np.array([estimate.indicators for estimate in estimates.values()])
        total = shares @ [estimate.reducible for estimate in estimates.values()]
        lag = NUMBERS.lag if len(task.symmetry.axes) == 3 else 1
        return replace(worst, indicators=lag * indicators * worst.reducible / (total or 1))

    def _roomy_box(self, task: Task, background: Background, frequency: float) -> np.ndarray | None:
        """One that holds all places which atoms reach at this frequency, unless the mesh does."""
        if self._has_room or not task.is_in_free_space:
            return None
        self._has_room, space = True, background.energy.space
        levels, tol = background.iterate.levels + frequency, task.settings.tol
        box, _ = parallel.on_root(space.comm, lambda: free_box(task.functional, tol, levels))
        lacking = np.maximum((box - space.bounds) * [-1, 1], 0)
        if (lacking < 0.02 * np.ptp(space.bounds, axis=1, keepdims=True)).all():
            return None
        box, _ = parallel.on_root(
            space.comm, lambda: free_box(task.functional, NUMBERS.room * tol, levels)
        )
        return space.bounds + np.maximum((box - space.bounds) * [-1, 1], 0) * [-1, 1]


def needs_no_factors(task: Task, wavevectors: list[tuple[float, ...]]) -> bool:
    """Whether this is a real state on a 3D mesh that can be expected to be a minimum."""
    is_minimum = task.settings.seeks_minimum and not task.symmetry.odd
    is_real = not (task.functional.is_complex or any(wavevectors))
    return len(task.symmetry.axes) == 3 and is_real and is_minimum


def _precision(task: Task) -> float:
    return max(NUMBERS.algebraic_share * task.settings.tol, 10 * NUMBERS.round_off)


def _go_on(task: Task) -> None:
    if reason := task.clock.stop_reason(task.problem.comm):
        raise parallel.shared(StoppedShort(reason))


def _continuum(task: Task, background: Background) -> float:
    if not task.is_in_free_space:
        return math.inf
    levels = background.iterate.levels
    gap = min(far_potential(task.functional, j) - level for j, level in enumerate(levels))
    return gap if gap < 1e4 * background.iterate.internal_per_atom else math.inf


def _beside_round_off(estimate: Estimate, target: float) -> Estimate:
    """Scaled down so that it meets the target once it is of the size of its round-off."""
    factor = min(1, target / (NUMBERS.round_off_slack * estimate.round_off))
    return Estimate(**{name: factor * part for name, part in vars(estimate).items()})


def _packed(spectrum: Spectrum) -> np.ndarray:
    """The eigenfunctions as real columns on the cells."""
    space = spectrum.background.energy.space
    columns = [
        pair.z.view(float) for row in spectrum.rows for own in row.pairs.values() for pair in own
    ]
    return space.cell_values(np.hstack([space.zeros()[:, :0], *columns]))


def _unpacked(spectrum: Spectrum, space: Space, carried: np.ndarray) -> Functions:
    """What `_packed` gave, on a finer mesh."""
    nodal, first = np.empty((len(space.zeros()), carried.shape[2])), 0
    nodal[space.dofs] = carried

    def next_like(pair: Eigenpair) -> np.ndarray:
        nonlocal first
        first += (width := pair.z.view(float).shape[1])
        return np.ascontiguousarray(nodal[:, first - width : first]).view(pair.z.dtype)

    return [
        {label: np.array(list(map(next_like, own))) for label, own in row.pairs.items()}
        for row in spectrum.rows
    ]
