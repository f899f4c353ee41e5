"""The compiled kernels against the UFL forms, finite differences and exact integrals."""

import dolfinx
import numpy as np
import pytest
import scipy.special
import ufl
from helpers import COMM, KINDS, bump, energy_on, in_cells, mesh_from, round_mesh, shaken_mesh

import gpe_dolfinx as gpe
from gpe_dolfinx.fem import hessian
from gpe_dolfinx.fem.forms import forms
from gpe_dolfinx.fem.riesz import RieszSolver
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.flow.accelerated import AcceleratedFlow
from gpe_dolfinx.flow.line import Line
from gpe_dolfinx.quadrature.jumps import PRECISION, find_jumps
from gpe_dolfinx.runtime import compiler, parallel


def slanted_mass(gas):
    slope = gas.grad[0][:, 0] + gas.x[1] * gas.grad[0][:, 1]
    return ufl.dot(slope, slope)


@pytest.fixture(params=[*KINDS, "curved", "axial", "tensor"], ids=str)
def energy(request):
    if request.param == "tensor":
        return energy_on(shaken_mesh(2, 5), 2, terms={"mass": slanted_mass})
    if request.param in ("curved", "axial"):
        return energy_on(round_mesh(request.param), 2, potential="3 + r^2")
    dim, degree, physics = request.param
    return energy_on(shaken_mesh(dim, 7 - dim), degree, physics)


def bound(energy, name, u, shift):
    space = energy.space
    compiled = forms(energy.functional, space.degree, space.mesh.map_degree)
    form = compiler.root_first(COMM, lambda: getattr(compiled, name))
    return compiled.bound(form, space, space.function(u), energy.field_values, shift)


def assembled(space, local):
    vector = space.add_up(local.reshape(-1, space.components).copy())
    vector[space.boundary] = 0
    return vector


def test_derivative_agrees_with_finite_differences(energy):
    u, v, h = bump(energy.space), bump(energy.space, seed=1), 1e-5
    ahead, behind = (sum(energy.apply(u + t * v).parts.values()) for t in (h, -h))
    slope = energy.space.dot(energy.apply(u).derivative, v)
    assert slope == pytest.approx((ahead - behind) / (2 * h), rel=1e-8)


def test_the_hessian_agrees_with_finite_differences_and_with_its_matrix(energy):
    space, h, levels = energy.space, 1e-5, np.arange(1.0, 1 + energy.functional.species)
    u, v = bump(space), bump(space, seed=1)
    ahead, behind = (energy.apply(u + t * v).derivative for t in (h, -h))
    change = (ahead - behind) / (2 * h)
    image = energy.hessian(u, levels, v) + energy.by_column(levels) * energy.apply(v).mass
    assert np.allclose(image, change, 0, 1e-8 * parallel.largest(COMM, np.abs(change)))

    def form(points):
        return hessian.second_derivatives(
            energy.functional, points.x, points.jets(u), points.fields(energy)
        )

    matrix = hessian.assembled(space, space.components, form)
    x, y = matrix.createVecs()
    x.array[:] = v[: space.owned].ravel()
    matrix.mult(x, y)
    assert x.dot(y) == pytest.approx(space.dot(image, v), rel=1e-12)


def test_lanczos_gives_the_algebraic_error_and_bounds_it():
    energy = energy_on(shaken_mesh(1, 6), 8)
    riesz = RieszSolver(energy.space, options="-ksp_rtol 1e-12")
    flow = AcceleratedFlow(energy, energy.at(bump(energy.space)), riesz)
    while flow.slope > 1e-7:
        flow.step()
    lanczos, before, bounds = flow.lanczos(-flow.iterate.residual), flow.energies[-1], []
    while lanczos.progress > 1e-6 and lanczos.step():
        bounds.append((lanczos.gain, lanczos.remainder(condition=10)))
    while flow.slope > 1e-16 and flow.step():
        pass
    riesz.close()
    assert lanczos.gain == pytest.approx(before - flow.energies[-1], rel=1e-3)
    assert all(gain + remainder >= lanczos.gain for gain, remainder in bounds)


def test_kernels_agree_with_the_ufl_forms(energy):
    space, u = energy.space, bump(energy.space)
    for name in ("derivative", "mass"):
        slow = dolfinx.fem.assemble_vector(bound(energy, name, u, in_cells(energy))).array
        assert np.allclose(getattr(energy.apply(u), name), assembled(space, slow), 0, 1e-11)


def test_riesz_solution_satisfies_the_ufl_metric(energy):
    space, u = energy.space, bump(energy.space)
    shift = in_cells(energy, 1 + space.corners[:, 0, 0] ** 2)
    f = energy.apply(bump(space, seed=2)).mass
    riesz = RieszSolver(space, energy.functional.species)
    riesz.assemble(energy, u, shift)
    w = riesz.solve(f, 1e-13)
    riesz.close()
    matrix = dolfinx.fem.assemble_matrix(bound(energy, "metric", u, shift))
    dense = matrix.to_scipy(ghosted=True).toarray()[:, : w.size]
    assert np.allclose(assembled(space, dense @ w.ravel()), f, 0, 1e-11)


