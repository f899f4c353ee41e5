"""The local flow steps of Algorithm 1 to the letter: a submesh and the UFL forms for each patch.

This is the definition that `batched` is tested against. It takes milliseconds for each patch.
"""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..fem.energy import Energy, Iterate
from ..fem.forms import forms
from ..fem.meshes import build_mesh
from ..fem.space import Space, cell_corners, cell_entities
from ..geometry.reference import lagrange, midpoints
from ..runtime import compat, compiler, parallel
from .cell_data import own_cells_and_halo
from .shapes import subdivide


def local_steps(energy: Energy, iterate: Iterate, lift: np.ndarray) -> np.ndarray:
    """ΔE(κ) and its first-order prediction for each cell κ, as two rows. Collective."""
    space = energy.space
    compiled = forms(space.dim, space.degree, space.components)
    compiler.root_first(
        space.comm,
        lambda: (compiled.metric, compiled.derivative, compiled.mass, compiled.observables),
    )
    metric_norm = energy.metric_norm(iterate, lift)
    parts = own_cells_and_halo(energy, iterate.u, lift)
    vertices, corners, values, potential, lifts = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("vertices", "corners", "values", "potential", "lift")
    )
    decays = np.zeros((2, len(vertices)))
    with parallel.together(space.comm):
        # create_submesh is collective, so each rank works on a copy of its cells and their halo.
        for submesh, cells, centre, credited in _patches(vertices, corners, space.cell_count):
            patch = _Patch(energy, cell_corners(submesh), vertices[cells], centre)
            patch.embed(values[cells], potential[cells], lifts[cells])
            decays[:, credited] += patch.step(iterate, metric_norm)[:, None] / len(credited)
    return decays[:, : space.cell_count]


def _patches(
    vertices: np.ndarray, corners: np.ndarray, owned: int
) -> Iterator[tuple[dolfinx.mesh.Mesh, np.ndarray, list[int], np.ndarray]]:
    """Each patch's submesh, its cells, its centre's vertices, and the cells credited with it."""
    if not owned:
        return
    dim = corners.shape[2]
    _, first, numbers = np.unique(vertices, return_index=True, return_inverse=True)
    points, numbers = corners.reshape(-1, dim)[first], numbers.reshape(vertices.shape)
    mesh, source = build_mesh(MPI.COMM_SELF, points, numbers, np.arange(len(vertices)))
    hinges = cell_entities(mesh, min(dim - 1, 1))
    mesh.topology.create_connectivity(min(dim - 1, 1), dim)
    around = mesh.topology.connectivity(min(dim - 1, 1), dim).links
    own = np.flatnonzero(source < owned)
    for centre in own if dim < 3 else np.unique(hinges[own]):
        cells = np.unique(
            np.concatenate([around(h) for h in (hinges[centre] if dim < 3 else [centre])])
        )
        submesh = dolfinx.mesh.create_submesh(mesh, dim, cells.astype(np.int32))[0]
        if dim < 3:
            yield submesh, source[cells], vertices[source[centre]].tolist(), source[[centre]]
        else:
            ends = mesh.topology.connectivity(1, 0).links(centre)
            labels = vertices[source[cells[0]]][np.isin(cell_entities(mesh, 0)[cells[0]], ends)]
            yield submesh, source[cells], labels.tolist(), source[cells]


