"""The paper's rules: lines 4 to 11 of Algorithm 2."""

import math
from dataclasses import replace

from ..adapt.estimate import Estimate
from ..flow.accelerated import AcceleratedFlow
from ..flow.base import Flow
from .policy import AcceleratedRule, Rule


class PaperRule(Rule[Flow]):
    """For any flow, since it reads only the energies."""

    def relax(self) -> Estimate:
        """The γ rule."""
        flow, left = self.flow, 0.0
        while len(flow.energies) < 2 or self._goes_on():
            if not flow.step():
                break
        else:  # what is left, if the increments go on falling at their last rate
            last = self._increment(1)
            rate = min(last / (self._increment(2) or math.inf), 0.99) if flow.energies[2:] else 0.5
            left = last * rate / (1 - rate)
        if not self.allows_stop():  # so nothing more is solved: make room for the indicators
            flow.riesz.close()
        return replace(self.demand.estimate(flow), iteration=left)

    def allows_stop(self) -> bool:
        """The ε rule."""
        return self.flow.gain <= self.target

    def verify(self, estimate: Estimate) -> Estimate:
        """On a copy, which shows how far there is to go and leaves the iterate alone."""
        flow = self.flow
        copy = AcceleratedFlow(flow.energy, flow.iterate, flow.riesz)
        if flow.riesz.is_assembled:
            copy.offer_metric(flow.shift)
        rule = AcceleratedRule(copy, replace(self.demand, settles_mu=False))
        verified = rule.verify(estimate)
        self.checks, self.doubtful = rule.checks, rule.doubtful
        # Where cells are wide or were empty, the paper's indicators see only a part of the error.
        of_copy = self.demand.estimate(copy) if verified is estimate else verified
        sharper = max(estimate.discretisation, of_copy.discretisation)
        return replace(estimate, discretisation=sharper, iteration=verified.iteration + copy.gain)

    def _goes_on(self) -> bool:
        flow = self.flow
        return self._increment(1) > self.demand.gamma * flow.gain and not self.demand.must_stop(
            flow
        )

    def _increment(self, back: int) -> float:
        """inc_N^n for back = 1."""
        return self.flow.energies[-back - 1] - self.flow.energies[-back]
