"""The local flow steps of Algorithm 1 to the letter: a submesh and the UFL forms for each patch.

This is the definition that `batched` is tested against. It takes milliseconds for each patch.
"""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..fem.energy import Energy
from ..fem.forms import forms
from ..fem.iterate import Iterate
from ..fem.kernels.build import path_rule
from ..fem.meshes import Frame, Mesh, build_mesh
from ..fem.space import Space, cell_entities
from ..geometry.domains import Cells, straight_cells
from ..geometry.reference import degree_with, interpolation, lagrange, midpoints
from ..geometry.symmetry import Symmetry
from ..runtime import compiler, parallel
from ..runtime.clock import overdue
from .cell_data import CellData, own_cells_and_halo
from .shapes import subdivide


def local_steps(
    energy: Energy, iterate: Iterate, shift: np.ndarray, quick: bool = False
) -> np.ndarray:
    """As `batched.local_steps`, but always with the full quadrature rule."""
    space = energy.space
    compiled = forms(energy.functional, space.degree, space.mesh.map_degree)
    compiler.root_first(space.comm, lambda: (compiled.metric, compiled.derivative, compiled.mass))
    metric_norms = energy.constraints.groups @ energy.metric_norms(iterate, shift)
    curvature = energy.curvature(iterate)
    parts = own_cells_and_halo(energy, iterate.u, shift)
    names = [field.name for field in fields(CellData) if getattr(parts[0], field.name) is not None]
    data = CellData(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in names})
    data.fields = data.fields @ interpolation(space.dim, energy.field_degree, 2 * space.degree)
    decays = np.zeros((2, len(data.shift)))
    with parallel.together(space.comm):
        # create_submesh is collective, so each rank works on a copy of its cells and their halo.
        for submesh, cells, centre, credited in _patches(data, space.cell_count):
            decay = np.full(2, np.nan)
            if not overdue():
                patch = _Patch(energy, submesh.straight_corners(), data, cells, centre)
                decay = patch.step(iterate, metric_norms, curvature)
            decays[:, credited] += decay[:, None] / len(credited)
    return decays[[int(quick or not energy.constraints.are_norms), 1], : space.cell_count]


def _patches(
    data: CellData, owned: int
) -> Iterator[tuple[Mesh, np.ndarray, list[int], np.ndarray]]:
    """Each patch's submesh, its cells, its centre's vertices, and the cells credited with it."""
    if not owned:
        return
    vertices, dim = data.vertices, data.corners.shape[2]
    _, first, numbers = np.unique(vertices, return_index=True, return_inverse=True)
    copy = straight_cells(data.corners.reshape(-1, dim)[first], numbers.reshape(vertices.shape))
    mesh, source = build_mesh(MPI.COMM_SELF, copy, Frame(Symmetry(dim)), np.arange(len(vertices)))
    hinges, topology = cell_entities(mesh, min(dim - 1, 1)), mesh.straight.topology
    topology.create_connectivity(min(dim - 1, 1), dim)
    around = topology.connectivity(min(dim - 1, 1), dim).links
    own = np.flatnonzero(source < owned)
    for centre in own if dim < 3 else np.unique(hinges[own]):
        cells = np.unique(
            np.concatenate([around(h) for h in (hinges[centre] if dim < 3 else [centre])])
        )
        extracted = dolfinx.mesh.create_submesh(mesh.straight, dim, cells.astype(np.int32))[0]
        submesh = Mesh(extracted, mesh.maps[cells], mesh.frame)
        if dim < 3:
            yield submesh, source[cells], vertices[source[centre]].tolist(), source[[centre]]
        else:
            ends = topology.connectivity(1, 0).links(centre)
            labels = vertices[source[cells[0]]][np.isin(cell_entities(mesh, 0)[cells[0]], ends)]
            yield submesh, source[cells], labels.tolist(), source[cells]


