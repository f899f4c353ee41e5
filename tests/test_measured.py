"""The energies of potentials that are sampled on a grid."""

import numpy as np
import pytest
from helpers import COMM, DATA, write
from scipy.optimize import brentq

import gpe_dolfinx as gpe
from gpe_dolfinx.runtime import parallel

X = np.linspace(-6, 6, 41)
MASK = np.tile(X > 1, (5, 1)).T  # whose edge lies between two samples, at x = 1.05


def from_file(folder, name, beta, dim=2, more=""):
    grid = f'{{ file = "{DATA}/grids/{name}", indexing = "ij" {more} }}'
    text = f"beta = {beta}\npotential = {grid}\n[domain]\nbox = {[[-6, 6]] * dim}"
    return gpe.read_problem(write(folder / "problem.toml", text))


def energy(problem, tol):
    state = gpe.ground_state(problem, tol=tol)
    assert state.converged
    return state.energy


def test_a_sampled_step_has_the_energy_of_its_well(folder):
    problem = from_file(folder, "step1d.csv", 0, dim=1)
    grid = problem.potential.grids[0]
    half = np.abs(grid.axes[0][grid.values == 0]).max() + np.diff(grid.axes[0]).mean() / 2
    k = brentq(lambda k: k * np.tan(k * half) - np.sqrt(2e4 - k**2), 0, 1.5707 / half)
    state = gpe.ground_state(problem)
    assert state.converged and state.record["interpolation"] == "nearest"
    assert state.energy == pytest.approx(k**2 / 2, rel=state.record["settings"]["tol"])
    assert any("samples can support" in warning for warning in state.warnings)


@pytest.mark.parametrize(
    "values",
    [
        1e4 * (np.abs(X) > 4) + X**2,
        1e4 * (np.abs(X) > 4) + np.random.default_rng(0).uniform(size=41),
        1e6 * (X == 0) + 0.01 * X**2,
        np.minimum(np.exp(X**2), 1e5),
        1e5 * (1 + np.tanh(8 * (np.abs(X) - 3))),
    ],
    ids=["trap and wall", "noise and wall", "spike", "clipped", "steep"],
)
def test_interpolation_makes_no_false_wells(values):
    state = gpe.ground_state(gpe.Problem(gpe.box((-6, 6)), gpe.Grid(values, X)), tol=1e-5)
    assert state.converged and state.record["interpolation"] == "monotone"
    assert state.energy > values.min()


@pytest.mark.parametrize("uneven", [0, 0.3])
def test_smooth_data_keep_their_cubic_accuracy(uneven):
    def error(count):
        x = np.linspace(-6, 6, count)
        x += uneven * np.sin(np.pi * x / 6)
        grid = gpe.Grid(x[:, None] ** 2 / 2 + 5 * np.sin(x[:, None] + x), [x, x], indexing="ij")
        a, b = points = np.random.default_rng(0).uniform(-5, 5, (2, 2000))
        return np.abs(grid(points) - a**2 / 2 - 5 * np.sin(a + b)).max()

    assert error(41) / error(81) == pytest.approx(16, rel=0.25)


def test_noisy_data_have_the_energy_of_their_spline(folder):
    """The value is from a sine-spectral method."""
    problem = from_file(folder, "noisy.npz", 100)
    assert energy(problem, 1e-5) == pytest.approx(3.9469232, rel=1e-5)


@pytest.mark.slow
def test_a_mask_has_the_energy_of_its_spline_if_that_is_asked_for(folder):
    problem = from_file(folder, "dmd512.npz", 500, more=', interpolation = "cubic"')
    assert energy(problem, 1e-4) == pytest.approx(5.902, abs=1e-3)


def test_a_grid_can_be_one_term_of_an_expression(folder):
    parallel.on_root(COMM, lambda: np.save(folder / "mask.npy", MASK))
    text = """potential = "r^2/2 + depth * mask"
        parameters = { depth = 1 }
        grids = { mask = { file = "mask.npy", indexing = "ij" } }
        domain = { box = [[-6, 6], [-6, 6]] }"""
    problem = gpe.read_problem(write(folder / "problem.toml", text), depth=3)
    along_x = energy(gpe.Problem(gpe.box((-6, 6)), "x^2/2 + 3 * (x > 1.05)"), 1e-9)
    assert energy(problem, 1e-5) == pytest.approx(along_x + 0.5, rel=1e-5)


@pytest.mark.parametrize(
    ("domain", "tol"),
    [(gpe.disc(2), 1e-8), pytest.param(gpe.ball(2), 1e-4, marks=pytest.mark.slow)],
    ids=["disc", "ball"],
)
def test_a_grid_on_a_round_domain(domain, tol):
    axes = [np.linspace(-2, 2, 9 + k) for k in range(domain.dim)]
    x = np.meshgrid(*axes, indexing="ij")
    sampled = gpe.Grid(sum((c - (c is x[0])) ** 2 for c in x), axes)
    exact = energy(gpe.Problem(domain, "r^2 - 2 * x + 1"), tol / 10)
    assert energy(gpe.Problem(domain, sampled), tol) == pytest.approx(exact, rel=tol)


@pytest.mark.slow
def test_a_mask_on_a_disc():
    mask = gpe.Grid(MASK, extent=[[-6, 6]] * 2, scale=3, indexing="ij")
    exact = energy(gpe.Problem(gpe.disc(3), "3 * (x > 1.05)"), 1e-5)
    assert energy(gpe.Problem(gpe.disc(3), mask), 1e-4) == pytest.approx(exact, rel=1e-4)


def test_a_well_of_one_pixel_is_found():
    x = np.linspace(-6, 6, 2001)
    grid = gpe.Grid(x**2 / 2 - 2000 * (np.arange(2001) == 1700), x, interpolation="nearest")
    smooth = gpe.Problem(gpe.box((-6, 6)), "x^2/2 - 2000 * (abs(x - 4.2) < 0.003)")
    sampled = energy(gpe.Problem(gpe.box((-6, 6)), grid), 1e-6)
    assert sampled == pytest.approx(energy(smooth, 1e-6), rel=1e-5)
