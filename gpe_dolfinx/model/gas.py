"""The symbols in which the energy's terms are written."""

import math
from typing import Any

import ufl

from ..expressions.formula import Formula
from ..expressions.from_ufl import symbol
from ..expressions.to_ufl import to_ufl
from ..geometry.symmetry import Symmetry
from .potentials import Potential

_LEAST_DENSITY = 1e-100  # added to n in F, so that n·log(n) and its kin have values at n = 0


class Gas:
    """The gas at one point of the whole domain, in UFL.

    Attributes:
        x: The position.
        u: For each species, the vector of its real and imaginary parts.
        grad: For each species, the matrix with the gradients of these two as its rows.
        n: For each species, |u|².

    They are built from the scalars that a kernel supplies at a point of the mesh: `coordinates`,
    `values`, `slopes`, and the keys of `fields` and `numbers`.
    """

    def __init__(self, symmetry: Symmetry, species: int, is_complex: bool) -> None:
        self._symmetry, width = symmetry, 1 + is_complex
        self.fields: dict[Any, Potential] = {}
        self.numbers: dict[Any, float] = {}
        self.coordinates = [symbol() for _ in symmetry.axes]
        self.values = [symbol() for _ in range(species * width)]
        self.slopes = [[symbol() for _ in symmetry.axes] for _ in self.values]

        self.x = ufl.as_vector(self._whole(self.coordinates, 0))
        self.measure = self.number(2 ** len(symmetry.mirrors))
        if symmetry.axial:
            self.measure *= 2 * math.pi * self.x[0]
        # On the half-plane θ = 0, f·exp(imθ) has the derivative i·m·f/ρ along y.
        turning = self.number(symmetry.winding) / self.x[0] if symmetry.winding else 0
        self.u, self.grad, self.n = [], [], []
        for first in range(0, len(self.values), width):
            real, imag = (*self.values[first : first + width], 0)[:2]
            slopes = (*self.slopes[first : first + width], [0] * len(symmetry.axes))
            rows = [self._whole(slopes[0], -turning * imag), self._whole(slopes[1], turning * real)]
            self.u.append(ufl.as_vector([real, imag]))
            self.grad.append(ufl.as_matrix(rows))
            self.n.append(ufl.variable(real * real + imag * imag))

    def number(self, value: float) -> Any:
        """A number that can change without compiling again."""
        self.numbers[new := symbol()] = float(value)
        return new

    def field(self, function: Potential) -> Any:
        """A function of x, as rough as a potential may be. A term must be linear in it."""
        self.fields[new := symbol()] = function
        return new

    def coefficient(self, value: float | Potential) -> Any:
        return self.field(value) if isinstance(value, Potential) else self.number(value)

    def local_density(self, formula: Formula) -> Any:
        """A formula in the coordinates, and then the species' densities."""
        dim = self._symmetry.dim
        return to_ufl(
            formula,
            [self.x[axis] for axis in range(dim)],
            [n + _LEAST_DENSITY for n in self.n],
            self.number,
            lambda factor: self.field(Potential(factor, "a factor of the interaction", dim)),
        )

    def _whole(self, vector: list[Any], along_y: Any) -> list[Any]:
        return [vector[0], along_y, *vector[1:]] if self._symmetry.axial else list(vector)
