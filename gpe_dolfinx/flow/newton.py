"""Newton's steps towards a stationary state, which need not be a minimum.

A step is split into the Hessian's softest modes, which Lanczos's method finds from the step itself.
Each mode moves by a limited length, and one that is flat does not move at all.
"""

from typing import NamedTuple

import numpy as np

from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..fem.resolvent import Basis, Resolvent, products
from .accelerated import AcceleratedFlow

_MODES = 8  # the others are so stiff that Newton's own step is right for them


class Step(NamedTuple):
    """Attributes:
    length: In L², beside the state's norm.
    waits: Whether a soft mode is left to a later step, for which the Hessian will have changed.
    gain: The sizes of the changes of E that its modes bring, added up.
    flat: The modes that it leaves alone.
    hidden: The changes of E that these could still bring.
    """

    change: np.ndarray
    length: float
    is_cut: bool
    waits: bool
    gain: float
    flat: Basis
    hidden: float


class NewtonFlow(AcceleratedFlow):
    """It has that flow's indicators, and whoever creates it must `close` it.

    Attributes:
        drift: The length of the steps since the Hessian was factorised; infinite if that is due.
    """

    drift = np.inf
    resolvent: Resolvent
    _hessian_shift = 0.0

    def factorise(self, shift: float) -> None:
        """The Hessian plus `shift` times the mass, which keeps it regular."""
        energy, iterate = self.energy, self.iterate
        normals = [energy.by_column(row) * iterate.u for row in energy.constraints.weights]
        self.close()
        self.resolvent = Resolvent(
            energy, iterate.u, iterate.eigenvalues - shift, normals + phase_changes(energy, iterate)
        )
        self._hessian_shift, self.drift = shift, 0.0

    def close(self) -> None:
        if hasattr(self, "resolvent"):
            self.resolvent.close()
            del self.resolvent
        self.drift = np.inf

    def proposal(self, reach: float, flat_force: float, flat_curvature: float) -> Step:
        """A mode moves by at most `reach`. It is flat if E has less force and curvature along it
        than these, for a length that is the state's norm.

        A soft mode's curvature can have the wrong sign while the stiff ones are off. So it
        waits for them as long as their step changes its curvature much.
        """
        energy, iterate, space = self.energy, self.iterate, self.energy.space
        size, residual = iterate.norms.sum() ** 0.5, iterate.residual
        (shifted,) = self.resolvent.solve(-residual[None])
        inverses, modes = self.resolvent.ritz_pairs(shifted[None], _MODES)
        shares = products(space, modes.masses, shifted[None])[:, 0]
        forces, curvatures = (
            size * shares / inverses,
            size**2 * (1 / inverses - self._hessian_shift),
        )
        is_flat = (np.abs(forces) < flat_force) & (np.abs(curvatures) < flat_curvature)
        lengths = np.divide(forces, curvatures, np.zeros_like(forces), where=curvatures != 0)
        gains = np.abs(forces * lengths) / 2
        moves = np.where(is_flat, 0, np.clip(lengths, -reach, reach))
        is_soft = np.abs(curvatures) < iterate.internal
        if (waits := is_soft & ~is_flat).any():
            stiff = size * np.tensordot(np.where(is_soft, 0, moves), modes.functions, 1)
            ahead = self._curvatures(iterate.u + stiff, size * modes.functions[waits])
            waits[waits.copy()] = np.abs(ahead - curvatures[waits]) > np.abs(curvatures[waits]) / 2
            moves[waits] = 0
        change = size * np.tensordot(moves, modes.functions, 1)
        # Ritz values miss some of the stiffest modes' energy.
        gain = (
            gains[~is_flat].sum()
            + abs(space.dot(residual, shifted) + shares**2 @ (1 / inverses)) / 2
        )
        # If μ is fixed, E also changes by μ for each atom, and that is of first order.
        gain += abs(2 * energy.constraints.chemical_potential * space.dot(iterate.mass, change))
        hidden = np.minimum(gains, np.abs(forces))[is_flat].sum()
        hidden += sum(abs(space.dot(residual, turn)) for turn in phase_changes(energy, iterate))
        is_cut = bool((np.abs(moves) == reach).any())
        flat = modes.combined(np.eye(len(moves))[is_flat])
        return Step(
            change,
            float(np.linalg.norm(moves)),
            is_cut,
            bool(waits.any()),
            gain,
            flat,
            float(hidden),
        )

    def _curvatures(self, u: np.ndarray, directions: np.ndarray) -> np.ndarray:
        energy, there = self.energy, self.energy.at(u)
        images = (energy.hessian(there.u, there.eigenvalues, v) for v in directions)
        return np.array(list(map(energy.space.dot, directions, images)))

    def take(self, step: Step) -> None:
        self.iterate = self.energy.at(self.iterate.u + step.change)
        self.energies.append(self.iterate.energy)
        self.drift += np.inf if step.waits else step.length


def times_i(u: np.ndarray) -> np.ndarray:
    return (1j * u.view(complex)).view(float)


def phase_changes(energy: Energy, iterate: Iterate) -> list[np.ndarray]:
    """One for each group of species, if the state is complex."""
    if not energy.functional.is_complex:
        return []
    return [energy.by_column(group) * times_i(iterate.u) for group in energy.constraints.groups]
