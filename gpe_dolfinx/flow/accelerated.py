"""The accelerated flow: conjugate directions and line searches, in the metric a_u."""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..fem.energy import QUICK_DEGREE, Iterate
from ..runtime import parallel
from ..runtime.clock import overdue
from .base import Flow, LocalSteps
from .line import RIGHT_ANGLE, Line, Trial

_RIESZ_TOLERANCE = 0.3
_LEFT_SHARE = 0.01  # of the tolerance, that a level need not gain
_ROUGH_GAMMA = 0.01  # until the mesh's error is known, where there are local minima
_CREEP_SHARE = 0.15
_LONG_DESCENT = 30  # steps, after which their gains tell what is left
_ALWAYS_SOLVED = 100_000  # unknowns
_MOST_STEPS = 3000  # in one go
_STEPS_PER_METRIC = 100
_STALE_METRIC = 0.2  # the fall of E, as a share of the internal energy, that outdates a_u
_PLATEAU_SLOWNESS = 1e3  # what we allow for where vortices or interfaces can creep
_CAUTIOUS_ANGLE = 0.2  # a longer step could jump the barrier that keeps a gas from collapse
_STRAY_MASS = 1e-4  # of the wrong sign, that may be left until the last mesh
_MU_SLACK = 3  # tolerances by which μ may still move
_MOST_STEPS_FOR_MU = 30
_LANCZOS_STEPS = 30


class _Memory(NamedTuple):
    """What conjugate gradients keep of the last step."""

    end: Iterate
    direction: np.ndarray
    residual: np.ndarray  # these two: at its beginning
    slope: float
    lanczos: list[tuple[float, float]]  # the recent steps' lengths and conjugation ratios


