"""Making the state stationary on the modes' mesh."""

import math

from ..adapt.estimate import Estimate
from ..analysis.collapse import has_collapsed
from ..convergence import checks
from ..convergence.policy import AcceleratedRule
from ..convergence.saddles import Newton
from ..flow.base import Flow
from ..runtime import parallel
from ..runtime.errors import SolverError
from ..solver.goal import Arrival
from ..solver.minimum import flow_on
from ..solver.stationary import made_stationary, newton_flow
from ..solver.task import Task
from .numbers import NUMBERS


def stationary(
    task: Task, arrival: Arrival, allowed: float, factorises: bool, is_strict: bool
) -> tuple[Flow, Estimate]:
    """A frequency's error is of first order in what the iteration leaves of u, and E's of second.
    So is the estimate's algebraic part here, of which this much is `allowed`; or unless
    `is_strict`, a share of the mesh's error. Collective."""
    if not task.settings.seeks_minimum:
        return made_stationary(task, arrival, allowed)
    with flow_on(task, arrival, allowed) as rule, task.clock.phase("flow"):
        assert isinstance(rule, AcceleratedRule)
        estimate, flow, left = rule.relax(), rule.flow, math.inf
        if has_collapsed(flow.energy, flow.iterate):
            raise parallel.shared(SolverError("on the modes' finer mesh the gas collapses"))
        internal = flow.iterate.internal
        accuracy = (
            max(allowed, NUMBERS.state_share * estimate.reducible * (not is_strict)) ** 2 / internal
        )
        if is_linear := flow.energy.functional.is_linear:  # so H hangs on the state only through μ
            accuracy = (accuracy * internal) ** 0.5 * NUMBERS.state_share
        if factorises and (
            is_strict or not flow.energy.functional.is_convex
        ):  # soft modes slow the flow
            with newton_flow(flow.energy, flow.iterate) as steps:
                newton = Newton(steps, rule.descent.must_stop, follows=False)
                is_found = newton.run(max(estimate.total, flow.iterate.round_off), accuracy)
            if is_found and steps.iterate.energy <= flow.iterate.energy + estimate.total:
                flow.iterate, left = steps.iterate, newton.gain
                flow.energies.append(flow.iterate.energy)
        if left > accuracy:
            checks.algebraic_error(rule.descent, accuracy)
            left = rule.descent.algebraic_error
    estimate.iteration = left if is_linear else math.sqrt(left * internal)
    return flow, estimate
