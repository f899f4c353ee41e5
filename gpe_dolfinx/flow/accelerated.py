"""The accelerated flow: conjugate directions and line searches, in the metric a_u."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..fem.energy import QUICK_DEGREE, Energy
from ..fem.iterate import Iterate
from ..fem.kernels.build import SINGLE_FLOOR
from ..fem.lanczos import Coefficients, Lanczos, condition_estimate
from .base import Flow, LocalSteps
from .line import RIGHT_ANGLE, Line, Trial

_RIESZ_TOLERANCE = 0.3
_LONG_DESCENT = 30  # steps, after which one cycle of multigrid does for Lanczos's solves too
_STEPS_PER_METRIC = 100
_STALE_METRIC = 0.2  # the fall of E, as a share of the internal energy, that outdates a_u
_CAUTIOUS_ANGLE = 0.2  # a longer step could jump the barrier that keeps a gas from collapse


class _Memory(NamedTuple):
    """What conjugate gradients keep of the last step."""

    end: Iterate
    direction: np.ndarray
    residual: np.ndarray  # these two: at its beginning
    slope: float
    coefficients: Coefficients  # of the recent steps


class AcceleratedFlow(Flow):
    """Attributes:
    condition: The largest ratio of the metric to the Hessian that the steps have shown.
    """

    condition = 1.0
    _assembled_at: float | None = None  # the energy at which the metric was last set up
    _step = 1.0  # a guess at the next one
    _memory: _Memory | None = None
    _solved: tuple[Iterate, np.ndarray] | None = None
    _may_draft = False
    _drafts_fail = False
    _last_exact: tuple[Iterate, int] | None = None  # while drafting: with its place in `energies`

    @contextmanager
    def drafting(self) -> Iterator[None]:
        """Let the steps in this block be drafts, in single precision. The last is made exact."""
        self._may_draft = True
        yield
        self._may_draft = False
        self._settle()

    def _draft_for(self, square: float) -> Energy | None:
        """If a residual whose norm has this square stands clear of the draft's round-off."""
        iterate = self.iterate
        cancelled = sum(map(abs, iterate.parts.values())) ** 2 / iterate.internal
        cancelled += self.energy.space.element.size * iterate.kinetic  # as in patches.c
        is_clear = square > SINGLE_FLOOR * cancelled and not self._drafts_fail
        return self.energy.draft if is_clear else None

    def _line_energy(self, slope: float) -> Energy:
        if self._may_draft and (draft := self._draft_for(slope)):
            self._last_exact = self._last_exact or (self.iterate, len(self.energies) - 1)
            return draft
        self._settle()
        return self.energy

    def _settle(self) -> None:
        """Evaluate the last draft exactly, and scale the drafts' decays to the true one. If they
        were far off, go back to where they began."""
        if not self._last_exact:
            return
        (exact, first), draft, self._last_exact = self._last_exact, self.iterate, None
        if draft is exact:
            return
        energy, decays = self.energy, self.energies[first] - np.array(self.energies[first + 1 :])
        factors = energy.constraints.factors(energy.norms(draft.u))
        iterate = energy.if_finite_at(draft.u * energy.by_column(factors))
        if iterate is None or not decays[-1] < 2 * (gain := exact.energy - iterate.energy):
            self.iterate, self._drafts_fail = exact, True
            del self.energies[first + 1 :]
            return
        self.iterate = iterate
        self.energies[first + 1 :] = (iterate.energy + gain * (1 - decays / decays[-1])).tolist()
        if self._solved and self._solved[0] is draft:
            self._solved = iterate, self._solved[1]
        if self._memory and self._memory.end is draft:
            self._memory = self._memory._replace(end=iterate)

    def choose_shift(self) -> np.ndarray:
        """Shift V so that λ measures the state's own energies and not V's offset. Cells in which
        that would make V negative get more."""
        iterate = self.iterate
        internal = iterate.internal + min(iterate.parts.get("rotation", 0), 0) / 2
        common = 2 * max(internal, iterate.internal / 4) / iterate.norms.sum() - iterate.levels
        return np.maximum(common, -self.energy.lowest)

    def indicators(self, local_steps: LocalSteps) -> np.ndarray:
        """The paper's local steps, with V shifted in each cell to bring a_u close to the Hessian.

        Where cells are larger than the wavelength, plain a_u is so stiff that a step sees only a
        fraction of the error; and where β|u|² dominates, τ = 1 overshoots, so the decay's
        prediction counts if it is larger.
        """
        energy, space = self.energy, self.energy.space
        mean_field, stiffness = energy.local_response(self.iterate.u, space.element.nodes)
        # The Hessian has more than a_u has, but not for changes of a phase or of the mixing.
        if energy.space.components > 1:
            stiffness = np.minimum(stiffness, 0)
        extra = _least(stiffness + np.minimum(mean_field, 0))
        potentials = energy.fields_at(space.degree)[:, : len(mean_field)].transpose(1, 0, 2)
        floor = np.maximum(_least(potentials + np.maximum(mean_field, 0)), energy.lowest)
        shift = np.maximum(extra - self.iterate.levels, -floor)
        quick = energy.space.degree >= QUICK_DEGREE
        return local_steps(energy, self.iterate, np.ascontiguousarray(shift), quick).max(axis=0)

    def offer_metric(self, shift: np.ndarray) -> None:
        """Keep the solver's metric, which has this shift, if it is nearly as good as ours."""
        ours, offered = (self.energy.metric_norms(self.iterate, x) for x in (self.shift, shift))
        if (offered <= 3 * ours).all():
            self.shift, self._assembled_at = shift, self.iterate.energy

    @property
    def slope(self) -> float:
        """The squared norm of the gradient."""
        return -self.energy.space.dot(self.iterate.residual, self._gradient())

    def step(self) -> bool:
        energy, space, iterate = self._line_energy(self.slope), self.energy.space, self.iterate
        w, slope, memory = self._gradient(), self.slope, self._memory
        if space.dot(w, w) < 1e-27 * space.dot(iterate.u, iterate.u):
            return False
        # Polak and Ribière's rule, which tolerates inexact solves and a changing metric.
        ratio = max(0.0, (slope + space.dot(memory.residual, w)) / memory.slope) if memory else 0
        direction = energy.tangent(iterate, w + ratio * memory.direction if memory else w)
        if not (trial := self.step_along(direction, self._step, energy)):
            self._memory, self._drafts_fail = None, self._drafts_fail or energy.is_draft
            return (ratio > 0 or energy.is_draft) and self.step()
        self._step = trial.step
        recent = [
            *(memory.coefficients[1 - _LONG_DESCENT :] if memory else []),
            (trial.step, ratio),
        ]
        self._memory = _Memory(self.iterate, direction, iterate.residual, slope, recent)
        if trial.decay < 1e-4 * self.iterate.internal:  # E is all but quadratic now
            self.condition = max(self.condition, condition_estimate(recent))
        return True

    def step_along(
        self, direction: np.ndarray, step: float, energy: Energy | None = None
    ) -> Trial | None:
        """To the nearest minimum, sought from this step; unless the slopes are round-off."""
        line = Line(energy or self.energy, self.iterate, direction)
        if not line.start.slope > 0:
            return None
        widest = RIGHT_ANGLE if self.energy.functional.has_convex_density else _CAUTIOUS_ANGLE
        trial, consistent = line.first_minimum(step, widest)
        if consistent:
            self.advance(trial)
        return trial if consistent else None

    def search(self, direction: np.ndarray, worthwhile: float) -> bool:
        """Take the best step of any size along a direction, if it gains enough."""
        line = Line(self.energy, self.iterate, self.energy.tangent(self.iterate, direction))
        least = max(worthwhile, self.iterate.round_off)
        trial = line.scan(narrowest=math.sqrt(least / self.iterate.internal))
        if trial.decay > least:
            self.advance(trial)
        return trial.decay > least

    def lanczos(self, f: np.ndarray, shift: float = 0.0, softest: float | None = None) -> Lanczos:
        """On the Hessian at the iterate, in this flow's metric. The draft serves if it resolves the
        `softest` curvature that matters, as a share of the metric; by default the shift's."""
        self._renew_metric()
        softest = shift / self.iterate.internal_per_atom if softest is None else softest
        draft = self._draft_for(softest**2 * self.iterate.internal)
        return Lanczos(draft or self.energy, self.iterate, self._riesz_map, f, shift)

    def _renew_metric(self, is_due: bool = False) -> None:
        fall = math.inf if self._assembled_at is None else self._assembled_at - self.energies[-1]
        is_stale = fall > _STALE_METRIC * self.iterate.internal
        if is_stale or is_due:
            self.shift = self.choose_shift()
            self.riesz.assemble(self.energy.for_metric(), self.iterate.u, self.shift)
            self._assembled_at = self.energies[-1]
        if is_stale or (self._memory and self._memory.end is not self.iterate):
            self._memory = None

    def _riesz_map(self, f: np.ndarray) -> np.ndarray:
        hasty = len(self.energies) > _LONG_DESCENT and not self.energy.functional.is_convex
        return self.riesz.solve(f, _RIESZ_TOLERANCE, hasty)

    def _gradient(self) -> np.ndarray:
        """The Riesz representative of −r."""
        if not (self._solved and self._solved[0] is self.iterate):
            is_due = len(self.energies) % _STEPS_PER_METRIC == 0
            self._renew_metric(is_due and not self.energy.functional.is_linear)
            # Among local minima the steps are many, and each gains little.
            hasty = self.energy.space.dim > 1 and not self.energy.functional.is_convex
            w = self.riesz.solve(-self.iterate.residual, _RIESZ_TOLERANCE, hasty)
            self._solved = self.iterate, w
        return self._solved[1]


def _least(values: np.ndarray) -> np.ndarray:
    """From the shape (species, cell, node) to (cell, species)."""
    return reduce(np.minimum, values.T)
