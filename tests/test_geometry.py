"""Free space, curved walls, symmetry, and states with a node."""

import numpy as np
import pytest
from helpers import scale, slow_but

import gpe_dolfinx as gpe
from experiments.references import SHAPES
from experiments.study import fitted_slope, level_rows

PLANE = gpe.free_space(2)


def test_a_distant_well_is_found():
    state = gpe.ground_state(gpe.Problem(gpe.free_space(1), "min(x^2 / 2, 2 * (x - 300)^2 - 1)"))
    assert state.converged
    assert state.energy == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("aspect", [1e-3, 30])
def test_a_trap_of_any_aspect_ratio(aspect):
    problem = gpe.Problem(gpe.free_space(3), f"(x^2 + y^2 + ({aspect} * z)^2) / 2")
    assert gpe.ground_state(problem, tol=1e-8).energy == pytest.approx(1 + aspect / 2, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "tol", "most"),
    [("disc", 1e-10, 20_000), pytest.param("ball", 1e-6, 150_000, marks=pytest.mark.slow)],
)
def test_curved_walls_without_symmetry(name, tol, most):
    state = gpe.ground_state(SHAPES[name].problem(), tol=tol, symmetry="none")
    assert (state.converged, state.symmetry) == (True, [])
    assert state.energy == pytest.approx(SHAPES[name].energy, rel=tol)
    assert state.dofs < most


@pytest.mark.slow
def test_every_point_of_an_ellipsoid_is_found_in_its_flat_curved_cells():
    state = gpe.ground_state(gpe.Problem(gpe.ball([1, 2, 3]), "x"), tol=1e-2)
    random = np.random.default_rng(0)
    directions = random.normal(size=(20_000, 3))
    directions *= [1, 2, 3] / np.linalg.norm(directions, axis=1, keepdims=True)
    assert state(directions * (1 - 10 ** random.uniform(-5, 0, (20_000, 1)))).all()
    assert not state(directions * (1 + 1e-5)).any()


@pytest.mark.slow
def test_the_papers_method_keeps_its_rate_on_a_disc():
    state = gpe.ground_state(SHAPES["disc"].problem(), method="paper", max_dofs=3e4)
    rows = level_rows(state, SHAPES["disc"].energy)
    assert fitted_slope([row["dofs"] for row in rows], [row["error"] for row in rows]) < -0.9


@pytest.mark.parametrize("seed", slow_but(range(12), 0, 1))
def test_symmetry_changes_nothing_but_the_cost(seed):
    random = np.random.default_rng(seed)
    domains = [gpe.box((-4, 4), (-3, 3)), PLANE, gpe.disc(3), gpe.annulus(0.5, 3), gpe.disc([3, 2])]
    terms = ["cos(3 * x)", "exp(-r^2)", "abs(y)", "exp(-(x - 1)^2)", "sin(x * y)", "cos(2 * rho)"]
    chosen = (f"{random.uniform(-3, 3)} * {term}" for term in random.choice(terms, 2))
    problem = gpe.Problem(
        domains[seed % 5], " + ".join(["r^2", *chosen]), beta=random.uniform(0, 100)
    )
    auto, none = (gpe.ground_state(problem, tol=1e-8, symmetry=wish) for wish in ("auto", "none"))
    assert auto.energy == pytest.approx(none.energy, abs=1e-8 * scale(none))
    points = random.uniform(-2, 2, (50, 2))
    assert auto(points) == pytest.approx(none(points), abs=1e-3)


@pytest.mark.parametrize(
    ("V", "used"),
    [
        ("r^2", ["axial"]),
        ("x^2 + 1.000000001 * y^2", ["x", "y"]),
        ("r^2 + 1e-13 * x", ["y"]),
        ("r^2 + 1e-9 * x * y", []),
    ],
)
def test_a_symmetry_that_is_only_nearly_there_is_not_used(V, used):
    assert gpe.ground_state(gpe.Problem(PLANE, V, 5), tol=1e-4).symmetry == used


def test_a_state_with_a_node_is_given_on_the_whole_domain():
    points = np.random.default_rng(0).normal(size=(20, 2))
    z, gaussian = points @ [1, 1j], np.exp(-(points**2).sum(axis=1) / 2) / np.sqrt(np.pi)
    vortex = gpe.ground_state(gpe.Problem(PLANE, "r^2 / 2", winding=-2), tol=1e-12)
    assert vortex(points) == pytest.approx(z.conj() ** 2 * gaussian / 2**0.5, abs=1e-6)
    dipole = gpe.ground_state(gpe.Problem(PLANE, "r^2 / 2", odd=["y"]), tol=1e-11)
    assert dipole(points) == pytest.approx(2**0.5 * z.imag * gaussian, abs=1e-5)
    x = dipole.u.function_space.tabulate_dof_coordinates()[:, :2]
    exact = (2 / np.pi) ** 0.5 * x[:, 1] * np.exp(-(x**2).sum(axis=1) / 2)
    assert dipole.u.x.array == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("name", slow_but(["ring", "ellipse", "round", "dark"], "ring", "round"))
def test_a_run_resumes_and_serves_as_a_start(folder, name):
    problem, energy = SHAPES[name].problem(), SHAPES[name].energy
    rough = gpe.ground_state(problem, tol=1e-3, out=folder)
    points = np.random.default_rng(0).uniform(-2, 2, (20, problem.domain.dim))
    assert gpe.load(folder)(points) == pytest.approx(rough(points), abs=1e-12)
    for way in ({"initial": rough}, {"out": folder, "resume": True}):
        assert gpe.ground_state(problem, tol=1e-9, **way).energy == pytest.approx(energy, rel=1e-9)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gpe.Problem(gpe.disc(0)), "positive"),
        (lambda: gpe.Problem(gpe.annulus(2, 1)), "inner"),
        (lambda: gpe.Problem(gpe.cylinder(1, -1)), "positive"),
        (lambda: gpe.Problem(PLANE, "x^2 + 2 * y^2", winding=1), "round about the z axis"),
        (lambda: gpe.Problem(PLANE, "r^2 + x", odd=["x"]), "mirror plane x = 0"),
        (lambda: gpe.Problem(PLANE, "x^2"), "nothing binds"),
    ],
)
def test_impossible_geometry_is_refused(make, cause):
    with pytest.raises(gpe.InputError, match=cause):
        gpe.ground_state(make())
