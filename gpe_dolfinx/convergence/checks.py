"""The checks that a state must pass before it is called converged. All are collective."""

import numpy as np

from ..adapt.lower_states import LowerStates
from ..fem.lanczos import condition_estimate
from ..flow.guesses import perturbation
from ..runtime import parallel
from .descent import Descent
from .numbers import POLICY

ADVISORY = {"chemical_potential"}  # a failure draws a warning, since E is right all the same


def algebraic_error(
    descent: Descent, accuracy: float, mu_accuracy: float | None = None
) -> dict[str, bool]:
    """Take Newton steps until the Hessian shows that at most `accuracy` is left of ½ r·H⁻¹r; and
    that μ has settled, whose error is of first order in u's while E's is of second."""
    flow, is_convex = descent.flow, descent.flow.energy.functional.is_convex
    # Moving atoms between distant wells costs little but interaction energy. A mode that is
    # softer still cannot hold more than `accuracy`.
    stiffness = np.abs(np.linalg.eigvalsh(flow.energy.curvature(flow.iterate))).min() / 2
    hidden = flow.iterate.internal / max(POLICY.minor * stiffness, accuracy)
    hidden, found = max(hidden, 1 if is_convex else 1 / POLICY.soft), {}
    for _ in range(POLICY.most_rounds):
        if not is_convex:
            descent.run(lambda: accuracy, hidden)
        if descent.is_on_plateau or descent.must_stop():
            break
        is_bounded, has_settled = _newton_step(descent, accuracy, mu_accuracy, hidden)
        found = {} if mu_accuracy is None else {"chemical_potential": has_settled}
        if is_bounded and descent.algebraic_error <= 2 * accuracy:
            return {"algebraic_error": True} | found
        descent.run(lambda: accuracy, hidden)
        if not is_bounded and descent.algebraic_error <= accuracy:
            break
    return {"plateau": bool(descent.algebraic_error <= accuracy)} | found


def _newton_step(
    descent: Descent, accuracy: float, mu_accuracy: float | None, hidden_condition: float
) -> tuple[bool, bool]:
    """Returns whether what is left could be bounded, and whether μ has settled."""
    flow, energy = descent.flow, descent.flow.energy
    softest = 1 / max(POLICY.caution * flow.condition, hidden_condition)
    lanczos, before = flow.lanczos(-flow.iterate.residual, softest=softest), flow.energies[-1]
    slopes = energy.level_slopes(flow.iterate) if mu_accuracy else []
    changes = [np.inf if slopes else 0.0]
    budget = POLICY.most_steps if energy.functional.is_convex else 2 * POLICY.plateau_steps
    left, has_settled = 0.0, True
    while lanczos.step():
        condition = max(
            flow.condition, condition_estimate(lanczos.coefficients[-POLICY.plateau_steps :])
        )
        worst = max(POLICY.caution * condition, hidden_condition)
        left = lanczos.remainder(worst)
        changes.append(max((abs(energy.space.dot(q, lanczos.change)) for q in slopes), default=0))
        # The changes to come fall at conjugate gradients' rate.
        ahead = (changes[-1] + changes[-2] / 3) * max(1, worst**0.5 / 2)
        flow.condition, has_settled = condition, ahead <= (mu_accuracy or 0)
        if (left <= accuracy and has_settled) or len(changes) > budget or descent.must_stop():
            break
    flow.step_along(lanczos.z, 1.0)
    # What the step gains beyond the Hessian's forecast shows how far E is from quadratic.
    surprise = max(abs(before - flow.energies[-1] - lanczos.gain) - flow.iterate.round_off, 0)
    if not (lanczos.is_positive or lanczos.coefficients):
        left = np.inf
    if not lanczos.is_positive and flow.search(lanczos.direction, accuracy):
        descent.algebraic_error = np.inf
        return True, False
    descent.algebraic_error = left + surprise
    return left <= accuracy, bool(has_settled)


def sign(descent: Descent, error: float) -> bool:
    """Repulsion makes a local minimum of a real state whose sign flips between wells. If enough
    atoms have the wrong sign to cost this `error`, descend from |u| too. False if that is lower."""
    flow, energy, iterate = descent.flow, descent.flow.energy, descent.flow.iterate
    if energy.functional.coupling is None:
        return True
    positive, negative = (
        energy.space.column_dots(part(iterate.u, 0), iterate.mass)
        for part in (np.maximum, np.minimum)
    )
    if (np.minimum(positive, negative) * iterate.internal <= error * (positive + negative)).all():
        return True
    energies, left = flow.energies, descent.algebraic_error
    flow.iterate = energy.at(np.abs(iterate.u) * np.where(positive < negative, -1, 1))
    flow.energies = [*energies[:-1], flow.iterate.energy]
    descent.run(lambda: POLICY.algebraic_share * error)
    if flow.energies[-1] < energies[-1] - POLICY.worthwhile * error:  # the detour is one step
        flow.energies = [*energies, flow.energies[-1]]
        return False
    flow.iterate, flow.energies, descent.algebraic_error = iterate, energies, left
    return True


def no_lower_state(descent: Descent, target: float) -> tuple[bool, np.ndarray | None]:
    """In a well that the state leaves empty. Also gives the cells that are too coarse to tell."""
    flow, functional = descent.flow, descent.flow.energy.functional
    if functional.has_one_well:
        return True, None
    slack = POLICY.lower_state_slack * target
    if not functional.is_convex:  # or the probe would have to resolve drifts and turns
        slack = max(slack, POLICY.soft * abs(flow.iterate.interaction))
    wells = LowerStates(flow.energy, flow.iterate, slack)
    if not wells.possible():
        return True, None
    lanczos = flow.lanczos(wells.load, slack / flow.iterate.norms.sum())
    if not lanczos.solve(POLICY.probe_tolerance, POLICY.most_steps, descent.must_stop):
        flow.search(lanczos.direction, 0.0)
        return False, None
    if flow.search(lanczos.z, POLICY.worthwhile * target):
        return False, None
    doubtful = wells.unresolved(lanczos.z, lanczos.eigenvalues)
    return not parallel.anywhere(flow.energy.space.comm, doubtful), doubtful


def no_saddle(descent: Descent, target: float) -> bool:
    """Whether Lanczos's steps from a random change of the state find no way down. The shift keeps
    them off the zero modes of phases, drifts and turns."""
    flow, energy, iterate = descent.flow, descent.flow.energy, descent.flow.iterate
    load = energy.apply_frozen(perturbation(energy.space, iterate.u)).mass
    lanczos = flow.lanczos(load, POLICY.soft * iterate.internal_per_atom)
    lanczos.solve(POLICY.probe_tolerance, POLICY.plateau_steps, descent.must_stop)
    if lanczos.is_positive:
        return not descent.must_stop()
    return not flow.search(lanczos.direction, POLICY.worthwhile * target)
