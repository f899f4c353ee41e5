"""The goal of a ground state whose chemical potential is fixed, and not its norm.

The flow minimises G = E − μN, where N = ‖u‖². What is reported is E = G + μN, so N's error counts
too. With y = ∂u/∂μ, which solves H y = 2(u, ·), that error is H(y, e) for an error e of u.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..adapt.batched import source_errors
from ..adapt.estimate import Estimate, calibration
from ..convergence import checks
from ..convergence.numbers import POLICY
from ..convergence.policy import AcceleratedRule, is_beaten
from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..fem.lanczos import Lanczos
from ..flow.base import Flow
from ..runtime import parallel
from ..runtime.errors import InputError
from ..solver.goal import Arrival, Level
from ..solver.history import History, LevelEntry, level_entry
from ..solver.loop import adaptive_flow
from ..solver.minimum import Minimum, estimate_flow, expected_error, flow_on, level_of
from ..solver.starts import Start, fresh_starts
from ..solver.task import Task


class FixedLevel(Minimum):
    def starts(self, task: Task, initial: Any) -> list[Start]:
        """Where repulsion is all there is, a gas forms only if μ is above the lowest level."""
        functional, mu = task.functional, task.functional.constraints.chemical_potential
        if not functional.is_convex:
            return fresh_starts(task, initial)

        def is_decided(level: Level, history: History) -> str | None:
            lowest = level.iterate.energy
            return "decided" if lowest < mu or is_beaten(lowest, level.estimate.total, mu) else None

        thin = replace(task, problem=task.problem.thin_gas())
        level = adaptive_flow(thin, Minimum(math.inf), fresh_starts(thin, None)[0], is_decided)[0]
        if (lowest := level.iterate.energy) >= mu and not task.clock.stop_reason(level.space.comm):
            raise parallel.shared(
                InputError(
                    f"with chemical_potential = {mu:g} the only solution is zero: μ must lie above "
                    f"the lowest level of one atom, which is about {lowest:.6g}"
                )
            )
        if mu - lowest < level.iterate.kinetic:  # so a coarser mesh might hold no gas
            return [Start(level.space.mesh, level.space.cell_values(level.iterate.u))]
        return fresh_starts(task, initial)

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        with (
            flow_on(task, arrival, expected_error(task, arrival.history)) as rule,
            task.clock.phase("flow"),
        ):
            assert isinstance(rule, AcceleratedRule)
            rule.demand = replace(rule.demand, estimate=partial(_estimate, task), settles_mu=False)
            estimate, verdict = rule.judge()
            if verdict == "tolerance":  # N's algebraic error is of first order
                weight = 4 * rule.flow.iterate.chemical_potential**2 * _response(rule.flow).gain
                allowed = POLICY.algebraic_share * max(
                    estimate.discretisation, POLICY.minor * rule.target
                )
                rule.checks |= checks.algebraic_error(
                    rule.descent, min(allowed, allowed**2 / (weight or 1))
                )
                left = rule.descent.algebraic_error
                estimate.iteration = left + math.sqrt(weight * left)
                verdict = verdict if estimate.total <= rule.target else None
            level = level_of(task, rule, estimate, verdict)
        level.facts |= {"index": 0} if verdict == "tolerance" else {}
        return level, level_entry(rule.flow, estimate, task.clock)


def _response(flow: Any) -> Lanczos:
    lanczos = flow.lanczos(2 * flow.iterate.mass)
    lanczos.solve(POLICY.probe_tolerance, POLICY.most_steps, lambda: False)
    return lanczos


def _estimate(task: Task, flow: Flow) -> Estimate:
    return with_norm_error(estimate_flow(task, flow), flow.energy, flow.iterate, _response(flow).z)


def with_norm_error(
    estimate: Estimate, energy: Energy, iterate: Iterate, y: np.ndarray
) -> Estimate:
    """By Cauchy and Schwarz, N's error is at most 2√(G's error times y's)."""
    space = energy.space
    shift = np.maximum(-iterate.levels, -energy.lowest)
    source = 2 * space.cell_values(iterate.u) - energy.felt_change(iterate.u, y)
    errors = source_errors(energy, iterate.u, iterate.eigenvalues, source, shift, y)
    of_y = calibration(space) * parallel.total(space.comm, np.nan_to_num(errors))
    factor = 1 + 2 * abs(iterate.chemical_potential) * math.sqrt(
        of_y / (estimate.discretisation or 1)
    )
    parts = ("indicators", "discretisation", "quadrature", "domain", "field")
    return replace(estimate, **{name: factor * getattr(estimate, name) for name in parts})
