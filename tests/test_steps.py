"""Traps that are written with steps: the first mesh follows them."""

import numpy as np
import pytest
from helpers import slow_but
from scipy import optimize, special

import gpe_dolfinx as gpe
from gpe_dolfinx.expressions.parser import parse
from gpe_dolfinx.model.steps import surfaces_of


def well(half_width, height):
    """The lowest level of a square well."""

    def mismatch(k):
        return k * np.tan(k * half_width) - np.sqrt(2 * height - k**2)

    return optimize.brentq(mismatch, 0, np.pi / 2 / half_width - 1e-12, xtol=1e-15) ** 2 / 2


def round_well(radius, height):
    def mismatch(k):
        decay = np.sqrt(2 * height - k**2)
        outside = decay * special.k1e(decay * radius) / special.k0e(decay * radius)
        return k * special.j1(k * radius) - outside * special.j0(k * radius)

    return optimize.brentq(mismatch, 0, 2.405 / radius, xtol=1e-15) ** 2 / 2


def assert_solved(state, exact, tol):
    assert state.converged and abs(state.energy - exact) < tol * exact
    assert not any(level["error_parts"]["quadrature"] for level in state.levels)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("abs(x - 1) > 2 | y < 0.3", [((0,), -1), ((0,), 3), ((1,), 0.3)]),
        ("max(x / 3, 2 * y, z) > 1", [((0,), 3), ((1,), 0.5), ((2,), 1)]),
        ("heaviside(x^2 + y^2 - 4) + (r > 3)", [((0, 1), 2), ((0, 1, 2), 3)]),
        (
            "where(hypot(y, z) < 1.5, 0, 7) + floor(x / 3)",
            [((0,), x) for x in (-3, 0, 3)] + [((1, 2), 1.5)],
        ),
        ("mod(z, 4) < 1", [((2,), z) for z in (-4, -3, 0, 1, 4)]),
        ("(x * y > 1) + (x^2 + 2 * y^2 > 1) + ((x - 1)^2 + y^2 > 1) + (x > 9)", []),
    ],
)
def test_the_steps_are_read_off_the_formula(text, expected):
    found = surfaces_of(parse(text, 3, {}), np.array([[-5.0, 5.0]] * 3))
    assert sorted((s.axes, s.position) for own in found.values() for s in own) == expected


@pytest.mark.parametrize("height", slow_but([30, 1e3, 1e7], 1e3))
@pytest.mark.parametrize("domain", [gpe.free_space(2), gpe.box((-7, 6), (-5, 5.5))])
def test_a_rectangular_well_has_its_exact_level(domain, height):
    walls = f"{height} * (abs(x - 0.3) > 2) + where(y^2 < 1.21, 0, {height})"
    state = gpe.ground_state(gpe.Problem(domain, walls))
    assert_solved(state, well(2, height) + well(1.1, height), 1e-8)
    assert state.dofs < 25_000


@pytest.mark.parametrize(
    ("domain", "symmetry"),
    [
        (gpe.free_space(2), "auto"),
        (gpe.free_space(2), "none"),
        (gpe.box((-2.4, 5), (-3, 3)), "auto"),
    ],
)
def test_a_round_well_has_its_exact_level(domain, symmetry):
    state = gpe.ground_state(gpe.Problem(domain, "1000 * (r > 2)"), symmetry=symmetry)
    assert_solved(state, round_well(2, 1000), 1e-8)


@pytest.mark.parametrize("angle", slow_but([1e-6, 0.3, np.pi / 4], 0.3))
def test_a_turned_well_has_its_exact_level(angle):
    walls = "400 * (abs(c * x + s * y) > 2) + 400 * heaviside(abs(c * y - s * x - 0.2) - 1)"
    turn = {"c": np.cos(angle), "s": np.sin(angle)}
    state = gpe.ground_state(gpe.Problem(gpe.box((-4, 4), (-4, 4)), walls, parameters=turn))
    assert_solved(state, well(2, 400) + well(1, 400), 1e-8)


@pytest.mark.slow
def test_a_diamond_is_a_turned_square():
    diamond, square = (
        gpe.ground_state(gpe.Problem(gpe.free_space(2), f"1000 * ({outside})", 20))
        for outside in ("abs(x) + abs(y) > 2", "max(abs(x), abs(y)) > sqrt(2)")
    )
    assert_solved(diamond, square.energy, 2e-8)


@pytest.mark.parametrize("height", slow_but([1e3, 1e9], 1e3))
def test_the_state_has_its_values_in_the_thin_layer_of_a_round_wall(height):
    state = gpe.ground_state(gpe.Problem(gpe.box((-3, 3), (-3, 3)), f"{height} * (r > 2)"))
    angles, depths = np.random.default_rng(0).uniform(0, [[7], [3]], (2, 500))
    decay = np.sqrt(2 * (height - state.energy))
    radii = 2 + depths / decay
    tail = state([2, 0]) * special.k0e(decay * radii) / special.k0e(2 * decay) * np.exp(-depths)
    assert state(radii * np.array([np.cos(angles), np.sin(angles)])) == pytest.approx(tail, 0.01)


def test_a_sweep_leaves_a_mesh_whose_steps_have_moved():
    state = None
    for half_width in (2, 1.7):
        walls = f"500 * (abs(x) > {half_width}) + 500 * (abs(y) > 1)"
        state = gpe.ground_state(gpe.Problem(gpe.box((-3, 3), (-3, 3)), walls), initial=state)
        assert_solved(state, well(half_width, 500) + well(1, 500), 1e-8)


def test_a_step_that_the_mesh_does_not_follow_still_counts():
    walls, pillar = "100 * (abs(x) > 2 | abs(y) > 2)", "300 * (hypot(x - 0.6, y - 0.3) < 0.02)"
    problems = (gpe.Problem(gpe.free_space(2), V) for V in (walls, f"{walls} + {pillar}"))
    empty, state = (gpe.ground_state(problem, tol=1e-4) for problem in problems)
    first_order = 300 * np.pi * 0.02**2 * empty([0.6, 0.3]) ** 2
    assert 0.5 * first_order < state.energy - empty.energy < first_order


@pytest.mark.slow
def test_box_traps_converge_in_3d():
    walls = "1000 * ((abs(x) > 3) | (abs(y) > 2) | (abs(z) > 1))"
    assert_solved(gpe.ground_state(gpe.Problem(gpe.free_space(3), walls, 100)), 3.732046, 1e-5)
    can = gpe.Problem(gpe.box((-3, 3), (-3, 3), (-2, 2)), "800 * (rho > 2) + 800 * (abs(z) > 1)")
    assert_solved(gpe.ground_state(can), round_well(2, 800) + well(1, 800), 1e-5)
