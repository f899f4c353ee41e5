"""The compiled kernels against the UFL forms, finite differences and exact integrals."""

import dolfinx
import numpy as np
import pytest
import scipy.special
from helpers import COMM, KINDS, bump, energy_on, mesh_from, shaken_mesh

import gpe_dolfinx as gpe
from gpe_dolfinx.analysis.observables import integrals
from gpe_dolfinx.fem.forms import forms
from gpe_dolfinx.fem.riesz import RieszSolver
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.flow.line import Line
from gpe_dolfinx.quadrature.jumps import PRECISION, find_jumps
from gpe_dolfinx.runtime import compat, parallel


@pytest.fixture(params=KINDS, ids=str)
def energy(request):
    dim, degree, components = request.param
    return energy_on(shaken_mesh(dim, 7 - dim), degree, components)


def bound(energy, name, u, lift, rank):
    """One of the UFL forms, with its data as DOLFINx functions."""
    space = energy.space
    symbols = forms(space.dim, space.degree, space.components)
    coefficients = {symbols.u: space.function(u)}
    for symbol, element, values in [
        (symbols.V, symbols.potential_element, energy.potential.values),
        (symbols.lift, symbols.lift_element, lift[:, None]),
    ]:
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, element))
        function.x.array[function.function_space.dofmap.list] = values
        coefficients[symbol] = function
    parameters = dolfinx.fem.Constant(space.mesh, np.array([energy.beta, energy.omega]))
    spaces, constants = [space.function_space] * rank, {symbols.parameters: parameters}
    return compat.bind_form(getattr(symbols, name), spaces, space.mesh, coefficients, constants)


def assembled(space, local):
    vector = space.add_up(local.reshape(-1, space.components).copy())
    vector[space.boundary] = 0
    return vector


def test_derivative_agrees_with_finite_differences(energy):
    u, v, h = bump(energy.space), bump(energy.space, seed=1), 1e-5
    ahead, behind = (energy.apply(u + t * v)[0][1:].sum() for t in (h, -h))
    slope = energy.space.dot(energy.apply(u)[1], v)
    assert slope == pytest.approx((ahead - behind) / (2 * h), rel=1e-8)


def test_kernels_agree_with_the_ufl_forms(energy):
    space, u = energy.space, bump(energy.space)
    sums, derivative, mass, _ = energy.apply(u)
    defined = integrals(energy, u)
    names = ["mass", "kinetic", "potential", "interaction", "rotation"]
    assert sums == pytest.approx([defined[name] for name in names], rel=1e-12, abs=1e-13)
    for name, fast in [("derivative", derivative), ("mass", mass)]:
        form = bound(energy, name, u, space.volumes, rank=1)
        assert np.allclose(
            fast, assembled(space, dolfinx.fem.assemble_vector(form).array), 0, 1e-11
        )


def test_riesz_solution_satisfies_the_ufl_metric(energy):
    space, u = energy.space, bump(energy.space)
    lift, f = 1 + space.corners[:, 0, 0] ** 2, energy.apply(bump(space, seed=2))[2]
    riesz = RieszSolver(space)
    riesz.assemble(energy, u, lift)
    w = riesz.solve(f, 1e-13)
    riesz.close()
    local = dolfinx.fem.assemble_matrix(bound(energy, "metric", u, lift, rank=2))
    dense = local.to_dense()
    if COMM.size == 1:
        assert np.allclose(assembled(space, dense @ w.ravel()), f, 0, 1e-11)
    # In parallel, a_u(w, v) = f(v) for v = w is what needs no common numbering.
    matrices, values = energy.metric_matrices(u, lift, 0, space.cell_count), space.cell_values(w)
    norm = parallel.total(COMM, np.einsum("kic,kij,kjc->", values, matrices, values))
    assert norm == pytest.approx(space.dot(f, w), rel=1e-10)


def test_line_gives_the_energy_at_any_step(energy):
    start = energy.at(bump(energy.space))
    line = Line(energy, start, bump(energy.space, seed=1) - 3 * start.u)
    steps = [-2.0, 0.01, 0.3, 5.0]
    decays = [start.energy - line.move(t).energy for t in steps]
    assert [line.decay(t) for t in steps] == pytest.approx(decays, abs=1e-11)
    assert line.decay(line.best_step()) >= max(map(line.decay, np.linspace(-9, 9, 999)))


