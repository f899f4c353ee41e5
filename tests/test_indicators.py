"""The local energy decays of Algorithm 1."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import (
    COMM,
    KINDS,
    bump,
    by_position,
    energy_on,
    in_cells,
    mesh_from,
    python,
    round_mesh,
    shaken_mesh,
)

import gpe_dolfinx as gpe
from gpe_dolfinx.adapt import batched, submesh
from gpe_dolfinx.adapt.shapes import subdivide
from gpe_dolfinx.fem.evaluation import evaluate
from gpe_dolfinx.fem.space import cell_entities


def decays(form, energy):
    space = energy.space
    shift = in_cells(energy, 1 + space.corners.mean(axis=1)[:, 0])
    return by_position(space, form.local_steps(energy, energy.at(bump(space)), shift).T)


def assert_close(actual, expected, tolerance):
    assert np.abs(expected).max() > 0
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize(
    ("dim", "degree", "physics"),
    [*KINDS, *(pytest.param(*kind, "plain", marks=pytest.mark.slow) for kind in [(2, 6), (3, 4)])],
)
def test_both_forms_agree(dim, degree, physics):
    cells = [2, 1, 1] if (dim, degree) == (3, 4) else {1: 6, 2: 3, 3: 2}[dim]
    energy = energy_on(shaken_mesh(dim, cells), degree, physics, "5 * exp(x) + sin(3 * r^2)")
    # In 3D the two use different rules for the quartic's last degree.
    assert_close(decays(batched, energy), decays(submesh, energy), 1e-3 if degree == 4 else 1e-8)


@pytest.mark.parametrize("kind", ["curved", "axial"])
def test_both_forms_agree_with_a_metric_and_a_weight(kind):
    energy = energy_on(round_mesh(kind), 2, potential="5 * exp(r^2)")
    assert_close(decays(batched, energy), decays(submesh, energy), 1e-6)


@pytest.mark.parametrize("degree", [1, 3])
def test_both_forms_agree_where_a_patch_is_the_whole_mesh(degree):
    """Three cells around a vertex: neighbours meet, and u lies in the local space."""
    vertices = [[-0.9, -0.9], [0.9, -0.8], [0, 0.9], [0.1, -0.2]]
    energy = energy_on(mesh_from(vertices, [[0, 1, 3], [1, 2, 3], [3, 2, 0]]), degree)
    assert_close(decays(batched, energy), decays(submesh, energy), 1e-8)


@pytest.mark.parametrize(("dim", "degree"), [(1, 8), (2, 6), (3, 4)])
def test_quick_steps_hold_at_a_steep_wall(dim, degree):
    """No quadratic follows this V across a cell, and the best one is negative in places."""
    energy = energy_on(shaken_mesh(dim, 2), degree, potential=f"1e5 * x^{2 * degree}")
    iterate = energy.at(bump(energy.space))
    quick, whole = (
        by_position(energy.space, batched.local_steps(energy, iterate, in_cells(energy), flag)[1])
        for flag in (True, False)
    )
    assert_close(quick, whole, 0.1)


def test_both_forms_agree_on_tiny_decays():
    state = gpe.ground_state(gpe.Problem(gpe.box((-1, 1), cells=3), "3 + x + 4 * r^2", 7), tol=1e-9)
    space, u = state.snapshot.on_mesh()
    energy = energy_on(space.mesh, state.degree)
    steps = [
        by_position(
            energy.space,
            form.local_steps(energy, energy.at(u), in_cells(energy))[0],
        )
        for form in (batched, submesh)
    ]
    assert steps[0].max() < 1e-8
    assert_close(*steps, 1e-6)


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 1), (2, 3)])
def test_decay_is_that_of_the_papers_step_integrated_over_the_domain(dim, degree):
    """Equations (15), (16) and (18) as written, on the whole mesh with one patch refined."""
    coarse = energy_on(shaken_mesh(dim, 4, MPI.COMM_SELF), degree)
    iterate = coarse.at(bump(coarse.space))
    indicators = batched.local_steps(coarse, iterate, in_cells(coarse))[0]
    vertices, corners = cell_entities(coarse.space.mesh, 0), coarse.space.corners
    for cell in range(0, len(vertices), 1 if dim == 1 else 3):
        pieces, in_patch = [], []
        for other, labels in enumerate(vertices):
            parts = subdivide(labels.tolist(), vertices[cell].tolist())
            pieces += [corners[other][list(map(list, ends))].mean(axis=1) for ends in parts]
            in_patch += [len(set(labels) & set(vertices[cell])) >= dim] * len(parts)
        points, cells = np.unique(np.reshape(pieces, (-1, dim)), axis=0, return_inverse=True)
        fine = energy_on(mesh_from(points, cells.reshape(-1, dim + 1), MPI.COMM_SELF), degree)
        space = fine.space
        u = evaluate(coarse.space, iterate.u, space.node_coordinates().T.copy())[:, 0].copy()
        outside = ~np.array(in_patch)[space.mesh.straight.topology.original_cell_index]
        local = np.setdiff1d(np.arange(len(u)), np.append(space.dofs[outside], space.boundary))
        basis = np.column_stack([np.eye(len(u))[:, local], u])

        metric, start = np.zeros((len(u), len(u))), fine.at(u[:, None])
        matrices = fine.metric_matrices(start.u, in_cells(fine), 0, 0, space.cell_count)
        np.add.at(metric, (space.dofs[:, :, None], space.dofs[:, None, :]), matrices)
        G = basis @ np.linalg.solve(basis.T @ metric @ basis, basis.T @ start.mass)
        assert indicators[cell] == pytest.approx(start.energy - fine.at(G).energy, abs=1e-11)


def check_independence_of_ranks():
    for dim, degree, physics in [KINDS[k] for k in (1, 2, 5, 6, 7)]:
        for cells in (2, 5):  # with two cells in 1D, a third rank has none
            spread, whole = (
                decays(batched, energy_on(shaken_mesh(dim, cells, comm), degree, physics))
                for comm in (COMM, MPI.COMM_SELF)
            )
            assert_close(spread, whole, 1e-10)


@pytest.mark.launches
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.slow
def test_indicators_do_not_depend_on_the_ranks(ranks):
    python(
        "-m",
        "mpi4py",
        "-c",
        "import test_indicators as t; t.check_independence_of_ranks()",
        ranks=ranks,
    )
