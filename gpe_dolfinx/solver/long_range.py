"""The energy of a gas with long-range forces: a term that is an operator.

The kernels see each force as a potential, which is renewed whenever they are given another state.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..adapt.batched import source_errors
from ..adapt.estimate import Estimate, calibration
from ..fem.energy import Energy, Pass
from ..fem.evaluation import centre_of
from ..fem.iterate import Iterate
from ..fem.poisson import Poisson, product_at_nodes
from ..fem.space import Space
from ..geometry.reference import lagrange
from ..geometry.symmetry import Symmetry
from ..model.forces import FELT, Force
from ..model.functional import Functional
from ..quadrature.projection import ProjectedPotential
from ..runtime import parallel

_SHARE = 0.1  # of the error that a level may reach, for a shell; its cube for the solves


class LongRangeEnergy(Energy):
    """Args:
    error: The least that this level is likely to reach.
    u: A function like the state, which shows how strong the fields are.
    """

    def __init__(
        self,
        space: Space,
        functional: Functional,
        fields: Sequence[ProjectedPotential],
        error: float,
        u: np.ndarray,
    ) -> None:
        super().__init__(space, functional, fields)
        (norm, spread), atoms = (
            self.moments(u)[0],
            self.constraints.retracted(self.norms(u)).sum(),
        )
        off_planes = [axis not in space.symmetry.planes for axis in range(space.dim)]
        variance = spread / norm - np.sum(centre_of(space, u)[off_planes] ** 2)
        width = np.sqrt(max(variance, 1e-6 * spread / norm) / 3)
        size = atoms**2 * sum(abs(force.of_a_gaussian(width)) for force in functional.forces)
        self.accuracy, self._shell_error = _SHARE**3 * error, _SHARE * min(error / size, _SHARE**2)
        listed = list(functional.gas.fields.values())
        self._slots = [
            next(k for k, f in enumerate(listed) if f is force.field) for force in functional.forces
        ]
        self.solvers = [
            self.poisson(force, space.symmetry.unconstrained) for force in functional.forces
        ]
        self._beyond: list[
            float
        ] = []  # each force's potential from outside its shells, for one atom
        self._state: np.ndarray | None = None
        self._solutions: list[Any] = [(None, 0.0)] * len(self.solvers)

    def poisson(self, force: Force, symmetry: Symmetry) -> Poisson:
        """A new solver, for densities of this symmetry."""
        return Poisson(force, self.space, symmetry, self._shell_error)

    def close(self) -> None:
        for solver in self.solvers:
            solver.close()

    def take_state(self, u: np.ndarray) -> None:
        if u is self._state:
            return
        self._state, n, atoms = u, product_at_nodes(self.space, u, u), self.norms(u)[0]
        for k, (solver, slot) in enumerate(zip(self.solvers, self._slots, strict=True)):
            w, energy = solver.solve(n, self._solutions[k][0], self.accuracy)
            if len(self._beyond) == k:
                self._beyond.append(solver.beyond(w) / atoms)
            self._solutions[k] = w, energy + self._beyond[k] * atoms**2 / 2
            self.set_field(slot, solver.potential(w) + self._beyond[k] * atoms)

    def apply(self, u: np.ndarray) -> Pass:
        self.take_state(u)
        found = self.apply_frozen(u)
        found.parts.pop(FELT)  # which counts each pair of atoms twice
        for solver, (_, energy) in zip(self.solvers, self._solutions, strict=True):
            found.parts[solver.force.name] += energy
        return found

    def hessian(self, u: np.ndarray, eigenvalues: np.ndarray, v: np.ndarray) -> np.ndarray:
        self.take_state(u)
        return super().hessian(u, eigenvalues, v) + 2 * self.weighted_mass(self._change(u, v), u)

    def felt_change(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        at_nodes = lagrange(self.space.dim, 2 * self.space.degree).at(self.space.element.nodes)
        return 2 * (self._change(u, v) @ at_nodes.T)[:, :, None] * self.space.cell_values(u)

    def _change(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Of the potentials, as u moves along v."""
        n = 2 * product_at_nodes(self.space, u, v)
        return np.sum([solver.potential(solver.solve(n)[0]) for solver in self.solvers], axis=0)

    def for_metric(self) -> Energy:
        return self

    def squeezed_fields(self, iterate: Iterate, factor: float, at_worst: bool) -> float:
        self.take_state(iterate.u)
        change = 0.0
        for solver, (_, energy) in zip(self.solvers, self._solutions, strict=True):
            force, squeezed = solver.force, energy
            if at_worst and force.contact:
                squeezed = (
                    force.softest_contact / force.contact * (iterate.parts[force.name] - energy)
                )
            change += squeezed * factor**force.decay - energy
        return change

    def add_own_errors(self, estimate: Estimate, iterate: Iterate) -> None:
        """The fields' local steps, of which those in a shell count for the wall's cell beneath; and
        the error of what lies beyond the last shell."""
        self.take_state(iterate.u)
        n, comm = product_at_nodes(self.space, iterate.u, iterate.u), self.space.comm
        for solver, (w, _), beyond in zip(self.solvers, self._solutions, self._beyond, strict=True):
            solver.take_density(n)
            shift = np.zeros((solver.space.cell_count, 1))
            decays = source_errors(solver.energy, w, np.zeros(1), None, shift)
            errors = abs(solver.force.strength) * calibration(solver.space) * np.nan_to_num(decays)
            estimate.indicators += np.bincount(solver.parents, errors, self.space.cell_count)
            estimate.field += parallel.total(comm, errors)
            estimate.field += solver.far_misfit * abs(beyond) * iterate.norms.sum() ** 2 / 2
