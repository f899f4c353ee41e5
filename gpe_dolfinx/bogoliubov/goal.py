"""The work on one mesh when the modes' frequencies are wanted, and not the energy."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..adapt.estimate import Estimate
from ..analysis.collapse import has_collapsed
from ..analysis.walls import domain_error, wider_box
from ..convergence import checks
from ..convergence.policy import AcceleratedRule
from ..flow.accelerated import AcceleratedFlow
from ..model.extent import far_potential, free_box
from ..runtime import parallel
from ..runtime.errors import SolverError, StoppedShort
from ..solver.goal import Arrival, Goal, Level
from ..solver.history import LevelEntry, level_entry
from ..solver.minimum import flow_on
from ..solver.plan import Plan
from ..solver.task import Task
from .errors import ModeErrors, Piece
from .search import SHIFT, Mode, lowest_modes
from .sectors import Background

_UNKNOWNS_PER_MODE = 8
_BOUND = 0.99  # of the way to the continuum, up to which modes are sought
_STATE_SHARE = 0.1  # of the frequencies' error, that the flow may cause by ending
_STATE_WEIGHT = 2  # of the state's error in energy, beside that of a mode of the same mass
_ROUND_OFF = 1e-13  # of the state's energies
_ROOM = 1e-3  # of the tolerance: what the walls are placed for


@dataclass
class Spectrum:
    """Attributes:
    modes: The lowest, of which `count` are reported; and the one that grows fastest.
    errors: Of each frequency.
    continuum: The frequency from which atoms escape, if that has cut the list short.
    """

    background: Background
    modes: list[Mode]
    errors: np.ndarray
    count: int
    continuum: float | None

    @property
    def frequencies(self) -> np.ndarray:
        return np.array([mode.frequency for mode in self.modes], dtype=complex)

    @property
    def scale(self) -> float:
        """What the tolerance is relative to."""
        return float(np.abs(self.frequencies[: self.count]).max(initial=0)) or self.continuum or 0


class ModeLevels(Goal):
    """Attributes:
    spectrum: The last level's.
    """

    def __init__(self, count: int, kinetic: float) -> None:
        self._count = count
        self.spectrum: Spectrum | None = None
        self._forecast = math.inf  # the last level's estimate, before it was corrected
        self._scale = kinetic  # the change of energy that moves ω by as much as the highest ω
        self._has_room = False

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        clock, comm, history = task.clock, arrival.space.comm, arrival.history
        while arrival.space.unknowns < _UNKNOWNS_PER_MODE * (self._count + 5):
            arrival = Plan(np.full(arrival.space.cell_count, True)).carry_out(arrival)
        flow, of_state = self._stationary(task, arrival)
        background = Background(task.problem, flow.energy, flow.iterate)
        continuum = _continuum(task, background)
        with clock.phase("modes"):
            found = lowest_modes(background, self._count, _BOUND * continuum, lambda: _go_on(task))
        modes, count = _watched(found, self._count), min(self._count, len(found))
        spectrum = Spectrum(
            background, modes, np.empty(0), count, continuum if count < self._count else None
        )
        highest = _BOUND * continuum if spectrum.continuum else spectrum.scale
        target = task.settings.tol * spectrum.scale
        with clock.phase("indicators"):
            errors = ModeErrors(background)
            estimates, pressing = _estimates(task, errors, spectrum, of_state)
            doubtful = errors.too_wide(highest)
        self._correct(spectrum, estimates, is_first=not history)
        estimate, wider = _combined(spectrum, estimates, of_state), None
        if task.is_in_free_space:
            wider = self._roomy_box(task, background, highest)
            if wider is None and pressing:
                wider = wider_box(pressing.energy, pressing.iterate, estimate, target)
        is_sure = bool(history) and wider is None and not parallel.anywhere(comm, doubtful)
        if not history and estimate.total <= target:  # the estimate needs a second mesh as a check
            doubtful |= estimate.indicators >= 0.1 * parallel.largest(comm, estimate.indicators)
        level = Level(flow.energy, flow.iterate, estimate, target, None, {}, doubtful, wider)
        level.verdict = "tolerance" if is_sure and estimate.total <= target else None
        return level, replace(level_entry(flow, estimate, clock), scale=spectrum.scale)

    def _stationary(self, task: Task, arrival: Arrival) -> tuple[AcceleratedFlow, Estimate]:
        """ω's error is of first order in what the flow leaves of u, and E's of second."""
        allowed = _STATE_SHARE * task.settings.tol * self._scale
        with flow_on(task, arrival, allowed) as rule, task.clock.phase("flow"):
            assert isinstance(rule, AcceleratedRule)
            estimate, flow = rule.relax(), rule.flow
            if has_collapsed(flow.energy, flow.iterate):
                raise parallel.shared(SolverError("on the modes' finer mesh the gas collapses"))
            internal = flow.iterate.internal
            accuracy = max(allowed, _STATE_SHARE * estimate.reducible) ** 2 / internal
            checks.algebraic_error(rule.descent, accuracy)
        _go_on(task)
        estimate.iteration = math.sqrt(rule.descent.algebraic_error * internal)
        estimate.round_off = _ROUND_OFF * sum(map(abs, flow.iterate.parts.values()))
        return flow, estimate

    def _correct(self, spectrum: Spectrum, estimates: list[Estimate], is_first: bool) -> None:
        """If the last level's frequencies were further off than it said, so may these be."""
        forecast = max((estimate.total for estimate in estimates), default=0.0)
        if self.spectrum and not is_first and (count := min(spectrum.count, self.spectrum.count)):
            now, before = (s.frequencies[:count] for s in (spectrum, self.spectrum))
            moved = max(
                np.abs(np.sort(f(now)) - np.sort(f(before))).max() for f in (np.real, np.imag)
            )
            factor = max(1.0, float(moved) / self._forecast)
            for estimate in estimates:
                estimate.indicators *= factor
                estimate.discretisation *= factor
        spectrum.errors = np.array([estimate.total for estimate in estimates])
        self._scale = spectrum.scale * min((mode.norm / 2 for mode in spectrum.modes), default=1)
        self.spectrum, self._forecast = spectrum, forecast or math.inf

    def _roomy_box(self, task: Task, background: Background, frequency: float) -> np.ndarray | None:
        """One that holds all places which atoms reach at this frequency, unless the mesh does."""
        if self._has_room:
            return None
        self._has_room, space = True, background.energy.space
        levels = background.iterate.eigenvalues / 2 + frequency
        box, _ = parallel.on_root(
            space.comm, lambda: free_box(task.functional, _ROOM * task.settings.tol, levels)
        )
        lacking = np.maximum((box - space.bounds) * [-1, 1], 0)
        if (lacking < 0.02 * np.ptp(space.bounds, axis=1, keepdims=True)).all():
            return None
        return space.bounds + lacking * [-1, 1]


