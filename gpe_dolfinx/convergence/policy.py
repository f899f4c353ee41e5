"""The one rule for convergence. docs/convergence.md has it in words."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..adapt.estimate import Estimate
from ..analysis.collapse import has_collapsed
from ..fem.iterate import Iterate
from ..flow.accelerated import AcceleratedFlow
from ..flow.base import Flow
from ..runtime.clock import Clock
from . import checks
from .descent import Descent
from .numbers import POLICY

F = TypeVar("F", bound=Flow)


@dataclass(frozen=True)
class Demand:
    """What is asked on one mesh.

    Attributes:
        estimate: Of a flow's error, but for the algebraic part.
        must_stop: Asked before each step; true when time is up.
        to_beat: The lowest energy that another start has reached.
        settles_mu: False where the energy alone is wanted.
        seeks_lower_states: False while a start is only being ranked.
    """

    tol: float
    gamma: float
    estimate: Callable[[Flow], Estimate]
    must_stop: Callable[[Flow], bool]
    clock: Clock
    to_beat: float = math.inf
    settles_mu: bool = True
    seeks_lower_states: bool = True


def resolution(iterate: Iterate) -> float:
    """While the estimate is above this it means little, however large E may be."""
    attracts = iterate.interaction < 0
    return (POLICY.resolved_if_attractive if attracts else POLICY.resolved) * iterate.internal


def is_beaten(energy: float, error_estimate: float, to_beat: float) -> bool:
    return energy - POLICY.caution * error_estimate > to_beat


class Rule(Generic[F]):
    """The verdict on one mesh. A method says how its flow relaxes and is verified. Collective.

    Attributes:
        checks: Whether each one that ran has passed.
        doubtful: Flags on the cells that must be refined before the verdict can be reached.
        has_soft_modes: Whether vortices or interfaces have moved, which upsets forecasts.
    """

    def __init__(self, flow: F, demand: Demand) -> None:
        self.flow, self.demand = flow, demand
        self.checks: dict[str, bool] = {}
        self.doubtful: np.ndarray | None = None
        self.has_soft_modes = False

    @property
    def target(self) -> float:
        """The tolerance as an energy."""
        return self.demand.tol * self.flow.iterate.scale

    def judge(self) -> tuple[Estimate, str | None]:
        """Run the flow. Returns its estimate, and "tolerance" or "collapse" if the run is over."""
        flow, demand, estimate = self.flow, self.demand, self.relax()
        is_close = (
            all(self._of_estimate(estimate, estimate.total - estimate.iteration).values())
            and self.allows_stop()
            and not is_beaten(flow.energies[-1], estimate.total, demand.to_beat)
            and not demand.must_stop(flow)
        )
        if is_close:
            with demand.clock.phase("verification"):
                estimate = self.verify(estimate)
        self.checks = self._of_estimate(estimate, estimate.total) | self.checks
        failed = {name for name, passed in self.checks.items() if not passed} - checks.ADVISORY
        if has_collapsed(flow.energy, flow.iterate):
            return estimate, "collapse"
        return estimate, "tolerance" if is_close and not failed else None

    def relax(self) -> Estimate:
        """Take steps until refining the mesh is the better investment."""
        raise NotImplementedError

    def verify(self, estimate: Estimate) -> Estimate:
        """Run the checks, and put the algebraic error into the estimate."""
        raise NotImplementedError

    def allows_stop(self) -> bool:
        """A method's own condition for ending the run."""
        return True

    def _of_estimate(self, estimate: Estimate, error: float) -> dict[str, bool]:
        is_resolved = estimate.discretisation <= resolution(self.flow.iterate)
        return {"tolerance": bool(error <= self.target), "resolution": bool(is_resolved)}


class AcceleratedRule(Rule[AcceleratedFlow]):
    def __init__(self, flow: AcceleratedFlow, demand: Demand) -> None:
        super().__init__(flow, demand)
        self.descent, self._estimated_at = Descent(flow, demand.must_stop), flow.gain

    def relax(self) -> Estimate:
        flow, demand, is_convex = self.flow, self.demand, self.flow.energy.functional.is_convex
        gamma = demand.gamma if is_convex else POLICY.soft_gamma
        share = POLICY.negligible if is_convex else POLICY.soft_share

        def trail() -> float:
            """A start that is far behind needs no more accuracy than shows that."""
            return flow.energies[-1] - demand.to_beat

        self.descent.run(lambda: max(gamma * flow.gain, share * self.target, gamma * trail()))
        estimate, steps = self.renewed(None), len(flow.energies)
        if not (is_convex or has_collapsed(flow.energy, flow.iterate)):
            error = estimate.reducible
            self.descent.run(
                lambda: share * max(error, self.target, trail() - 2 * error), 1 / POLICY.soft
            )
        self.has_soft_modes = len(flow.energies) > steps
        checks.sign(self.descent, max(estimate.discretisation, self.target))
        return self.renewed(estimate)

    def verify(self, estimate: Estimate) -> Estimate:
        """Each check that fails has moved the flow on, or has named cells to refine."""
        descent, functional, target = self.descent, self.flow.energy.functional, self.target
        least = max(estimate.round_off, math.ulp(target) if functional.is_convex else target)
        for _ in range(POLICY.most_rounds):
            accuracy = POLICY.algebraic_share * max(estimate.discretisation, least)
            settles_mu = self.demand.settles_mu and not functional.is_complex
            found = checks.algebraic_error(
                descent, accuracy, POLICY.mu_slack * target if settles_mu else None
            )
            verified, estimate = self.flow.iterate, self.renewed(estimate)
            self.checks, error = found, max(estimate.discretisation, least)
            if POLICY.caution * POLICY.algebraic_share * error < accuracy:
                continue  # the indicators had mostly shown the algebraic error
            if functional.coupling is not None:
                found["sign"] = checks.sign(descent, target)
            if self.demand.seeks_lower_states and functional.coupling is not None:
                found["no_lower_state"], self.doubtful = checks.no_lower_state(descent, target)
            if self.demand.seeks_lower_states and not functional.is_convex:
                found["no_saddle"] = checks.no_saddle(descent, target)
            if self.flow.iterate is verified or self.demand.must_stop(self.flow):
                break
        return self.renewed(estimate)

    def renewed(self, estimate: Estimate | None) -> Estimate:
        """A new one, if the flow has gained enough to outdate it."""
        gain = self.flow.gain - self._estimated_at
        if estimate is None or gain > POLICY.stale * estimate.discretisation:
            estimate, self._estimated_at = self.demand.estimate(self.flow), self.flow.gain
        estimate.iteration = self.descent.algebraic_error
        return estimate
