"""Making the state stationary on the modes' mesh."""

import math
from dataclasses import replace

from ..adapt.estimate import Estimate
from ..analysis.collapse import has_collapsed
from ..convergence import checks
from ..convergence.numbers import POLICY
from ..convergence.policy import AcceleratedRule
from ..convergence.saddles import SADDLES
from ..fem.iterate import Iterate
from ..fem.resolvent import Resolvent
from ..flow.base import Flow
from ..runtime import parallel
from ..runtime.errors import SolverError
from ..solver.goal import Arrival
from ..solver.minimum import flow_on
from ..solver.task import Task
from ..states.stationary import made_stationary
from .numbers import NUMBERS
from .sectors import Background
from .zero_modes import ZeroModes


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
        functional, internal = flow.energy.functional, flow.iterate.internal
        by_factors = factorises and (is_strict or not functional.is_convex)  # for soft modes
        for _ in range(POLICY.most_rounds):
            wanted = max(allowed, 0 if is_strict else NUMBERS.state_share * estimate.reducible)
            # A linear problem's H hangs on the state only through μ.
            accuracy = (
                NUMBERS.state_share * wanted if functional.is_linear else wanted**2 / internal
            )
            if left <= accuracy:
                break
            left = _take_newtons(task, flow, accuracy, estimate.total) if by_factors else math.inf
            if left == math.inf:
                checks.algebraic_error(rule.descent, accuracy)
                left = rule.descent.algebraic_error
            # The indicators may have mostly shown the algebraic error.
            earlier, estimate = estimate, rule.renewed(estimate)
            if estimate is earlier:
                break
    estimate.iteration = left if functional.is_linear else math.sqrt(left * internal)
    return flow, estimate


def _take_newtons(task: Task, flow: Flow, accuracy: float, slack: float) -> float:
    """Move the flow to where Newton's steps end, unless that is higher by more than `slack`.
    Returns what is left to gain there, or infinity."""
    iterate, gain = _by_newton(Background(task.problem, flow.energy, flow.iterate), accuracy)
    if not (gain < math.inf and iterate.energy <= flow.iterate.energy + slack):
        return math.inf
    flow.iterate = iterate
    flow.energies.append(iterate.energy)
    return gain


def _by_newton(background: Background, accuracy: float) -> tuple[Iterate, float]:
    """Also returns what one more step would gain, which is infinite if they do not converge.

    The zero modes are held, since a mesh drives a free motion with a force as small as its error.
    The factors are kept while they serve.
    """
    energy, iterate, gain = background.energy, background.iterate, math.inf
    floor = iterate.round_off**2 / iterate.internal
    for _ in range(NUMBERS.most_factorisations):
        held = [energy.by_column(row) * iterate.u for row in energy.constraints.weights]
        held += ZeroModes(replace(background, iterate=iterate)).of_the_state()
        eigenvalues = iterate.eigenvalues - NUMBERS.shift * background.slowest
        resolvent, before, last = Resolvent(energy, iterate.u, eigenvalues, held), gain, math.inf
        with parallel.closing(energy.space.comm, resolvent.close):
            while True:
                (step,) = resolvent.solve(-iterate.residual[None])
                gain = abs(energy.space.dot(iterate.residual, step)) / 2
                if (
                    gain <= max(floor, NUMBERS.state_share**4 * accuracy)
                    or not gain < SADDLES.contraction * last
                ):
                    break
                iterate, last = energy.at(iterate.u + step), gain
        # Fresh factors that bring nothing show that round-off is all that is left.
        if gain <= max(accuracy, floor) or before / 2 < gain < iterate.round_off:
            return iterate, gain
    return iterate, math.inf
