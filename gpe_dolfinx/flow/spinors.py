"""The known phases of a gas with spin, as factors on a cloud. The seeded starts cover them."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from ..model.functional import Functional

Texture = Callable[[np.ndarray], np.ndarray]  # from points (dim, node) to (node, component)

_SEED = 0.1  # of an amplitude, so that a component that the phase leaves empty can still grow
_DIRECTIONS = 24  # of the plane waves in a half vortex
_PHASES = {
    "broken axisymmetry": (1, 2**0.5, 1),
    "broken axisymmetry, with antiferromagnetic forces": (1, 2**0.5, -1),
    "polar": (_SEED, 1, _SEED),
    "antiferromagnetic": (1, _SEED, -1),
    "ferromagnetic, up": (1, _SEED, _SEED),
    "ferromagnetic, down": (_SEED, _SEED, 1),
}


def textures(functional: Functional) -> list[Texture]:
    spin = functional.spin
    assert spin
    still = np.zeros((1, len(functional.gas.coordinates)))
    spinors = list(_PHASES.values()) if spin.count == 3 else [(1, 1), (1, _SEED), (_SEED, 1)]
    sums = [(still, np.array([spinor], dtype=complex)) for spinor in spinors]
    if spin.spin_orbit:
        k, spinor, energies = _lowest_band(functional)
        pair = [best := int(energies.argmin()), (best + len(k) // 2) % len(k)]
        # Plane waves both ways, and stripes in two positions.
        weights = [(1, _SEED), (_SEED, 1), (1, 1), (1, _SEED - 1)]
        waves = [(k[pair], spinor[pair] * np.c_[list(weight)]) for weight in weights]
        if still.size > 1:  # half vortices: each component in turn has no node in the middle
            waves += [(k, spinor * spinor[:, [j]].conj()) for j in range(spin.count)]
        sums = waves + sums
    return [partial(_superposed, *waves) for waves in sums]


def domains(functional: Functional) -> list[np.ndarray]:
    """Two phases into which the gas may separate, as the amplitudes of its components."""
    spin = functional.spin
    assert spin
    if spin.magnetisation is None or abs(spin.magnetisation) == 1:
        return []
    up, down = np.sqrt((1 + np.array([1, -1]) * spin.magnetisation) / 2)
    if spin.beta_spin < 0:
        return [np.array([up, 0, 0]), np.array([0, 0, down])]
    polar = (1 - abs(spin.magnetisation)) / 2
    ends = np.sqrt([up**2 - polar / 2, down**2 - polar / 2])
    return [np.array([ends[0], 0, -ends[1]]), np.array([0, polar**0.5, 0])]


def wavenumber(functional: Functional) -> float:
    return float(np.linalg.norm(_lowest_band(functional)[0], axis=1).max())


@lru_cache(maxsize=4)
def _lowest_band(functional: Functional) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For directions in the plane of the strongest couplings, with each one's opposite half the
    list away: the wave vector of the least energy, its spinor and that energy."""
    spin = functional.spin
    assert spin
    dim, masses = len(functional.gas.coordinates), 1 / functional.diffusion
    strengths = [
        sum(c * c for key, c in spin.spin_orbit.items() if key[0] == a) for a in "xyz"[:dim]
    ]
    plane = np.eye(dim)[np.argsort(strengths, kind="stable")[::-1][:2]]
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS if dim > 1 else 2, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])[:, : len(plane)] @ plane
    k = np.multiply.outer(np.linspace(0, masses.max() * sum(strengths) ** 0.5, 200), directions)
    levels, spinors = np.linalg.eigh(spin.dispersion(k.reshape(-1, dim), masses))
    rows = levels[:, 0].reshape(k.shape[:2]).argmin(axis=0) * len(angles) + np.arange(len(angles))
    return k.reshape(-1, dim)[rows], spinors[rows, :, 0], levels[rows, 0]


def _superposed(k: np.ndarray, spinors: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.exp(1j * x.T @ k.T) @ spinors
