"""Recognising a gas that collapses, by squeezing it: u(x) → s^(d/2)·u(s·x)."""

import numpy as np

from ..fem.energy import Energy, Iterate

_SQUEEZES = 4.0 ** np.arange(1, 11)


def _squeezed(energy: Energy, iterate: Iterate, factor: float) -> float:
    """The kinetic and interaction energy, beside which any potential's becomes negligible."""
    density = factor**energy.space.symmetry.dim
    nonlinear = sum(energy.apply(iterate.u * np.sqrt(density)).parts.values()) / density
    change = nonlinear - sum(iterate.parts.values())
    return iterate.parts["kinetic"] * factor**2 + iterate.parts["interaction"] + change


def has_collapsed(energy: Energy, iterate: Iterate) -> bool:
    """Whether attraction outweighs the kinetic energy, and ever more so as the gas shrinks.

    In 2D that proves E to have no lower bound. In 3D it shows the state to be past the barrier.
    """
    last = iterate.parts["kinetic"] + iterate.parts["interaction"]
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
    before, last = (_squeezed(energy, iterate, factor) for factor in _SQUEEZES[-2:])
    return bool(last < 2 * before < -iterate.internal)