class _Patch:
    """The red and green refinement of a patch, and the space on it."""

    def __init__(
        self, energy: Energy, corners: np.ndarray, vertices: np.ndarray, centre: list[int]
    ) -> None:
        dim = energy.space.dim
        pieces = [(k, ends) for k, cell in enumerate(vertices) for ends in subdivide(cell, centre)]
        parents, ends = (np.array(column) for column in zip(*pieces, strict=True))
        names = np.sort(vertices[parents[:, None, None], ends]).reshape(-1, 2)
        _, first, cells = np.unique(names, axis=0, return_index=True, return_inverse=True)
        points = corners[parents[:, None, None], ends].mean(axis=2).reshape(-1, dim)[first]
        mesh, order = build_mesh(
            MPI.COMM_SELF, points, cells.reshape(-1, dim + 1), np.arange(len(ends))
        )
        self.parents, self.in_parent = parents[order], [midpoints(ends[k]) for k in order]
        self.space = Space(mesh, energy.space.degree, energy.space.components)
        self.forms = forms(dim, self.space.degree, self.space.components)
        parameters = dolfinx.fem.Constant(mesh, np.array([energy.beta, energy.omega]))
        self.constants = {self.forms.parameters: parameters}
        self.coefficients: dict[Any, Any] = {}

    def embed(self, values: np.ndarray, potential: np.ndarray, lift: np.ndarray) -> None:
        """Take over u, V and the lift from the patch's coarse cells."""
        space, compiled = self.space, self.forms

        def restricted(nodal: np.ndarray, degree: int) -> np.ndarray:
            element = lagrange(space.dim, degree)
            tables = [element.at(element.nodes @ corners) for corners in self.in_parent]
            return np.array([t @ nodal[k] for t, k in zip(tables, self.parents, strict=True)])

        u = space.zeros()
        u[space.dofs] = restricted(values, space.degree)
        self.coefficients[compiled.u] = space.function(u)
        for symbol, element, nodal in [
            (compiled.V, compiled.potential_element, restricted(potential, 2 * space.degree)),
            (compiled.lift, compiled.lift_element, lift[self.parents, None]),
        ]:
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, element))
            function.x.array[function.function_space.dofmap.list] = nodal
            self.coefficients[symbol] = function

    def step(self, iterate: Iterate, metric_norm: float) -> np.ndarray:
        """The decay of one flow step with τ = 1 in the span of u and the local functions ξ_i."""
        space, compiled = self.space, self.forms
        free = np.ones(space.zeros().shape, dtype=bool)
        free[space.boundary] = False
        free, u = free.ravel(), self.coefficients[compiled.u].x.array
        if not free.any():
            return np.zeros(2)
        metric = dolfinx.fem.assemble_matrix(self._bind(compiled.metric, 2)).to_dense()
        A, b = metric[np.ix_(free, free)], (metric @ u)[free]
        r = (self._vector(compiled.derivative) - iterate.eigenvalue * self._vector(compiled.mass))[
            free
        ]
        if np.linalg.eigvalsh(A)[0] <= 0:
            return np.full(2, np.nan)
        # Least squares, because the matrix is singular if u lies in the span of the ξ_i.
        c = np.linalg.lstsq(A - np.outer(b, b) / metric_norm, -r, rcond=1e-11)[0]
        delta = np.zeros_like(u)
        delta[free] = c / (1 - b @ c / metric_norm)
        change = self._change(delta)
        s, dF = change["mass"], change["interaction"]
        dQ = change["kinetic"] + change["potential"] + change["rotation"]
        decay = (s * iterate.quadratic - dQ) / (1 + s)
        decay += (s * (2 + s) * iterate.interaction - dF) / (1 + s) ** 2
        return np.array([decay, r @ np.linalg.solve(A, r) / 2])

    def _change(self, delta: np.ndarray) -> dict[str, float]:
        """What adding δ to u does to the integrals over the patch.

        They are quartics in t along u + tδ. Fitting them at steps as large as u itself keeps the
        digits that a plain difference loses when δ is small.
        """
        u = self.coefficients[self.forms.u].x.array
        start = u.copy()
        reach = max(1.0, np.abs(start).max() / (np.abs(delta).max() or np.inf))
        sums = dolfinx.fem.functionspace(self.space.mesh, self.forms.observed_element)
        form = compat.bind_form(
            self.forms.observables, [sums], self.space.mesh, self.coefficients, self.constants
        )
        steps, integrals = np.linspace(-1, 1, 5), []
        for step in steps:
            u[:] = start + step * reach * delta
            integrals.append(
                dolfinx.fem.assemble_vector(form).array.reshape(len(self.parents), -1).sum(axis=0)
            )
        coefficients = np.polynomial.polynomial.polyfit(steps, integrals, 4)
        change = (1 / reach) ** np.arange(1, 5) @ coefficients[1:]
        return dict(zip(self.forms.observed, change, strict=True))

    def _bind(self, form: Any, rank: int) -> Any:
        spaces = [self.space.function_space] * rank
        return compat.bind_form(form, spaces, self.space.mesh, self.coefficients, self.constants)

    def _vector(self, form: Any) -> np.ndarray:
        return dolfinx.fem.assemble_vector(self._bind(form, 1)).array.copy()
