"""The energy on one mesh, by the compiled kernels."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..geometry.reference import lagrange
from ..quadrature.projection import ProjectedPotential
from ..runtime import parallel
from ..runtime.errors import SolverError
from .kernels.bridge import Struct
from .space import Space


@dataclass
class Iterate:
    """A function of unit mass, with all that one pass over the cells tells of it."""

    u: np.ndarray
    kinetic: float
    potential: float
    interaction: float
    rotation: float
    residual: np.ndarray  # r = E′(u) − λ(u, ·)
    mass: np.ndarray  # (u, ·)
    cell_mass: np.ndarray

    @property
    def quadratic(self) -> float:
        return self.kinetic + self.potential + self.rotation

    @property
    def energy(self) -> float:
        return self.quadratic + self.interaction

    @property
    def eigenvalue(self) -> float:
        """λ, equation (5): twice the chemical potential."""
        return 2 * self.quadratic + 4 * self.interaction

    @property
    def scale(self) -> float:
        """What the tolerance is relative to."""
        return max(abs(self.energy), self.kinetic)

    @property
    def internal(self) -> float:
        """The size of the energy's variations, whatever constant is added to V."""
        return self.kinetic + self.interaction

    @property
    def round_off(self) -> float:
        return 2e-14 * (self.internal + abs(self.potential) + abs(self.rotation))


class Energy:
    """E restricted to a space. Its methods are collective, except those that work cell by cell."""

    def __init__(
        self, space: Space, potential: ProjectedPotential, beta: float, omega: float
    ) -> None:
        self.space, self.potential = space, potential
        self.beta, self.omega = float(beta), float(omega)
        self.cells = Struct(
            space.kernels.tables,
            space.corners,
            space.dofs,
            potential.values,
            space.cell_count,
            self.beta,
            self.omega,
        )

    def apply(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For any u: its mass followed by E's parts, E′(u), (u, ·), and the mass in each cell."""
        space = self.space
        parts, derivative, mass = np.empty(5), space.zeros(), space.zeros()
        cell_mass = np.empty(space.cell_count)
        space.kernels.call("evaluate", self.cells, u, parts, derivative, mass, cell_mass)
        for vector in (derivative, mass):
            space.add_up(vector)[space.boundary] = 0
        return parallel.summed(space.comm, parts), derivative, mass, cell_mass

    def at(self, u: np.ndarray) -> Iterate:
        """The iterate u/‖u‖."""
        sums, residual, mass, cell_mass = self.apply(u)
        norm, *parts = sums.tolist()
        if not (norm > 0 and np.isfinite([norm, *parts]).all()):
            raise SolverError("the energy is not finite: the problem's numbers overflow")
        if abs(norm - 1) > 1e-13:
            return self.at(u / math.sqrt(norm))
        kinetic, potential, interaction, rotation = (part / norm for part in parts)
        iterate = Iterate(
            u, kinetic, potential, interaction / norm, rotation, residual, mass, cell_mass
        )
        iterate.residual -= iterate.eigenvalue * mass
        return iterate

    def expansion(self, u: np.ndarray, direction: np.ndarray) -> list[np.ndarray]:
        """Coefficients of 1, t, t², … in the changes of the mass and of E's quadratic and quartic
        parts from u to u + t·direction."""
        terms = np.empty(8)
        self.space.kernels.call("line", self.cells, u, direction, terms)
        mass, quadratic, quartic = np.split(parallel.summed(self.space.comm, terms), [2, 4])
        return [np.append(0.0, part) for part in (mass, quadratic, self.beta / 2 * quartic)]

    def metric_matrices(self, u: np.ndarray, lift: np.ndarray, start: int, end: int) -> np.ndarray:
        """The matrices of a_u on cells `start` to `end`, with V raised by `lift` in each."""
        size = self.space.element.size
        matrices = np.empty((end - start, size, size))
        self.space.kernels.call("metric", self.cells, u, lift, start, end, matrices)
        return matrices

    def repulsion(self, u: np.ndarray) -> np.ndarray:
        """β|u|² in each cell, at the nodes that hold V."""
        space = self.space
        table = space.element.at(lagrange(space.dim, 2 * space.degree).nodes).T
        return self.beta * reduce(np.add, ((part[space.dofs] @ table) ** 2 for part in u.T))

    def metric_norm(self, iterate: Iterate, lift: np.ndarray) -> float:
        """a_u(u, u), with V raised by `lift`."""
        raised = parallel.total(self.space.comm, lift @ iterate.cell_mass)
        return iterate.eigenvalue - 2 * iterate.rotation + 2 * raised
