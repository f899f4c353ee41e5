"""The pole that σ needs at a wall on which the state is zero.

There σ = −∇w/w + P t. The weight w is positive inside and vanishes on the wall, and the matrix P
makes any field t tangential to it. Each domain is a product of factors, with a w for each.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import dot

from ..geometry.curved import Annulus, Ball, Cylinder
from ..geometry.domains import Box, Domain, FreeSpace
from ..geometry.symmetry import Symmetry


class Factor(NamedTuple):
    """Its w is φ times a positive function, which is chosen so that Δw/w has no pole.

    Attributes:
        normal: Parallel to ∇φ, and of about unit length on the wall.
        smooth: −∇w/w + ∇φ/φ.
        level: −Δw/w.
    """

    axes: list[int]
    phi: Any
    normal: Any
    smooth: Any
    level: Any


def vanishing_orders(symmetry: Symmetry) -> np.ndarray:
    """For each of the mesh's axes, the power of that coordinate which the state has as a factor."""
    orders = np.isin(symmetry.axes, symmetry.odd).astype(int)
    orders[0] += abs(symmetry.winding)
    return orders


def powers(symmetry: Symmetry) -> np.ndarray:
    """With those factors divided out, the measure is Π x^power. Δ and div are then its own."""
    result = 2 * vanishing_orders(symmetry)
    result[0] += symmetry.axial
    return result


def has_all_poles(domain: Domain) -> bool:
    return isinstance(domain, Box | FreeSpace | Ball | Cylinder | Annulus)


def factors(domain: Domain, symmetry: Symmetry, x: Sequence[Any], is_bent: bool) -> list[Factor]:
    """Other domains take those of the box around them, unless bent cells might leave it."""
    bounds, nu = domain.bounds[symmetry.axes], powers(symmetry).tolist()
    if isinstance(domain, FreeSpace) or (is_bent and not has_all_poles(domain)):
        return []
    if isinstance(domain, Annulus):
        return [_ring(x, nu, *domain.radii)]
    groups = [[a] for a in range(len(x)) if a not in (*domain.periodic, *domain.neumann)]
    if isinstance(domain, Ball):
        groups = [list(range(len(x)))]
    elif isinstance(domain, Cylinder):
        groups = [list(range(len(x) - 1)), [len(x) - 1]]
    return [_ellipsoid(axes, x, nu, bounds[axes].tolist()) for axes in groups]


def _ellipsoid(axes: list[int], x: Sequence[Any], nu: list[int], bounds: list) -> Factor:
    """w = (1 − Σ y²/a²)·exp(−c|y|²/2). On one axis it is an interval's."""
    halves = [(high - low) / 2 for low, high in bounds]
    y = ufl.as_vector([x[a] - sum(ends) / 2 for a, ends in zip(axes, bounds, strict=True)])
    slope = ufl.as_vector([y[k] / half**2 for k, half in enumerate(halves)])
    c = sum((1 + nu[a]) / half**2 for a, half in zip(axes, halves, strict=True)) / 2
    level = c * (4 + sum(1 + nu[a] for a in axes)) - c**2 * dot(y, y)
    return Factor(axes, 1 - dot(y, slope), min(halves) * slope, c * y, level)


def _ring(x: Sequence[Any], nu: list[int], inner: float, outer: float) -> Factor:
    """w = sin(k(r − inner))/r^s, by Liouville's substitution."""
    y, k, s = ufl.as_vector(list(x)), math.pi / (outer - inner), (len(x) + sum(nu) - 1) / 2
    r = ufl.sqrt(dot(y, y))
    phi = ufl.sin(k * (r - inner))
    return Factor(list(range(len(x))), phi, y / r, s * y / r**2, k**2 + s * (s - 1) / r**2)
