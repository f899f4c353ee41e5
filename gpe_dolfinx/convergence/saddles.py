"""When Newton's method has found a stationary state on a mesh. docs/stationary.md has it in words.

Lengths are in L², beside the state's norm.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..fem.iterate import Iterate
from ..flow.newton import NewtonFlow, Step
from .numbers import POLICY


@dataclass(frozen=True)
class SaddlePolicy:
    # Newton's method.
    reach: float = 0.1  # of one step along one mode: longer ones fall to the ground state
    most_steps: int = 60  # every other one moves a core, so that is twice the way to any near state
    near: float = 0.5  # the share of a guess that at most one of several orthogonal states can hold
    relaxing: float = 0.7  # two steps of descent that cut the slope by less are moving a core
    stale: float = 0.01  # the length after which the Hessian is factorised again

    # Trusting a mesh.
    resolved: float = 1e-4  # of the internal energy: a larger error blurs the index
    blur: float = 30  # times its error: the negative curvature that a mesh can give a flat mode
    least_blur: float = 1e-8  # of the internal energy, for round-off in the factors
    cell_phase: float = 0.8  # times the degree: the radians of a wave that one cell can show

    # Following a branch.
    stride: float = 0.2  # the longest step, which leaves the state closer than any other
    contraction: float = 0.5  # steps that shrink so converge to the only solution nearby
    steps_back: int = 3  # for the stiff modes, the soft ones, and the stiff ones again
    still: float = 1e-3  # a length that a change of mesh can cause
    singular: float = 5e-3  # if steps this short do not converge, the Hessian is singular
    short_failures: int = 3  # one may be bad luck with the mesh
    shortest: float = 1e-4  # step, beside the way so far; and its square beside the whole way


SADDLES = SaddlePolicy()


def blur(iterate: Iterate, mesh_error: float) -> float:
    """The Hessian's eigenvalues must be below minus this to count as negative."""
    energy = max(SADDLES.blur * mesh_error, SADDLES.least_blur * iterate.internal)
    return energy / float(iterate.norms.sum())


def proposal(flow: NewtonFlow, mesh_error: float, reach: float) -> Step:
    """A mode is flat if a step along it changes E by less than the mesh's error. A turn of the
    state in a round trap is one, and following it would only fit the state to the mesh."""
    if flow.drift > SADDLES.stale:
        flow.factorise(blur(flow.iterate, mesh_error))
    return flow.proposal(reach, mesh_error / SADDLES.reach, 2 * mesh_error / SADDLES.reach**2)


class Newton:
    """Its methods are collective.

    Args:
        must_stop: Asked before each step.
        follows: Whether the steps must converge from the first on, as they do along a branch.

    Attributes:
        algebraic_error: By how much further steps could change E.
        first_length: That of the first step, with any for which its soft modes had to wait.
        gain: The last step's.
    """

    def __init__(self, flow: NewtonFlow, must_stop: Callable[[], bool], follows: bool) -> None:
        self.flow, self._must_stop, self._follows = flow, must_stop, follows
        self.algebraic_error = self.gain = flow.iterate.internal
        self.first_length, self._is_first = 0.0, True

    def run(self, mesh_error: float, accuracy: float | None = None) -> bool:
        """Returns whether the state is as stationary as this mesh deserves, or as is asked."""
        flow = self.flow
        reach = SADDLES.stride if self._follows else SADDLES.reach
        accuracy = accuracy or max(POLICY.algebraic_share * mesh_error, flow.iterate.round_off)
        last = {True: math.inf, False: math.inf}  # the lengths with soft modes waiting, and without
        for _ in range(SADDLES.most_steps):
            if self._must_stop():
                return False
            step = proposal(flow, mesh_error, reach)
            if flow.drift and step.length > SADDLES.contraction**2 * min(last.values()):
                flow.close()
                step = proposal(flow, mesh_error, reach)
            self.gain, self.algebraic_error = step.gain, step.gain + step.hidden
            self.first_length += step.length * self._is_first
            self._is_first &= step.waits
            is_slow = step.length > max(SADDLES.contraction * last[step.waits], SADDLES.still)
            if self._follows and (step.is_cut or is_slow):
                return False
            flow.take(step)
            if step.gain <= accuracy:
                return True
            last[step.waits] = step.length
        return False


class StepControl:
    """Of the number that changes along a branch. Its methods are told the `length` by which a step
    moves the state, and the mesh's error as a `share` of the internal energy.

    Attributes:
        size: Of the next step.
    """

    def __init__(self, way: float) -> None:
        self.size, self._so_far = way, SADDLES.shortest * way
        self._before_closing_in, self._may_grow, self._short_failures = 0.0, True, 0

    def closes_in(self, length: float) -> bool:
        """Whether a step that changes the index must be shorter. Either another branch crosses
        there, or one comes close and ours turns sharply away."""
        if length <= SADDLES.singular or self._is_shortest:
            return False
        self._before_closing_in = max(self._before_closing_in, self.size)
        self.size, self._may_grow = self.size / 2, False
        return True

    def accept(self, length: float, changes_index: bool, share: float) -> None:
        self._so_far += self.size
        self._short_failures *= length < 2 * self._short(share)
        self.size *= min(SADDLES.stride / (1.5 * length or SADDLES.still), 1 + self._may_grow)
        self._may_grow = True
        if changes_index:
            self.size, self._before_closing_in = max(self.size, self._before_closing_in), 0.0

    def retries(self, length: float, share: float) -> bool:
        """After a failure. False if the branch ends here."""
        self._short_failures += length < self._short(share)
        self.size, self._may_grow = self.size / (2 if length < SADDLES.stride else 4), False
        return self._short_failures < SADDLES.short_failures and not self._is_shortest

    @property
    def _is_shortest(self) -> bool:
        return self.size < SADDLES.shortest * self._so_far

    def _short(self, share: float) -> float:
        """Where two branches merge, the mode between them turns flat at about half this distance,
        and then a step would pass from one to the other unseen."""
        flat = math.sqrt(2 * share) / SADDLES.reach
        return min(max(2 * flat, SADDLES.singular), SADDLES.stride / 4)
