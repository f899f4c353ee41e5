"""The energy and a_z as UFL forms that FFCx compiles: the slow path that the kernels must match.

The fields are projections onto P_2p in each cell. A curved cell's map is a coefficient too.
"""

from functools import cached_property, lru_cache
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl import dot

from ..geometry.reference import lagrange
from ..model.functional import Functional
from ..runtime import compat, compiler
from .space import Space


class Forms:
    """Compiled on first use, once for all meshes, fields and values of the problem's numbers."""

    def __init__(self, functional: Functional, degree: int, map_degree: int) -> None:
        gas, dim = functional.gas, len(functional.gas.coordinates)
        self._functional, self._domain = functional, compat.ufl_domain(dim)
        space = ufl.FunctionSpace(self._domain, lagrange(dim, degree).ufl(functional.components))
        self._u, self._v, self._w = (
            kind(space) for kind in (ufl.Coefficient, ufl.TrialFunction, ufl.TestFunction)
        )
        self._fields = self._in_cells(2 * degree, len(gas.fields))
        self._shift = self._in_cells(0, functional.species)
        self._map = self._in_cells(map_degree, dim)
        self._numbers = ufl.Constant(self._domain, shape=(len(gas.numbers),))
        x = self._map if map_degree else ufl.SpatialCoordinate(self._domain)
        self._jacobian = ufl.grad(x) if map_degree else ufl.Identity(dim)
        values, gradients = self._jet(self._u)
        pairs = [
            *zip(gas.coordinates, x, strict=True),
            *zip(gas.values, values, strict=True),
            *zip(functional.slopes, [g[a] for g in gradients for a in range(dim)], strict=True),
            *zip(gas.fields, self._fields, strict=True),
            *zip(gas.numbers, self._numbers, strict=True),
        ]
        self._meanings = {symbol.ufl_operands[0]: meaning for symbol, meaning in pairs}
        self._dx = ufl.dx(self._domain, degree=4 * degree)

    @cached_property
    def derivative(self) -> Any:
        """E′(u), equation (3)."""
        energy = self._integral(self._functional.density)
        return compiler.compile_form(ufl.derivative(energy, self._u, self._w))

    @cached_property
    def metric(self) -> Any:
        """a_u, equation (6), with V raised by the shift."""
        functional, density = self._functional, 0
        (v, grad_v), (w, grad_w) = self._jet(self._v), self._jet(self._w)
        for c in range(functional.components):
            j = c * functional.species // functional.components
            D = ufl.as_matrix(functional.inverse_mass.tensors[j])
            density += dot(grad_v[c], D * grad_w[c])
            density += 2 * (functional.metric_weights[j] + self._shift[j]) * v[c] * w[c]
        return compiler.compile_form(self._integral(density))

    @cached_property
    def mass(self) -> Any:
        """(u, ·)."""
        return compiler.compile_form(self._integral(ufl.inner(self._u, self._w)))

    def bound(
        self,
        form: Any,
        space: Space,
        u: dolfinx.fem.Function,
        fields: np.ndarray,
        shift: np.ndarray,
    ) -> Any:
        """One of the forms on a mesh. `fields` has the shape (cell, field, node)."""
        mesh, coefficients = space.mesh.straight, {self._u: u}
        for symbol, nodal in [
            (self._fields, fields.transpose(0, 2, 1)),
            (self._shift, shift[:, None]),
            (self._map, space.mesh.maps),
        ][: 3 if space.mesh.map_degree else 2]:
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, symbol.ufl_element()))
            function.x.array.reshape(-1, nodal.shape[2])[function.function_space.dofmap.list] = (
                nodal
            )
            coefficients[symbol] = function
        numbers = dolfinx.fem.Constant(mesh, np.array([*self._functional.gas.numbers.values()]))
        spaces = [space.function_space] * len(form.ufl_form.arguments())
        return compat.bind_form(form, spaces, mesh, coefficients, {self._numbers: numbers})

    def _in_cells(self, degree: int, count: int) -> Any:
        cell = compat.CELL_NAMES[len(self._functional.gas.coordinates)]
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element("P", cell, degree, variant, discontinuous=True, shape=(count,))
        return ufl.Coefficient(ufl.FunctionSpace(self._domain, element))

    def _jet(self, u: Any) -> tuple[list[Any], list[Any]]:
        values = list(u) if u.ufl_shape else [u]
        return values, [dot(ufl.grad(value), ufl.inv(self._jacobian)) for value in values]

    def _integral(self, density: Any) -> ufl.Form:
        weight = self._functional.gas.measure * abs(ufl.det(self._jacobian))
        return ufl.replace(density * weight, self._meanings) * self._dx


forms = lru_cache(maxsize=4)(Forms)
