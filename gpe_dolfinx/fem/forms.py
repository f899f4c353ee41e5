"""The energy and the inner product a_z in UFL: the definitions that every fast path must match.

u is a real scalar, or the pair of its real and imaginary parts. V is the projection of the
potential onto P_2p in each cell, so quadrature of degree 4p is exact.
"""

from functools import cache, cached_property
from typing import Any

import basix.ufl
import ufl
from ufl import grad, inner

from ..geometry.reference import lagrange
from ..runtime import compiler
from ..runtime.compat import CELL_NAMES, ufl_domain


def angular_momentum(u: Any, x: Any) -> Any:
    """The real part of ū L_z u, with L_z = −i(x ∂_y − y ∂_x)."""
    if not u.ufl_shape:
        return 0
    turned = x[0] * u.dx(1) - x[1] * u.dx(0)
    return u[0] * turned[1] - u[1] * turned[0]


def energy_densities(u: Any, V: Any, beta: Any, omega: Any, x: Any) -> dict[str, Any]:
    """The integrand of E(u), equation (1) of the paper, with rotation added."""
    return {
        "kinetic": inner(grad(u), grad(u)) / 2,
        "potential": V * inner(u, u),
        "interaction": beta / 2 * inner(u, u) ** 2,
        "rotation": -omega * angular_momentum(u, x),
    }


def metric_density(z: Any, v: Any, w: Any, V: Any, beta: Any) -> Any:
    """The integrand of a_z(v, w), equation (6)."""
    return inner(grad(v), grad(w)) + 2 * (V + beta * inner(z, z)) * inner(v, w)


class Forms:
    """Compiled on first use, once for all meshes, potentials and values of β and Ω."""

    def __init__(self, dim: int, degree: int, components: int) -> None:
        self._domain, self._cell = ufl_domain(dim), CELL_NAMES[dim]
        self._space = ufl.FunctionSpace(self._domain, lagrange(dim, degree).ufl(components))
        self.potential_element = basix.ufl.element(
            "Lagrange", self._cell, 2 * degree, basix.LagrangeVariant.gll_warped, discontinuous=True
        )
        self.lift_element = basix.ufl.element("DG", self._cell, 0)
        self.u = ufl.Coefficient(self._space)
        self.V = ufl.Coefficient(ufl.FunctionSpace(self._domain, self.potential_element))
        self.lift = ufl.Coefficient(ufl.FunctionSpace(self._domain, self.lift_element))
        self.parameters = ufl.Constant(self._domain, shape=(2,))  # β and Ω
        self._x = ufl.SpatialCoordinate(self._domain)
        self._dx = ufl.dx(self._domain, degree=4 * degree)
        beta, omega = self.parameters
        self._parts = energy_densities(self.u, self.V, beta, omega, self._x)
        self.observed = (*self._parts, "mass", "square_radius")
        self.observed_element = basix.ufl.element("DG", self._cell, 0, shape=(len(self.observed),))

    @cached_property
    def observables(self) -> Any:
        """For each cell, the integrals named in `observed`."""
        density = inner(self.u, self.u)
        densities = [*self._parts.values(), density, inner(self._x, self._x) * density]
        selector = ufl.TestFunction(ufl.FunctionSpace(self._domain, self.observed_element))
        return compiler.compile_form(inner(ufl.as_vector(densities), selector) * self._dx)

    @cached_property
    def derivative(self) -> Any:
        """E′(u), equation (3)."""
        return compiler.compile_form(ufl.derivative(sum(self._parts.values()) * self._dx, self.u))

    @cached_property
    def metric(self) -> Any:
        """a_u, with V raised by `lift` to keep it coercive."""
        v, w = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        density = metric_density(self.u, v, w, self.V + self.lift, self.parameters[0])
        return compiler.compile_form(density * self._dx)

    @cached_property
    def mass(self) -> Any:
        """(u, ·)."""
        return compiler.compile_form(inner(self.u, ufl.TestFunction(self._space)) * self._dx)


@cache
def forms(dim: int, degree: int, components: int) -> Forms:
    return Forms(dim, degree, components)