class AcceleratedFlow(Flow):
    _assembled_at: float | None = None  # the energy at which the metric was last set up
    _slowness = 1.0  # the largest ratio of the metric to the Hessian that the steps have shown
    _step = 1.0  # a guess at the next one
    _memory: _Memory | None = None
    _solved: tuple[Iterate, np.ndarray] | None = None
    _mu_changes: tuple[float, ...] = ()  # in the last two steps

    def choose_shift(self) -> np.ndarray:
        """Shift V so that λ measures the state's own energies and not V's offset. Cells in which
        that would make V negative get more."""
        internal = self.iterate.internal + min(self.iterate.parts.get("rotation", 0), 0) / 2
        common = (
            2 * max(internal, self.iterate.internal / 4)
            - self.energy.by_species(self.iterate.eigenvalues) / 2
        )
        return np.maximum(common, -self.energy.lowest)

    def indicators(self, local_steps: LocalSteps) -> np.ndarray:
        """The paper's local steps, with V shifted in each cell to bring a_u close to the Hessian.

        Where cells are larger than the wavelength, plain a_u is so stiff that a step sees only a
        fraction of the error; and where β|u|² dominates, τ = 1 overshoots, so the decay's
        prediction counts if it is larger.
        """
        energy, (mean_field, stiffness) = self.energy, self.energy.local_response(self.iterate.u)
        # The Hessian has more than a_u has, but not for changes of a phase or of the mixing.
        if energy.space.components > 1:
            stiffness = np.minimum(stiffness, 0)
        extra = _least(stiffness + np.minimum(mean_field, 0))
        potentials = energy.field_values[:, : len(mean_field)].transpose(1, 0, 2)
        floor = np.maximum(_least(potentials + np.maximum(mean_field, 0)), energy.lowest)
        shift = np.maximum(extra - energy.by_species(self.iterate.eigenvalues) / 2, -floor)
        quick = energy.space.degree >= QUICK_DEGREE
        return local_steps(energy, self.iterate, np.ascontiguousarray(shift), quick).max(axis=0)

    def polisher(self) -> "AcceleratedFlow":
        return self

    def offer_metric(self, shift: np.ndarray) -> None:
        """Keep the solver's metric, which has this shift, if it is nearly as good as ours."""
        ours, offered = (self.energy.metric_norms(self.iterate, x) for x in (self.shift, shift))
        if (offered < 3 * ours).all():
            self.shift, self._assembled_at = shift, self.iterate.energy

    def relax(self) -> None:
        gamma, share = self.controls.gamma, _LEFT_SHARE
        if not self.energy.functional.is_convex:  # `creep` goes on from there
            gamma, share = _ROUGH_GAMMA, _CREEP_SHARE
        self._settle(lambda: max(gamma * self.gain, share * self.target), 1.0, _STRAY_MASS)

    def creep(self, discretisation: float) -> bool:
        """What vortices and interfaces gain beyond a share of the mesh's error is mostly from
        moving to fit that mesh, and so worthless."""
        steps = len(self.energies)

        def goal() -> float:
            behind = self.energies[-1] - 2 * discretisation - self.controls.to_beat
            return _CREEP_SHARE * max(discretisation, self.target, behind)

        if not self.energy.functional.is_convex:
            self._settle(goal, _PLATEAU_SLOWNESS, _STRAY_MASS)
        return len(self.energies) > steps

    def polish(self, accuracy: float) -> None:
        """Go on until `accuracy` is all that is left, even along modes too slow to have shown."""
        internal = self.iterate.internal
        # Moving mass between distant wells costs little but interaction energy. A mode slower
        # than this cannot hold more than `accuracy`.
        slowness = max(internal / max(0.1 * np.abs(self.stiffness).min(), accuracy), 1.0)
        if not self.energy.functional.is_convex:
            slowness = max(slowness, _PLATEAU_SLOWNESS)
        self._settle(lambda: accuracy, slowness, stray_mass=self.target / internal)

    def steady_eigenvalues(self) -> None:
        """Go on until μ has settled too. Its error is of first order in u's, and E's of second."""
        allowed, last_step = _MU_SLACK * self.target, len(self.energies) + _MOST_STEPS_FOR_MU

        def goal() -> float:
            older, newer = [math.inf, math.inf, *self._mu_changes][-2:]
            ahead = (newer + 0.3 * older) * max(1, math.sqrt(self._slowness) / 2)
            if ahead <= allowed or len(self.energies) > last_step:
                return math.inf
            # By Cauchy and Schwarz, if the interaction leads the Hessian.
            return allowed**2 / (4 * abs(self.stiffness).max())

        if self.stiffness.any():
            before = self.algebraic_error
            self._descend(goal, 1.0)
            self.algebraic_error = min(before, self.algebraic_error)

    def advance(self, trial: Trial) -> None:
        before = self.iterate.eigenvalues
        super().advance(trial)
        change = np.abs(self.iterate.eigenvalues - before).max() / 2
        self._mu_changes = (*self._mu_changes[-1:], change)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """What changes of the masses cost in interaction energy: (β/2)∫|u|⁴, for one species."""
        return np.linalg.eigvalsh(self.energy.curvature(self.iterate)) / 2

    def _settle(self, goal: Callable[[], float], slowness: float, stray_mass: float) -> None:
        """Descend; and if a real state's sign flips between wells, which repulsion makes a local
        minimum, descend from |u| as well."""
        self._descend(goal, slowness)
        energy, iterate = self.energy, self.iterate
        if energy.functional.coupling is None:
            return
        positive, negative = (
            energy.space.column_dots(part(iterate.u, 0), iterate.mass)
            for part in (np.maximum, np.minimum)
        )
        if (np.minimum(positive, negative) <= stray_mass * (positive + negative)).all():
            return
        before = self.energies, self.algebraic_error
        self.iterate = energy.at(np.abs(iterate.u) * np.where(positive < negative, -1, 1))
        self.energies = [*before[0][:-1], self.iterate.energy]
        self._descend(goal, slowness)
        if self.energies[-1] < before[0][-1]:  # the detour counts as one step
            self.energies = [*before[0], self.energies[-1]]
        else:
            self.iterate, (self.energies, self.algebraic_error) = iterate, before

    def search(self, direction: np.ndarray, worthwhile: float) -> bool:
        """Take the best step along a direction that was found elsewhere, if it gains enough."""
        line = Line(self.energy, self.iterate, self.energy.tangent(self.iterate, direction))
        least = max(worthwhile, self.iterate.round_off)
        trial = line.scan(narrowest=math.sqrt(least / self.iterate.internal))
        if trial.decay <= least:
            return False
        self.advance(trial)
        return True

    def _metric_is_stale(self) -> bool:
        if self._assembled_at is None:
            return True
        return self._assembled_at - self.energies[-1] > _STALE_METRIC * self.iterate.internal

    def _gives_up(self) -> bool:
        """Whether time is up, on a mesh so large that one more solve would take seconds."""
        space = self.energy.space
        return space.unknowns > _ALWAYS_SOLVED and parallel.anywhere(space.comm, overdue())

    def _gradient(self) -> np.ndarray:
        """The Riesz representative of −r, in a metric that is renewed when it is due."""
        energy, memory = self.energy, self._memory
        if self._solved and self._solved[0] is self.iterate:
            return self._solved[1]
        stale, due = self._metric_is_stale(), len(self.energies) % _STEPS_PER_METRIC == 0
        if stale or (due and not energy.functional.is_linear):
            self.shift = self.choose_shift()
            self.riesz.assemble(energy.for_metric(), self.iterate.u, self.shift)
            self._assembled_at = self.energies[-1]
        if stale or (memory and memory.end is not self.iterate):
            self._memory = None
        w = self.riesz.solve(-self.iterate.residual, _RIESZ_TOLERANCE, hasty=self._is_creeping)
        self._solved = self.iterate, w
        return w

    @property
    def _is_creeping(self) -> bool:
        return len(self.energies) > _LONG_DESCENT and not self.energy.functional.is_convex

    def _left_to_gain(self, slope: float, hidden_slowness: float) -> float:
        """By the slowest mode. That of a lattice only turns it, and gains next to nothing; so a
        long descent is judged by its last third, if that is kinder."""
        left = abs(slope) / 2 * max(4 * self._slowness, hidden_slowness)
        if not self._is_creeping:
            return left
        window = max(_LONG_DESCENT, len(self.energies) // 3)
        return min(left, 2 * (self.energies[-window] - self.energies[-1]))

    def _descend(self, goal: Callable[[], float], hidden_slowness: float) -> None:
        energy, space = self.energy, self.energy.space
        widest = RIGHT_ANGLE if energy.functional.has_convex_density else _CAUTIOUS_ANGLE
        for count in range(_MOST_STEPS + 1):
            if self._gives_up():
                self.algebraic_error = self.iterate.internal
                return
            w, iterate, memory = self._gradient(), self.iterate, self._memory
            slope = -space.dot(iterate.residual, w)
            self.algebraic_error = self._left_to_gain(slope, hidden_slowness)
            if self.algebraic_error <= goal() or count == _MOST_STEPS or self.must_stop():
                return
            # Polak and Ribière's rule, which tolerates inexact solves and a changing metric.
            ratio = (
                max(0.0, (slope + space.dot(memory.residual, w)) / memory.slope) if memory else 0
            )
            direction = energy.tangent(iterate, w + ratio * memory.direction if memory else w)
            line = Line(energy, iterate, direction)
            negligible = space.dot(w, w) < 1e-27 * space.dot(iterate.u, iterate.u)
            trial, consistent = line.start, False
            if not negligible and line.start.slope > 0:
                trial, consistent = line.first_minimum(self._step, widest)
            if not consistent:
                if negligible or ratio == 0:  # noise hides nothing
                    self.algebraic_error = abs(slope) * 2 * self._slowness
                    return
                self._memory = None
                continue
            self.advance(trial)
            self._step = trial.step
            lanczos = [
                *(memory.lanczos[1 - _LANCZOS_STEPS :] if memory else []),
                (trial.step, ratio),
            ]
            self._memory = _Memory(self.iterate, direction, iterate.residual, slope, lanczos)
            if trial.decay < 1e-4 * self.iterate.internal:  # E is all but quadratic now
                self._slowness = max(self._slowness, _inverse_ritz_value(lanczos))


def _least(values: np.ndarray) -> np.ndarray:
    """From the shape (species, cell, node) to (cell, species)."""
    return reduce(np.minimum, values.T)


def _inverse_ritz_value(lanczos: list[tuple[float, float]]) -> float:
    """CG's coefficients form Lanczos's matrix for the Hessian relative to the metric."""
    alpha, beta = np.array(lanczos)[:, 0], np.array(lanczos)[1:, 1]
    factor = np.diag(alpha**-0.5) + np.diag(np.sqrt(beta / alpha[:-1]), -1)
    return float(1 / max(np.linalg.eigvalsh(factor @ factor.T)[0], 1e-12))
