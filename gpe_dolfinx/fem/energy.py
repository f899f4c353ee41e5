"""The energy on one mesh, by the kernels that are compiled from its UFL statement."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..geometry.reference import interpolation, lagrange
from ..model.functional import Functional
from ..quadrature.projection import ProjectedPotential
from ..runtime import parallel
from ..runtime.errors import SolverError
from .iterate import ROUND_OFF, Iterate
from .kernels.bridge import Struct, aligned
from .kernels.build import Accuracy, kernels
from .kernels.tables import field_at_points, rule, tables, whole_cell_sampling
from .space import Space

QUICK_DEGREE = 4  # from which cells are resolved well enough for the short cuts
_SMOOTH = 1e-2  # a field's misfit in a cell, beside its variation there
_NEGLIGIBLE = 1e-5  # the same, beside the cell's kinetic energy
_LEAST_KINETIC = 1e-3  # of a wave as long as the domain: a uniform ideal gas has no other scale
_SINGLE_RANGE = 1e15  # products of numbers within it stay clear of single precision's ends


class Pass(NamedTuple):
    """What one pass over the cells tells of any u."""

    parts: dict[str, float]
    norms: np.ndarray  # these three: for each species
    work: np.ndarray  # E′(u)[u]
    metric_norms: np.ndarray
    derivative: np.ndarray
    mass: np.ndarray
    cell_mass: np.ndarray


def _largest(v: np.ndarray) -> float:
    """A unit for v's entries."""
    return max(float(v.max(initial=1e-300)), -float(v.min(initial=0)))


