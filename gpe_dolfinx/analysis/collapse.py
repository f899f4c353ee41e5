"""Recognising a gas that collapses, by squeezing it: u(x) → s^(d/2)·u(s·x)."""

import numpy as np

from ..fem.energy import Energy
from ..fem.iterate import Iterate

_SQUEEZES = 4.0 ** np.arange(1, 11)


def _kinetic(energy: Energy, iterate: Iterate) -> float:
    """Only a gas that vanishes on the boundary can be squeezed. Across a period or a reflecting
    wall, a cosine at the best place cuts it off for no more than that cosine's own energy."""
    boundary, functional = energy.space.mesh.frame.boundary, energy.functional
    sides = np.ptp(functional.bounds, axis=1)[[*boundary.periodic, *boundary.reflecting]]
    cut_off = iterate.norms @ functional.diffusion * np.sum((np.pi / sides) ** 2) / 2
    return iterate.kinetic + float(cut_off)


def _squeezed(energy: Energy, iterate: Iterate, factor: float, at_worst: bool = False) -> float:
    """The kinetic and interaction energy, beside which any potential's becomes negligible."""
    density = factor**energy.space.symmetry.dim
    change = energy.squeezed_fields(iterate, factor, at_worst)
    before = iterate.parts if energy.functional.is_local else energy.apply_frozen(iterate.u).parts
    after = energy.apply_frozen(iterate.u * np.sqrt(density)).parts
    change += sum(after.values()) / density - sum(before.values())
    return _kinetic(energy, iterate) * factor**2 + iterate.interaction + change


def has_collapsed(energy: Energy, iterate: Iterate) -> bool:
    """Whether attraction outweighs the kinetic energy, and ever more so as the gas shrinks.

    In 2D that proves E to have no lower bound. In 3D it shows the state to be past the barrier.
    """
    last = _kinetic(energy, iterate) + iterate.interaction
    if energy.functional.has_convex_density or last >= 0:
        return False
    for factor in _SQUEEZES:
        if not (value := _squeezed(energy, iterate, factor)) < last:
            return False
        last = value
    return True


def can_collapse(energy: Energy, iterate: Iterate) -> bool:
    """Whether E falls without bound beyond a barrier."""
    if energy.functional.has_convex_density:
        return False
    before, last = (_squeezed(energy, iterate, factor, True) for factor in _SQUEEZES[-2:])
    return bool(last < 2 * before < -iterate.internal)