class _Patch:
    """The red and green refinement of a patch, and the forms on it."""

    def __init__(
        self,
        energy: Energy,
        corners: np.ndarray,
        data: CellData,
        cells: np.ndarray,
        centre: list[int],
    ) -> None:
        dim, degree, vertices = energy.space.dim, energy.space.degree, data.vertices[cells]
        pieces = [(k, ends) for k, cell in enumerate(vertices) for ends in subdivide(cell, centre)]
        parents, ends = (np.array(column) for column in zip(*pieces, strict=True))
        names = np.sort(vertices[parents[:, None, None], ends]).reshape(-1, 2)
        _, first, simplices = np.unique(names, axis=0, return_index=True, return_inverse=True)
        points = corners[parents[:, None, None], ends].mean(axis=2).reshape(-1, dim)[first]
        parents, in_parent = cells[parents], np.array([midpoints(piece) for piece in ends])

        def restricted(nodal: np.ndarray) -> np.ndarray:
            element = lagrange(dim, degree_with(dim, nodal.shape[1]) or 1)
            tables = np.array([element.at(element.nodes @ piece) for piece in in_parent])
            return tables @ nodal[parents] if nodal.shape[1] else nodal[parents]

        arrays = Cells(points, simplices.reshape(-1, dim + 1), restricted(data.maps))
        mesh, order = build_mesh(MPI.COMM_SELF, arrays, Frame(Symmetry(dim)), np.arange(len(ends)))
        parents, in_parent = parents[order], in_parent[order]
        self.energy, self.space = energy, Space(mesh, degree, energy.space.components)
        self.forms = forms(energy.functional, degree, mesh.map_degree)
        self.u = self.space.zeros()
        self.u[self.space.dofs] = restricted(data.values)
        self.fields = restricted(data.fields.transpose(0, 2, 1)).transpose(0, 2, 1)
        self.shift = data.shift[parents]

        # Local functions are free on a plane of symmetry, where it bounds the patch's centre.
        in_centre = np.isin(data.vertices[parents], centre)
        of_centre = ~in_centre if dim == 3 else in_centre.all(axis=1, keepdims=True)
        facets, opposite = self.space.boundary_facets
        weights = in_parent[facets].sum(axis=1) - in_parent[facets, opposite]
        closed = ~((weights == 0) & (of_centre & data.open_facets[parents])[facets]).any(axis=1)
        self.free = np.ones(self.u.shape, dtype=bool)
        self.free[self.space.nodes_on(facets[closed], opposite[closed])] = False

    def step(self, iterate: Iterate, metric_norms: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The decay of one flow step with τ = 1 in the span of u and the local functions ξ_i."""
        energy, u = self.energy, self.u
        if not self.free.any():
            return np.zeros(2)
        metric = dolfinx.fem.assemble_matrix(self._bound(self.forms.metric, u)).to_dense()
        residual = self._vector(self.forms.derivative, u)
        residual -= energy.by_column(iterate.eigenvalues) * self._vector(self.forms.mass, u)
        delta, predicted = np.zeros_like(u), 0.0
        for group, metric_norm in zip(energy.constraints.groups, metric_norms, strict=True):
            free = self.free & (energy.by_column(group) > 0)
            A, b = metric[np.ix_(free.ravel(), free.ravel())], (metric @ u.ravel())[free.ravel()]
            if np.linalg.eigvalsh(A)[0] <= 0:
                return np.full(2, np.nan)
            # Least squares, because the matrix is singular if u lies in the span of the ξ_i.
            r = residual[free]
            c = np.linalg.lstsq(A - np.outer(b, b) / metric_norm, -r, rcond=1e-11)[0]
            delta[free] = c / (1 - b @ c / metric_norm)
            predicted += r @ np.linalg.solve(A, r) / 2
        return np.array([-self._rise(iterate, curvature, delta), predicted])

    def _rise(self, iterate: Iterate, curvature: np.ndarray, delta: np.ndarray) -> float:
        """Of the energy from u to the normalised u + δ, without subtracting energies."""
        energy, u, groups = self.energy, self.u, self.energy.constraints.groups
        gained = (self._vector(self.forms.mass, 2 * u + delta) * delta).sum(axis=0)
        gained = groups @ gained.reshape(len(iterate.norms), -1).sum(axis=1)
        rescaling = -gained / (groups @ iterate.norms + gained)
        factor = energy.by_column(np.sqrt(1 + rescaling) @ groups)
        work = groups @ (iterate.eigenvalues * iterate.norms)
        rise = (work + curvature @ rescaling) @ rescaling / 2
        for t, weight in path_rule(energy.functional).T:
            slope = self._vector(self.forms.derivative, factor * (u + t * delta))
            rise += weight * np.vdot(slope, factor * delta)
        return float(rise)

    def _bound(self, form: Any, u: np.ndarray) -> Any:
        return self.forms.bound(form, self.space, self.space.function(u), self.fields, self.shift)

    def _vector(self, form: Any, u: np.ndarray) -> np.ndarray:
        return dolfinx.fem.assemble_vector(self._bound(form, u)).array.reshape(u.shape).copy()
