"""The part of H that long-range forces add: a mode feels the field of its own change of density."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..adapt.batched import source_errors
from ..adapt.estimate import calibration
from ..fem.poisson import Poisson, product_at_nodes
from ..geometry.reference import lagrange
from ..runtime import parallel
from .sectors import Background, Sector


class Fields:
    """For one sector. Its methods take a real z, with ghosts, and are collective.

    Args:
        precision: Of a field's energy, as a share.
        stack: Takes over what must be closed.
    """

    def __init__(
        self, background: Background, sector: Sector, precision: float, stack: ExitStack
    ) -> None:
        self._precision = precision
        self._space, self._u = space, u = background.energy.space, background.iterate.u
        self._energy = background.linear(space.with_symmetry(space.symmetry.unconstrained))
        self._to_change = sector.to_amplitudes[:: sector.width // u.shape[1]].real
        odd = tuple(sorted(set(sector.label.odd) ^ set(space.symmetry.odd)))
        symmetry = replace(space.symmetry, odd=odd, winding=sector.label.azimuthal)
        self._solvers = []
        for force in background.energy.functional.forces:
            self._solvers.append(solver := Poisson(force, space, symmetry, precision))
            stack.enter_context(parallel.closing(space.comm, solver.close))

    def image(self, z: np.ndarray, columns: slice) -> np.ndarray:
        """As a functional, if z is only these columns."""
        if not (change := self._to_change[:, columns]).any():
            return 0 * z
        felt: Any = sum(
            solver.potential(self._field(solver, z @ change.T)) for solver in self._solvers
        )
        return 2 * self._energy.weighted_mass(felt, self._u) @ change

    def at_nodes(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The image as values at the cells' nodes, and each cell's error in the fields' energy."""
        space, felt, errors = self._space, 0.0, np.zeros(self._space.cell_count)
        to_nodes = lagrange(space.dim, 2 * space.degree).at(space.element.nodes).T
        for solver in self._solvers:
            w = self._field(solver, z @ self._to_change.T)
            felt = felt + solver.potential(w) @ to_nodes
            shift = np.zeros((solver.space.cell_count, 1))
            decays = np.nan_to_num(source_errors(solver.energy, w, np.zeros(1), None, shift))
            decays *= abs(solver.force.strength) * calibration(solver.space)
            errors += np.bincount(solver.parents, decays, space.cell_count)
        return 2 * (np.atleast_3d(felt) * space.cell_values(self._u)) @ self._to_change, errors

    def _field(self, solver: Poisson, change: np.ndarray) -> np.ndarray:
        """H's entries are of first order in the field's error, and its energy is of second."""
        n = 2 * product_at_nodes(self._space, self._u, change)
        w, energy = solver.solve(n)
        return solver.solve(n, w, self._precision**2 * abs(energy))[0]
