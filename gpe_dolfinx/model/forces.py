"""Long-range forces. Each is the energy (strength/2)·∫|∇w|² of a field w in all of space, where

    ∫ ∇w·∇v = ∫ n Lv    for all v,

and L is 1 for gravity and the slope along the polarisation for dipoles. The gas feels the potential
strength·Lw. Dipoles also have a contact term, −(dipolar/2)·n².
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from ..geometry.domains import Domain
from ..geometry.symmetry import Symmetry
from ..geometry.user_mesh import UserMesh
from ..runtime.errors import InputError, as_list, finite_number
from . import terms
from .gas import Gas
from .potentials import Potential, as_potential

FELT = "felt fields"  # the part that the kernels find for the potentials


@dataclass(frozen=True, eq=False)
class Force:
    """Attributes:
    name: Of its part of the energy.
    direction: The polarisation; None for gravity.
    field: Stands for the potential among the gas's fields, and for n among w's. It is zero until
        the solver fills it in.
    """

    name: str
    strength: float
    contact: float
    direction: np.ndarray | None
    field: Potential

    @property
    def decay(self) -> int:
        """The k by which the energy beyond a distance R falls as 1/Rᵏ, and that of a gas squeezed
        by the factor s grows as sᵏ."""
        return 1 if self.direction is None else 3

    @property
    def softest_contact(self) -> float:
        """A β whose contact energy the field's is never below, and which short waves reach."""
        return 0.0 if self.direction is None else min(self.strength, 0)

    def gas_terms(self) -> list[tuple[str, terms.Term]]:
        return [(FELT, terms.external([self.field])), (self.name, terms.contact([[self.contact]]))]

    def source(self, gas: Gas) -> Any:
        """−n Lw. With ½|∇w|² it is the density of the Poisson problem, in which w is the `gas`."""
        if self.direction is None:
            return -gas.field(self.field) * gas.u[0][0]
        direction = ufl.as_vector([gas.number(c) if c else 0 for c in self.direction])
        return -gas.field(self.field) * ufl.dot(direction, gas.grad[0][0, :])

    def symmetry_of_field(self, of_density: Symmetry) -> Symmetry:
        """w is odd where n is even, across a mirror that the dipoles point through."""
        across = set() if self.direction is None else set(np.flatnonzero(self.direction).tolist())
        odd = (across & set(of_density.mirrors)) ^ set(of_density.odd)
        return replace(of_density, odd=tuple(sorted(odd)))

    def keeps_axis(self, axis: int) -> bool:
        """Whether the mirror across this axis leaves the energy as it is."""
        return (
            self.direction is None
            or np.count_nonzero(self.direction) == 1
            or not self.direction[axis]
        )

    @property
    def is_round(self) -> bool:
        return self.direction is None or not self.direction[:2].any()

    def multipole(self, x: np.ndarray) -> np.ndarray:
        """w for one atom at the origin, at points of shape (3, n)."""
        r = np.linalg.norm(x, axis=0)
        return (
            1 / (4 * np.pi * r)
            if self.direction is None
            else self.direction @ x / (4 * np.pi * r**3)
        )

    def of_a_gaussian(self, width: np.ndarray) -> np.ndarray:
        """The field's energy for a round density of this standard deviation."""
        if self.direction is None:
            return self.strength / (8 * np.pi**1.5 * width)
        return self.strength / 6 / (4 * np.pi * width**2) ** 1.5


def checked_forces(
    domain: Domain, species: int, dipolar: Any, polarisation: Any, self_gravity: Any
) -> list[Force]:
    dipolar, self_gravity = (
        finite_number("dipolar", dipolar),
        finite_number("self_gravity", self_gravity),
    )
    given = [0, 0, 1] if polarisation is None else as_list("polarisation", polarisation)
    direction = np.array([finite_number("each entry of polarisation", c) for c in given])
    if len(direction) != 3 or not direction.any():
        raise InputError(
            "polarisation must be three numbers that are not all zero, as in [0, 0, 1]"
        )
    if self_gravity < 0:
        raise InputError(f"self_gravity attracts, so it cannot be negative, as {self_gravity:g} is")
    direction = direction / math.hypot(*direction)
    stated = [
        ("dipolar", 3 * dipolar, -dipolar, direction),
        ("self_gravity", -4 * np.pi * self_gravity, 0.0, None),
    ]
    forces = [
        Force(*force, as_potential(0, domain.typical_bounds, {})) for force in stated if force[1]
    ]
    for force in forces:
        if domain.dim != 3:
            raise InputError(f"{force.name} needs a 3D domain, not a {domain.dim}D one")
        if species > 1:
            raise InputError(f"{force.name} is for one component, not for a mixture or a spinor")
        if isinstance(domain, UserMesh) or domain.periodic or domain.neumann:
            raise InputError(
                f"{force.name} needs free space, or a box, ball or cylinder with plain walls: its "
                "field is solved on shells around that domain"
            )
    return forces