def _go_on(task: Task) -> None:
    if reason := task.clock.stop_reason(task.problem.comm):
        raise parallel.shared(StoppedShort(reason))


def _continuum(task: Task, background: Background) -> float:
    if not task.is_in_free_space:
        return math.inf
    levels = background.iterate.eigenvalues / 2
    gap = min(far_potential(task.functional, j) - level for j, level in enumerate(levels))
    return gap if gap < 1e4 * background.iterate.internal else math.inf


def _watched(modes: list[Mode], count: int) -> list[Mode]:
    """Of those beyond `count`, the ones that may yet move ahead, and the one that grows fastest."""
    fastest = max(modes, key=lambda mode: mode.frequency.imag, default=None)
    return modes[:count] + [m for m in modes[count:] if not m.frequency.imag or m is fastest]


def _estimates(
    task: Task, errors: ModeErrors, spectrum: Spectrum, of_state: Estimate
) -> tuple[list[Estimate], Piece | None]:
    """For each mode; and the piece of a mode that feels the walls most."""
    comm, estimates, hardest, pressing = task.problem.comm, [], 0.0, None
    for mode in spectrum.modes:
        _go_on(task)
        weight = 2 / mode.norm  # ‖u‖² + ‖v‖²
        indicators = _STATE_WEIGHT * weight * of_state.indicators
        domain = weight * of_state.domain
        for piece in errors.pieces(mode):
            indicators += np.where(np.isfinite(piece.errors), piece.errors, spectrum.scale)
            domain += (cost := domain_error(task.problem.domain, piece.energy, piece.iterate))
            if cost > hardest:
                hardest, pressing = cost, piece
        round_off = weight * of_state.round_off + SHIFT**2 * spectrum.scale / 10
        total, iteration = parallel.total(comm, indicators), weight * of_state.iteration
        estimates.append(Estimate(indicators, total, 0.0, iteration, round_off, domain))
    return estimates, pressing


def _combined(spectrum: Spectrum, estimates: list[Estimate], of_state: Estimate) -> Estimate:
    """The worst mode's, with indicators that serve all that are nearly as bad."""
    if not estimates:
        return replace(of_state, iteration=0.0)
    frequencies = spectrum.frequencies
    leads = np.maximum(frequencies.real - frequencies.real[spectrum.count - 1], 0)
    errors = np.maximum(spectrum.errors - leads * (frequencies.imag == 0), 0)
    worst, weights = estimates[errors.argmax()], errors / errors.max()
    indicators = sum(
        w * estimate.indicators for w, estimate in zip(weights, estimates, strict=True)
    )
    total = weights @ [estimate.reducible for estimate in estimates]
    return replace(worst, indicators=indicators * worst.reducible / total)
