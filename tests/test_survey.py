"""The search for narrow features in potentials that can only be sampled."""

import numpy as np
import pytest
from helpers import COMM

import gpe_dolfinx as gpe
from gpe_dolfinx.adapt.survey import surveyed
from gpe_dolfinx.fem.meshes import Frame, first_mesh
from gpe_dolfinx.geometry.search import lattice
from gpe_dolfinx.geometry.simplices import points_in_cells
from gpe_dolfinx.runtime import parallel


def cells_after_survey(dim, potential):
    problem = gpe.Problem(gpe.box(*[(-2, 2)] * dim, cells=4), potential)
    assert problem.potential.formula is None
    mesh = first_mesh(COMM, problem.domain, Frame(problem.nodes))
    return surveyed(problem.potential, mesh).corners


@pytest.mark.parametrize(("dim", "width", "count"), [(1, 0.005, 8), (2, 0.04, 4), (3, 0.06, 2)])
@pytest.mark.slow
def test_a_spike_near_a_vertex_is_found_at_little_cost(dim, width, count):
    """There it pulls a least-squares fit away from the vertex, as if the vertex had seen it."""
    random = np.random.default_rng(dim)
    for _ in range(count):
        direction, depth = random.normal(size=(dim, 1)), 10 ** random.uniform(0, 3)
        centre = width * random.uniform(4, 8) * direction / np.linalg.norm(direction)

        def spike(x, centre=centre):
            return np.exp(-np.sum((x - centre) ** 2, axis=0) / width**2)

        corners = cells_after_survey(dim, lambda x, depth=depth: np.cos(x[0]) - depth * spike(x))
        # The quadrature samples the vertices, and every cell at least this closely.
        samples = points_in_cells(corners, lattice(dim, 4)).reshape(dim, -1)
        assert parallel.largest(COMM, spike(samples)) > 1e-2
        assert parallel.total(COMM, len(corners)) < 5000


def test_a_spike_is_found_on_a_lattice_that_the_cells_do_not_resolve():
    corners = cells_after_survey(
        1, lambda x: 10 * np.sin(5 * x[0]) - 30 * np.exp(-(((x[0] - 0.37) / 1e-3) ** 2))
    )
    assert parallel.smallest(COMM, np.abs(corners - 0.37)) < 1e-2


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: 20 * np.sin(6 * x[0]) * np.sin(6 * x[1]),
        lambda x: 5.0 * (np.hypot(*x) < 1.3),
        lambda x: np.exp(-np.sum(x**2, axis=0) / 0.3**2),
    ],
    ids=["lattice", "disc", "bump"],
)
def test_wide_features_need_no_refinement(potential):
    assert parallel.total(COMM, len(cells_after_survey(2, potential))) == 32


@pytest.mark.slow
def test_the_edges_of_a_box_in_3d_are_not_taken_for_narrow_features():
    well = "-40 * (abs(x - 0.13) < 0.31 & abs(y - 0.22) < 0.43 & abs(z + 0.1) < 0.37)"
    state = gpe.ground_state(gpe.Problem(gpe.box(*[(-2, 2)] * 3), well), tol=1e-2)
    assert state.converged and state.levels[0]["cells"] < 5000
    assert state.energy == pytest.approx(-23.94, rel=1e-2)  # as for the same well in the middle