class Energy:
    """E restricted to a space. Its methods are collective, except those that work cell by cell.

    Args:
        fields: The projections of the functional's fields, which begin with each species' V.
        linear: Leave out the local densities.
        quick: Integrate by the short rule.

    Attributes:
        lowest: For each cell and species, a floor such that a_u is coercive with V less that.
        field_values: Of shape (cell, field, node of P_2p).
        lean_fields: The same at the nodes of `field_degree`, which is 2 if they are all quadratics,
            as in most traps.
        has_poles: Whether V plunges far below its projection in one of this rank's cells.
        is_lost_in_single: Whether a residual has been too small for single precision's indicators.
    """

    is_lost_in_single = False

    def __init__(
        self,
        space: Space,
        functional: Functional,
        fields: Sequence[ProjectedPotential],
        linear: bool = False,
        quick: bool = False,
    ) -> None:
        self.space, self.functional, self.fields = space, functional, fields
        self.constraints = functional.constraints
        self.potentials = fields[: functional.species]
        floors = [self._lowest(V) for V in self.potentials]
        self.lowest = np.column_stack(floors)
        self.has_poles = any(
            (f > V.lowest).any() for f, V in zip(floors, self.potentials, strict=True)
        )
        values = [field.values[:, None] for field in fields]
        self.field_values = np.concatenate(values, axis=1) if values[1:] else values[0]
        self.lean_fields, self.field_degree = self.field_values, 2 * space.degree
        if space.degree > 1 and all(field.degree <= 2 for field in fields):
            self.lean_fields, self.field_degree = self.fields_at(2), 2
        self._numbers = functional.gas.numbers | {functional.switch: float(not linear)}
        self._prepare(Accuracy(short=quick))

    @cached_property
    def rough(self) -> np.ndarray:
        """Flags on the cells in which a field is far from a polynomial."""
        space, rough = self.space, np.zeros(self.space.cell_count, dtype=bool)
        for field in (field for field in self.fields if field.roughness.any() or field.error.any()):
            misfit = np.sqrt(field.roughness) + field.error
            is_felt = misfit * space.volumes ** (2 / space.dim) > _NEGLIGIBLE
            rough |= is_felt & (misfit > _SMOOTH * np.ptp(field.values, axis=1))
        return rough

    @cached_property
    def fits_single(self) -> bool:
        """Whether single precision has the range for this energy's numbers. In 1D it gains
        nothing."""
        space = self.space
        if space.dim == 1 or self.functional.inexact:
            return False
        sizes = [
            *(np.abs([*self._numbers.values()]), 1 / self.functional.diffusion),
            *(self.lean_fields, -self.lowest, space.volumes, 1 / space.volumes),
        ]
        largest = max(size.max(initial=0) for size in sizes)
        return not parallel.anywhere(space.comm, not largest < _SINGLE_RANGE)

    @cached_property
    def _for_metric(self) -> "Energy":
        return self._with(Accuracy(short=True, single=self.fits_single))

    def for_metric(self) -> "Energy":
        """With the short rule and in single precision, as far as these pay and are safe."""
        pays = self.space.dim == 3 and self.space.degree >= QUICK_DEGREE
        is_safe = pays and not parallel.anywhere(self.space.comm, self.rough)
        return self._for_metric if is_safe else self

    @cached_property
    def draft(self) -> "Energy | None":
        """In single precision, where the flow's steps are dear or many."""
        functional, space = self.functional, self.space
        pays = space.degree >= QUICK_DEGREE and (space.dim == 3 or not functional.is_convex)
        pays = pays and functional.is_local
        return self._with(Accuracy(single=True)) if pays and self.fits_single else None

    @property
    def is_draft(self) -> bool:
        return self._accuracy.single

    def _with(self, accuracy: Accuracy) -> "Energy":
        energy = copy.copy(self)
        energy._prepare(accuracy)
        return energy

    def model(self, accuracy: Accuracy) -> Struct:
        """`Model` in simplex.h."""
        dim, degree, dtype = self.space.dim, self.space.degree, accuracy.dtype
        numbers = [*self._numbers.values()], self.functional.diffusion
        reference = tables(dim, degree, accuracy.exactness(degree), dtype)
        return Struct(reference, *(np.array(values, dtype) for values in numbers))

    def _lowest(self, potential: ProjectedPotential) -> np.ndarray:
        """V's least sample will do, and so will V_h's, which is finite at a pole."""
        if not potential.roughness.any():
            return potential.lowest
        table = field_at_points(self.space.dim, self.space.degree, 4 * self.space.degree)
        lowest, cells = potential.lowest.copy(), np.s_[:]
        for points in (table[:: 1 + len(table) // 12], table):  # a few rule out most cells
            projected = points @ potential.values[cells].T
            poles = lowest[cells] < 2 * (floor := projected.min(axis=0)) - projected.max(axis=0)
            cells = np.arange(len(lowest))[cells][poles]
        lowest[cells] = floor[poles]
        return lowest

    def _prepare(self, accuracy: Accuracy) -> None:
        """Load the kernels, and fill their `Cells`."""
        space, exactness, dtype = self.space, accuracy.exactness(self.space.degree), accuracy.dtype
        self._accuracy, self.kernels = (
            accuracy,
            kernels(space, self.functional, "cells.c", accuracy),
        )
        dim, lanes = space.dim, self.kernels.call("lane_count")
        self._at_points = (len(rule(dim, exactness)[1]), lanes)  # the shape of a batch's values
        bent = np.pad(space.mesh.curved, (0, -space.cell_count % lanes)).reshape(-1, lanes)
        bent = bent.any(axis=1) if space.mesh.bend_degree else bent[:, 0]
        self._cells = Struct(
            self.model(accuracy),
            space.corners,
            space.dofs,
            space.cell_count,
            aligned(dtype, len(bent), len(self.fields), *self._at_points),
            aligned(dtype, int(bent.sum()), dim + dim**2 + 1, *self._at_points),
            np.where(bent, np.cumsum(bent) - 1, -1).astype(np.int32),
        )
        fields = (self._sampling(self.field_degree), self.lean_fields, self.lean_fields.shape[2])
        self.kernels.call("prepare", self._cells, *fields, space.mesh.maps)

    def _sampling(self, field_degree: int) -> np.ndarray:
        space, accuracy = self.space, self._accuracy
        rule_and_map = (accuracy.exactness(space.degree), space.mesh.bend_degree)
        return whole_cell_sampling(
            space.dim, space.degree, *rule_and_map, field_degree, accuracy.dtype
        )

    def fields_at(self, degree: int) -> np.ndarray:
        """Of shape (cell, field, node of P_degree)."""
        matrix, fields = interpolation(self.space.dim, self.field_degree, degree), self.lean_fields
        return (fields.reshape(-1, len(matrix)) @ matrix).reshape(
            *fields.shape[:2], matrix.shape[1]
        )

    def by_column(self, of_species: np.ndarray) -> np.ndarray:
        """A factor for arrays of nodal values."""
        if len(of_species) == 1:  # NumPy is slow to broadcast short rows
            return of_species[0]
        return np.repeat(of_species, self.space.components // len(of_species))

    def dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A functional applied to a function, for each species."""
        if (species := self.functional.species) == 1:
            return np.array([self.space.dot(a, b)])
        return self.space.column_dots(a, b).reshape(species, -1).sum(axis=1)

    def along(self, iterate: Iterate, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Factors on u's columns that change the constraints as much as the products a·b say."""
        return self.by_column(self.constraints.along(iterate.norms, self.dots(a, b)))

    def tangent(self, iterate: Iterate, v: np.ndarray) -> np.ndarray:
        """The part of v that keeps the constraints to first order."""
        return v - self.along(iterate, iterate.mass, v) * iterate.u

    def hessian(self, u: np.ndarray, eigenvalues: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The functional E″(u)[v, ·] − λ(v, ·). hessian.py assembles the same."""
        image, levels = self.space.zeros(), np.array(eigenvalues, self._accuracy.dtype)
        if self.is_draft:  # which has a short range
            v = v * (1 / (size := _largest(v)))
        self.kernels.call("apply_hessian", self._cells, u, v, levels, image)
        if self.is_draft:
            image *= size
        self.space.add_up(image)[self.space.boundary] = 0
        return image

    def apply(self, u: np.ndarray) -> Pass:
        return self.apply_frozen(u)

    def apply_frozen(self, u: np.ndarray) -> Pass:
        """With the fields as they are, even if they depend on the state."""
        space, names = self.space, self.functional.parts
        totals = np.empty(len(names) + 3 * self.functional.species)
        derivative, mass = space.zeros(), space.zeros()
        cell_mass = np.empty((space.cell_count, self.functional.species))
        self.kernels.call("evaluate", self._cells, u, totals, derivative, mass, cell_mass)
        for vector in (derivative, mass):
            space.add_up(vector)[space.boundary] = 0
        totals = parallel.summed(space.comm, totals)
        norms, work, metric_norms = totals[len(names) :].reshape(-1, 3).T
        parts = dict(zip(names, totals.tolist(), strict=False))
        return Pass(parts, norms, work, metric_norms, derivative, mass, cell_mass)

    # The next seven are for a term that is an operator, as in solver/long_range.py.

    def take_state(self, u: np.ndarray) -> None:
        """Renew the fields that depend on the state."""

    def squeezed_fields(self, iterate: Iterate, factor: float, at_worst: bool) -> float:
        """What these add to the energy if the gas is squeezed; `at_worst`, into any shape."""
        return 0.0

    def felt_change(self, u: np.ndarray, v: np.ndarray) -> np.ndarray | float:
        """Their share of the Hessian on v, as a function at the cells' nodes."""
        return 0.0

    def add_own_errors(self, estimate: Any, iterate: Iterate) -> None:
        """Those of these fields."""

    def close(self) -> None:
        """Free their solvers."""

    def set_field(
        self, field: int, values: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> None:
        self.field_values[cells, field] = values
        self.lean_fields, self.field_degree = self.field_values, 2 * self.space.degree
        fields = (self._sampling(self.field_degree), self.lean_fields, self.lean_fields.shape[2])
        self.kernels.call("set_field", self._cells, *fields, field)

    def weighted_mass(self, weight: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(weight·u, ·), for a weight at the nodes that hold the fields."""
        image, sampling = self.space.zeros(), self._sampling(2 * self.space.degree)
        self.kernels.call("weigh_values", self._cells, sampling, weight, u, image)
        self.space.add_up(image)[self.space.boundary] = 0
        return image

    def norms(self, u: np.ndarray) -> np.ndarray:
        """For each species, ∫|u|²."""
        return self._integrals("norms", u)

    def moments(self, u: np.ndarray) -> np.ndarray:
        """For each species, ∫|u|² and ∫r²|u|²."""
        return np.column_stack([self.norms(u), self._integrals("spreads", u)])

    def _integrals(self, kernel: str, u: np.ndarray) -> np.ndarray:
        totals = np.empty(self.functional.species)
        self.kernels.call(kernel, self._cells, u, totals)
        return parallel.summed(self.space.comm, totals)

    def load(self, source: np.ndarray) -> np.ndarray:
        """(source, ·), for a source that is constant in each cell and real component."""
        space = self.space
        shares = np.empty((space.cell_count, space.element.size))
        self.kernels.call("integrate_basis", self._cells, shares)
        load = space.sum_at(space.dofs, shares[:, :, None] * source[:, None])
        load[space.boundary] = 0
        return load

    def at(self, u: np.ndarray) -> Iterate:
        """The iterate that is u, scaled to meet the constraints."""
        if (iterate := self.if_finite_at(u)) is None:
            cause = "the energy is not finite: the problem's numbers overflow"
            raise parallel.shared(SolverError(cause))
        return iterate

    def if_finite_at(self, u: np.ndarray) -> Iterate | None:
        found, constraints = self.apply(u), self.constraints
        if not (np.isfinite(found.norms).all() and (constraints.groups @ found.norms > 0).all()):
            return None
        if not (self.is_draft or constraints.are_met(found.norms)):
            factors = constraints.factors(found.norms)
            is_met = constraints.are_met(factors**2 * found.norms)
            return self.if_finite_at(u * self.by_column(factors)) if is_met else None
        eigenvalues = constraints.eigenvalues(found.norms, found.work)
        energy = sum(found.parts.values()) - constraints.excess(found.norms, eigenvalues)
        if not np.isfinite(energy):
            return None
        residual = found.derivative
        residual -= self.by_column(eigenvalues) * found.mass
        kinetic = abs(sum(found.parts[name] for name in self.functional.inverse_mass.parts))
        longest_wave = (
            self.functional.diffusion.min() / np.ptp(self.functional.bounds, 1).max() ** 2
        )
        return Iterate(
            u,
            float(energy),
            found.parts,
            found.norms,
            eigenvalues,
            found.metric_norms,
            residual,
            found.mass,
            found.cell_mass,
            max(kinetic, _LEAST_KINETIC * longest_wave * float(found.norms.sum())),
            float(np.finfo(np.float32).eps) if self.is_draft else ROUND_OFF,
        )

    def level_slopes(self, iterate: Iterate) -> list[np.ndarray]:
        """For each of the constraints' groups, the functional by which a tangent changes μ."""
        if self.functional.is_linear:
            return []
        if iterate.level_slopes is None:
            scalings = (
                self.by_column(g / (2 * g @ iterate.norms)) for g in self.constraints.groups
            )
            u, eigenvalues = iterate.u, iterate.eigenvalues
            iterate.level_slopes = [self.hessian(u, eigenvalues, c * u) for c in scalings]
        return iterate.level_slopes

    def curvature(self, iterate: Iterate) -> np.ndarray:
        """E's second derivatives by factors on the groups' norms."""
        groups = self.constraints.groups
        rows = [groups @ self.dots(slope, iterate.u) for slope in self.level_slopes(iterate)]
        return np.multiply(rows or 0 * groups @ groups.T, (groups @ iterate.norms)[:, None] / 2)

    def metric_matrices(
        self, u: np.ndarray, shift: np.ndarray, species: int, start: int, end: int
    ) -> np.ndarray:
        """The matrices of a_u on cells `start` to `end`, with V raised by `shift` in each."""
        size = self.space.element.size
        matrices = np.empty((end - start, size, size))
        self.kernels.call("metric", self._cells, u, shift, species, start, end, matrices)
        return matrices

    def unassembled_metric(
        self, u: np.ndarray, shift: np.ndarray, species: int
    ) -> tuple[Callable[[np.ndarray, np.ndarray], object], np.ndarray, np.ndarray]:
        """This rank's cells' share of a_u: a function that adds a_u(v, ·) to its second argument,
        the diagonal, and the cells' matrices for P1."""
        space, batches = self.space, -(-self.space.cell_count // self._at_points[1])
        weights = aligned(self._accuracy.dtype, batches, *self._at_points)
        diagonal, linear = np.zeros(len(u)), np.empty((space.cell_count, *[space.dim + 1] * 2))
        self.kernels.call("weigh_metric", self._cells, u, shift, species, weights, diagonal, linear)

        def apply(v: np.ndarray, image: np.ndarray) -> None:
            self.kernels.call("apply_metric", self._cells, species, weights, v, _largest(v), image)

        return apply, diagonal, linear

    def metric_norms(self, iterate: Iterate, shift: np.ndarray) -> np.ndarray:
        """a_u(u, u) for each species, with V raised by `shift`."""
        raised = parallel.summed(self.space.comm, np.einsum("ks,ks->s", shift, iterate.cell_mass))
        return iterate.metric_norms + 2 * raised

    def local_inputs(self, u: np.ndarray, places: np.ndarray, cells: slice) -> np.ndarray:
        """Rows of x, n and the fields, at the same barycentric places in each of some cells."""
        space, species = self.space, self.functional.species
        squares = (u.T[:, space.dofs[cells]] @ space.element.at(places).T) ** 2
        n = squares.reshape(species, space.components // species, *squares.shape[1:]).sum(axis=1)
        basis = lagrange(space.dim, self.field_degree).at(places).T
        fields = self.lean_fields[cells].transpose(1, 0, 2) @ basis
        return np.concatenate([space.positions(places, cells), n, fields])

    def local_response(self, u: np.ndarray, places: np.ndarray) -> np.ndarray:
        """∂F/∂n and 2n·∂²F/∂n² at barycentric places, each of shape (species, cell, place).

        F is the sum of the local densities, and the Hessian has V plus these two as its potential.
        """
        space, species = self.space, self.functional.species
        response = np.empty((2 * species, space.cell_count, len(places)))
        for cells in space.blocks(len(places)):
            inputs = self.local_inputs(u, places, cells)
            response[:, cells] = self.functional.local_response(inputs)
        return response.reshape(2, species, *response.shape[1:])