def test_a_vortex_has_unit_angular_momentum():
    energy = energy_on(shaken_mesh(2, 16), 2, components=2)
    x, y = energy.space.node_coordinates()
    u = np.column_stack([x, y]) * np.exp(-12 * (x**2 + y**2))[:, None]
    assert energy.at(u).rotation == pytest.approx(-energy.omega, rel=1e-3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_boundary_is_the_domains_on_any_number_of_ranks(dim):
    space = Space(shaken_mesh(dim, 4), 1)
    on_wall = np.abs(space.node_coordinates()).max(axis=0) > 0.999
    assert np.array_equal(space.boundary, np.flatnonzero(on_wall))
    assert space.unknowns == 3**dim


@pytest.mark.parametrize(
    ("dim", "potential", "exact"),
    [
        (1, "x < 0.123", 1.123),
        (1, "abs(x - 0.3)^-0.25", (1.3**0.75 + 0.7**0.75) / 0.75),
        (1, "sin(500 * x)^2", 1 - np.sin(1000) / 1000),
        (2, "r < 0.7", np.pi * 0.49),
        (2, "x + 2 * y > 0.1", 1.9),
        (2, "1 / r", 8 * np.arcsinh(1)),
        (2, "exp(-90 * r^2)", np.pi / 90 * scipy.special.erf(90**0.5) ** 2),
        (3, "x + y / 3 + z / 4 > 0.1", 3.6),
    ],
)
def test_rough_potentials_are_integrated_to_their_stated_error(dim, potential, exact):
    mesh = mesh_from(*gpe.box(*[(-1, 1)] * dim, cells=4 if dim < 3 else 1).triangulate())
    energy = energy_on(mesh, 1, 1, potential, tolerance=1e-11 if dim < 3 else 1e-6)
    integral = energy.apply(energy.space.zeros() + 1)[0][2]
    stated = parallel.total(COMM, energy.potential.error * energy.space.volumes)
    # Where a line of the rule grazes a curved jump, a sliver can pass between its nodes.
    sliver = 1e-7 if "r <" in potential else 1e-10
    assert abs(integral - exact) <= 3 * stated + sliver
    assert stated < (1e-7 if dim < 3 else 1e-3)


@pytest.mark.parametrize(
    ("inside", "volume"), [("r < 0.7", 4 / 3 * np.pi * 0.7**3), ("y^2 + z^2 < 0.8", 1.6 * np.pi)]
)
def test_no_slivers_of_a_curved_jump_are_lost_in_3d(inside, volume):
    energy = energy_on(shaken_mesh(3, 4), 2, 1, inside, tolerance=1e-4)
    assert energy.apply(energy.space.zeros() + 1)[0][2] == pytest.approx(volume, abs=1e-6)


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2)])
def test_a_flat_jump_is_integrated_exactly_at_a_loose_tolerance(dim, degree):
    """With u = x, the potential energy is ∫ x² over the part of (−1, 1)^dim where x > 0.3."""
    energy = energy_on(shaken_mesh(dim, 3), degree, 1, "x > 0.3", tolerance=1e-7)
    x = np.ascontiguousarray(energy.space.node_coordinates()[:1].T)
    assert energy.apply(x)[0][2] == pytest.approx(2 ** (dim - 1) * (1 - 0.3**3) / 3, abs=1e-10)


@pytest.mark.parametrize("slope", [0.0, 3.0, -300.0])
def test_jumps_are_located_on_any_slope_and_steep_ramps_are_not(slope):
    places = np.random.default_rng(0).uniform(0.01, 0.99, 50)
    lines = -places[None], np.ones((1, 50)), np.zeros(50), np.ones(50)
    found = find_jumps(lambda x: (x[0] > 0) + slope * x[0] / 30, *lines)
    assert np.abs(found - places).max() < PRECISION
    assert np.isnan(find_jumps(lambda x: np.tanh(30 * x[0]) + slope * x[0], *lines)).all()
