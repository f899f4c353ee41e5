"""Where the gas will be, roughly: by Thomas and Fermi's approximation, or by Gaussians."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .functional import Functional

# ∫(μ − V)^(d/2) for the ground state of any harmonic trap, with unit mass.
_ROOM_FOR_A_STATE = {1: math.pi / 8**0.5, 2: math.pi, 3: 4.5**1.5 * math.pi**2 / 8}
_DENSITIES = np.geomspace(1e-60, 1e60, 241)
_WIDTHS_PER_DECADE = 8


def _local_inputs(functional: Functional, x: np.ndarray, total: np.ndarray) -> np.ndarray:
    """At points x, for the total densities `total`, shared as the masses are."""
    shares = functional.constraints.shares
    whole = functional.symmetry.embed(x)
    fields = [np.nan_to_num(field.sample(whole)) for field in functional.gas.fields.values()]
    return np.array(
        np.broadcast_arrays(*x, *np.multiply.outer(shares / shares.sum(), total), *fields)
    )


def fermi_depth(
    functional: Functional,
    species: int,
    heights: np.ndarray,
    volumes: np.ndarray,
    bottom: np.ndarray,
    summed: Callable[[ArrayLike], np.ndarray] = np.array,
) -> float:
    """μ above the potential's `bottom` point: high enough for repulsion to let the mass in, and
    for the kinetic energy. `heights` are V less its least value, in pieces with these `volumes`."""
    dim = functional.symmetry.dim
    inputs = _local_inputs(functional, bottom[:, None], _DENSITIES)
    push = np.nan_to_num(functional.local_response(inputs)[species], nan=np.inf, posinf=np.inf)
    push -= sum(force.contact for force in functional.forces) * _DENSITIES  # a round cloud has none
    push = np.log(np.maximum.accumulate(np.clip(push - push[0], 1e-300, 1e300)))
    room = _ROOM_FOR_A_STATE[dim] * functional.diffusion[species] ** (dim / 2)
    least = 0.0  # with a fixed μ, that sets the depth in place of the mass
    if is_free := functional.constraints.leave_the_norm_free:
        floor = functional.felt_potential(species, bottom[:, None])[0]
        least = functional.constraints.chemical_potential - floor
    low, high = -120.0, 120.0  # logarithms of the depth
    for _ in range(18):
        middle = (low + high) / 2
        excess = math.exp(middle) - heights
        weights, excess = volumes[excess > 0], excess[excess > 0]
        densities = np.exp(np.interp(np.log(excess), push, np.log(_DENSITIES)))
        mass, space = summed([weights @ densities, weights @ excess ** (dim / 2)])
        low, high = (low, middle) if (is_free or mass >= 1) and space >= room else (middle, high)
    return max(math.exp(high), least)


class Blob(NamedTuple):
    """The density exp(−|x − centre|² / (2·width²))."""

    energy: float
    level: float  # μ
    centre: np.ndarray
    width: float


def bound_blobs(
    functional: Functional, centres: np.ndarray, widths: tuple[float, float]
) -> list[Blob]:
    """For each of the `centres`, of shape (dim, n), the blob of the best width in this range, if
    attraction or the potential holds one together. Lowest first, and ties in the order given."""
    symmetry = functional.symmetry
    dim, count = symmetry.dim, int(_WIDTHS_PER_DECADE * np.log10(widths[1] / widths[0])) + 1
    nodes, weights = np.polynomial.hermite_e.hermegauss(6 if dim < 3 else 4)
    offsets = np.array(list(itertools.product(nodes, repeat=dim))).T
    weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=dim)), axis=1)
    sigma = np.geomspace(*widths, count)

    def around(scale: float) -> np.ndarray:
        x = (
            symmetry.embed(centres)[:, :, None, None]
            + scale * sigma[:, None] * offsets[:, None, None]
        )
        return symmetry.fold(x.reshape(dim, -1).T)[0].T.reshape(-1, *x.shape[1:])

    V = np.nan_to_num(functional.felt_potential(0, around(1)), nan=np.inf, posinf=np.inf) @ weights
    # n² is narrower than n, by √2.
    x = around(0.5**0.5)
    n = np.exp(-(offsets**2).sum(axis=0) / 4) / (2 * np.pi * sigma[:, None] ** 2) ** (dim / 2)
    with np.errstate(all="ignore"):
        F = functional.local_density(_local_inputs(functional, x, n))[0]
        F = F / n**2 @ weights / (4 * np.pi * sigma**2) ** (dim / 2)
        F += sum(force.of_a_gaussian(sigma) for force in functional.forces if not force.contact)
        energies = functional.diffusion[0] * dim / (8 * sigma**2) + V + F
    dips = (energies[:, 1:-1] < energies[:, :-2]) & (energies[:, 1:-1] < energies[:, 2:])
    best = 1 + np.where(dips, energies[:, 1:-1], np.inf).argmin(axis=1)
    blobs = [
        Blob(energies[k, w], energies[k, w] + F[k, w] / 2, centres[:, k], sigma[w])
        for k, w in enumerate(best)
        if dips[k].any()
    ]
    return sorted(blobs, key=lambda blob: float(f"{blob.energy:.9e}"))