def test_the_line_search_finds_the_nearest_minimum(energy):
    start = energy.at(bump(energy.space))
    line = Line(energy, start, energy.tangent(start, -start.residual))
    best, consistent = line.first_minimum(step=1.0)
    decays = [line.at(t * best.step).decay for t in np.linspace(0.1, 1.5, 15)]
    assert consistent
    assert best.decay == pytest.approx(start.energy - energy.at(best.iterate.u).energy, abs=1e-11)
    assert best.decay > 0.9 * max(decays) > 0


def test_a_vortex_has_unit_angular_momentum():
    energy = energy_on(shaken_mesh(2, 16), 2, "rotating")
    x, y = energy.space.node_coordinates()
    u = np.column_stack([x, y]) * np.exp(-12 * (x**2 + y**2))[:, None]
    assert energy.at(u).parts["rotation"] == pytest.approx(-0.6, rel=1e-3)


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
    energy = energy_on(mesh, 1, "plain", potential, tolerance=1e-11 if dim < 3 else 1e-6)
    integral = energy.apply(energy.space.zeros() + 1).parts["potential"]
    stated = parallel.total(COMM, energy.potentials[0].error * energy.space.volumes)
    # Where a line of the rule grazes a curved jump, a sliver can pass between its nodes.
    sliver = 1e-7 if "r <" in potential else 1e-10
    assert abs(integral - exact) <= 3 * stated + sliver
    assert stated < (1e-7 if dim < 3 else 1e-3)


@pytest.mark.parametrize(
    ("inside", "volume"), [("r < 0.7", 4 / 3 * np.pi * 0.7**3), ("y^2 + z^2 < 0.8", 1.6 * np.pi)]
)
def test_no_slivers_of_a_curved_jump_are_lost_in_3d(inside, volume):
    energy = energy_on(shaken_mesh(3, 4), 2, "plain", inside, tolerance=1e-4)
    assert energy.apply(energy.space.zeros() + 1).parts["potential"] == pytest.approx(
        volume, abs=1e-6
    )


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2)])
def test_a_flat_jump_is_integrated_exactly_at_a_loose_tolerance(dim, degree):
    """With u = x, the potential energy is ∫ x² over the part of (−1, 1)^dim where x > 0.3."""
    energy = energy_on(shaken_mesh(dim, 3), degree, "plain", "x > 0.3", tolerance=1e-7)
    x = np.ascontiguousarray(energy.space.node_coordinates()[:1].T)
    assert energy.apply(x).parts["potential"] == pytest.approx(
        2 ** (dim - 1) * (1 - 0.3**3) / 3, abs=1e-10
    )


@pytest.mark.parametrize("slope", [0.0, 3.0, -300.0])
def test_jumps_are_located_on_any_slope_and_steep_ramps_are_not(slope):
    places = np.random.default_rng(0).uniform(0.01, 0.99, 50)
    lines = -places[None], np.ones((1, 50)), np.zeros(50), np.ones(50)
    found = find_jumps(lambda x: (x[0] > 0) + slope * x[0] / 30, *lines)
    assert np.abs(found - places).max() < PRECISION
    assert np.isnan(find_jumps(lambda x: np.tanh(30 * x[0]) + slope * x[0], *lines)).all()


@pytest.mark.parametrize(
    ("potential", "exact"),
    [
        ("r^2", np.pi / 2),
        ("x > 0.9", np.arccos(0.9) - 0.9 * 0.19**0.5),
        ("r > 0.95", np.pi * 0.0975),
    ],
)
def test_potentials_are_integrated_over_curved_cells(potential, exact):
    energy = energy_on(round_mesh("curved"), 6, "plain", potential, tolerance=1e-9)
    integral = energy.apply(energy.space.zeros() + 1).parts["potential"]
    assert integral == pytest.approx(exact, abs=1e-6)


def test_one_cycle_of_multigrid_is_symmetric_and_positive():
    energy = energy_on(shaken_mesh(2, 12), 3)
    space, riesz = energy.space, RieszSolver(energy.space)
    riesz.assemble(energy, bump(space), in_cells(energy))
    f, g = (energy.apply(bump(space, seed)).derivative for seed in (1, 2))
    from_f, from_g = (riesz.solve(right, 0.3, hasty=True) for right in (f, g))
    riesz.close()
    assert space.dot(from_f, g) == pytest.approx(space.dot(from_g, f), rel=1e-10)
    assert space.dot(from_f, f) > 0
