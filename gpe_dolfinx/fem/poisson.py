"""The field of a long-range force, from a Poisson problem on the gas's mesh and its shells."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..geometry.domains import FreeSpace
from ..geometry.reference import lagrange
from ..geometry.symmetry import Symmetry
from ..model import terms
from ..model.constraints import free_norm
from ..model.forces import Force
from ..model.functional import Functional
from ..model.symmetries import on_mesh
from ..quadrature.projection import project
from .energy import Energy
from .riesz import RieszSolver
from .shells import shell_scales, with_shells
from .space import Space

_REDUCTION = 0.02  # of the residual in one solve; the error in the energy is its square


@lru_cache(maxsize=16)
def _functional(force: Force, symmetry: Symmetry, has_source: bool) -> Functional:
    """½|∇w|² − n Lw, as the energy of a linear gas w, so that the same kernels serve."""
    stated = [("kinetic", terms.kinetic([1.0])), ("potential", terms.external([force.field]))]
    stated += [("source", force.source)] * has_source
    return Functional(stated, symmetry, 1, False, free_norm(1, 0.0), FreeSpace(3))


class Poisson:
    """Its methods are collective, and it must be closed. A density or a potential is given by its
    values at the nodes of P_2p in each of the gas's cells.

    Args:
        symmetry: The density's.
        error: What the shells may cost of the field's energy, as a share.

    Attributes:
        parents: For each cell, the gas's cell that it is, or that it lies beyond.
        far_misfit: The relative error of `beyond`.
    """

    def __init__(self, force: Force, gas: Space, symmetry: Symmetry, error: float) -> None:
        self.force, self._gas, symmetry = force, gas, force.symmetry_of_field(symmetry)
        scales, self.far_misfit = shell_scales(gas, force.decay, error)
        frame = replace(gas.mesh.frame, symmetry=symmetry)
        mesh, self.parents, is_inside = with_shells(gas, scales, frame)
        space = self.space = Space(mesh, gas.degree)
        self._inside = np.flatnonzero(is_inside)[np.argsort(self.parents[is_inside])]
        zero = project(on_mesh(force.field, symmetry), space, lambda: 0.0)
        self.energy = Energy(space, _functional(force, symmetry, True), [zero, zero])
        self._laplacian = Energy(space, _functional(force, symmetry, False), [zero], quick=True)
        self._riesz = RieszSolver(space)
        self._riesz.assemble(self._laplacian, space.zeros(), np.zeros((space.cell_count, 1)))

    def close(self) -> None:
        self._riesz.close()

    def take_density(self, n: np.ndarray) -> None:
        self.energy.set_field(1, n, self._inside)

    def solve(
        self, n: np.ndarray, w: np.ndarray | None = None, accuracy: float = np.inf
    ) -> tuple[np.ndarray, float]:
        """The field and its energy. From the guess w, it goes on until that is this accurate."""
        self.take_density(n)
        w = self.space.zeros() if w is None else w
        while True:
            found = self.energy.apply(w)
            correction = self._riesz.solve(-found.derivative, _REDUCTION)
            w, gain = w + correction, -self.space.dot(found.derivative, correction) / 2
            energy = self.force.strength * (gain - sum(found.parts.values()))
            if not _REDUCTION**2 * abs(self.force.strength) * gain > max(
                accuracy, 1e-30 * abs(energy)
            ):
                return w, energy

    def beyond(self, w: np.ndarray) -> float:
        """The potential that is missing because w ends at the last shell. It is all but constant:
        that of the charge which w leaves on the wall there, at the gas's centre."""
        space, symmetry = self.space, self.space.symmetry
        far, multipole = space.nodes_on(*space.walls), space.zeros()
        centre = symmetry.whole(space.bounds).mean(axis=1, keepdims=True)
        multipole[far, 0] = self.force.multipole(
            symmetry.embed(space.node_coordinates()[:, far]) - centre
        )
        return -self.force.strength * space.dot(self._laplacian.apply(multipole).derivative, w)

    def potential(self, w: np.ndarray) -> np.ndarray:
        """strength·Lw."""
        gas, force = self._gas, self.force
        nodal, nodes = w[self.space.dofs[self._inside], 0], lagrange(gas.dim, 2 * gas.degree).nodes
        if force.direction is None:
            return force.strength * nodal @ _table(gas.dim, gas.degree)[0]
        # The polarisation in each cell's reference coordinates.
        direction, corners = force.strength * force.direction[gas.symmetry.axes], gas.corners
        slopes = nodal @ _table(gas.dim, gas.degree)[1:]
        potential = np.einsum(
            "ka,akn->kn", direction @ np.linalg.inv(corners[:, 1:] - corners[:, :1]), slopes
        )
        if (curved := gas.mesh.curved).any():
            derivatives = lagrange(gas.dim, gas.mesh.map_degree).derivatives_at(nodes)
            jacobians = derivatives.transpose(1, 0, 2) @ gas.mesh.maps[curved][:, None]
            potential[curved] = np.einsum(
                "kna,akn->kn", direction @ np.linalg.inv(jacobians), slopes[:, curved]
            )
        return potential


@lru_cache(maxsize=4)
def _table(dim: int, degree: int) -> np.ndarray:
    """The basis and its derivatives at the nodes of P_2p, with the shape (slot, node, place)."""
    return (
        lagrange(dim, degree).tabulate(1, lagrange(dim, 2 * degree).nodes).transpose(0, 2, 1).copy()
    )


def product_at_nodes(space: Space, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Re ū·v, as a density."""
    first = u.T[:, space.dofs] @ _table(space.dim, space.degree)[0]
    second = first if v is u else v.T[:, space.dofs] @ _table(space.dim, space.degree)[0]
    return np.einsum("ckn,ckn->kn", first, second)
