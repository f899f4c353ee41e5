"""Guaranteed intervals hold the true energy at every level, and are refused without a proof."""

import math
from itertools import pairwise

import numpy as np
import pytest
import ufl
from helpers import COMM, scale, slow_but

import gpe_dolfinx as gpe
from experiments import hard_problems
from experiments.energies import ENERGIES
from experiments.hard_problems import edges
from experiments.spectral import ground_energy
from gpe_dolfinx.bounds.barrier import Barrier
from gpe_dolfinx.states import certified

LINE, UNIT = gpe.free_space(1), gpe.box((-1, 1))
STIRRER = "r^2 / 2 + 4 * exp(-((x - 1)^2 + y^2))"
L_SHAPE = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]


def trap(r):
    return r**2 / 2


def certify(problem, energy, digits=1e-12, **options):
    """The state, once every level's interval has held an energy that is known to these digits."""
    seen = []
    state = gpe.ground_state(problem, certify=True, callback=seen.append, **options)
    slack = digits * scale(state)
    assert seen
    for level in (*seen, state):
        assert level.lower_bound - slack <= energy <= level.energy + slack
        assert level.error_estimate == level.energy - level.lower_bound
    if state.converged:
        assert state.error_estimate <= state.record["settings"]["tol"] * scale(state)
    return state


def in_1d(domain, text, V, grid, beta, **more):
    return gpe.Problem(domain, text, beta, **more), ground_energy(V, grid, beta)


def radial(domain, text, V, grid, beta, **more):
    return gpe.Problem(domain, text, beta, **more), ground_energy(V, grid, beta, dim=domain.dim)


def narrow(kink):
    """u = exp(−x²/2 − kink·s), with s = |x − 1.234| rounded off: V has a spike 10⁻⁵ wide."""
    grid = np.unique(edges(-9, 9, (1.234, 1e-5)))
    (x,), weights = map(np.hstack, zip(*map(gauss, pairwise(grid)), strict=True))
    n = np.exp(-(x**2) - 2 * kink * np.hypot(x - 1.234, 1e-5))
    mass, s = weights @ n, "sqrt((x - 1.234)^2 + 1e-10)"
    V = f"((x + {kink} * (x - 1.234) / {s})^2 - 1 - {kink} * 1e-10 / {s}^3) / 2"
    V += f" - {10 / mass} * exp(-x^2 - 2 * {kink} * {s})"
    return gpe.Problem(gpe.box((-9, 9)), V, 10), -5 * weights @ n**2 / mass**2


def manufactured(domain, u, points, weights, beta):
    """V makes the positive function u the ground state, with μ = 0."""
    n = u(points, np) ** 2
    mass = np.sum(weights * n)

    def V(x):
        return ufl.div(ufl.grad(u(x, ufl))) / (2 * u(x, ufl)) - beta * u(x, ufl) ** 2 / mass

    return gpe.Problem(domain, V, beta), -beta / 2 * np.sum(weights * n**2) / mass**2


def gauss(*intervals):
    t, w = np.polynomial.legendre.leggauss(60)
    x = np.meshgrid(*((a + b + (b - a) * t) / 2 for a, b in intervals), indexing="ij")
    weights = np.meshgrid(*((b - a) * w / 2 for a, b in intervals), indexing="ij")
    return np.array(x), np.prod(weights, axis=0)


def ellipse():
    """u = (1 − x² − y²/4)·exp(−5r²/16)."""
    (s, angle), weights = gauss((0, 1), (0, 2 * math.pi))
    n = (1 - s**2) ** 2 * np.exp(-5 * s**2 * (1 + 3 * np.sin(angle) ** 2) / 8)
    mass, square = (np.sum(2 * s * weights * n**p) for p in (1, 2))
    V = f"25 * r^2 / 128 - {20 / mass} * (1 - x^2 - y^2 / 4)^2 * exp(-5 * r^2 / 8)"
    return gpe.Problem(gpe.disc([1, 2]), V, 20), 15 / 8 - 10 * square / mass**2


def brick():
    def u(x, lib):
        waves = math.prod(lib.sin(math.pi * x[a]) for a in range(3))
        return waves * lib.exp(0.3 * lib.cos(math.pi * x[0]))

    return manufactured(gpe.box(*[(0, 1)] * 3, cells=2), u, *gauss(*[(0, 1)] * 3), 30)


def ring():
    """u = sin(π(r − 1))/√r, as in Liouville's substitution."""
    (r,), weights = gauss((1, 2))
    n = np.sin(math.pi * (r - 1)) ** 2 / (math.pi * r)
    V = "1 / (8 * r^2) - 20 * sin(pi * (r - 1))^2 / (pi * r)"
    energy = math.pi**2 / 2 - 10 * np.sum(2 * math.pi * r * weights * n**2)
    return gpe.Problem(gpe.annulus(1, 2), V, 20), energy


def gaussian(beta, strength):
    """u is the trap's lowest level. β and the factor of n^2.5 vary as 1 + x²."""
    n = "(exp(-x^2) / sqrt(pi))"
    V = f"x^2 / 2 - (1 + x^2) * ({beta} * {n} + {2.5 * strength} * {n}^1.5)"
    further = f"{strength} * (1 + x^2) * n^2.5" if strength else None
    two, more = ((1 + 1 / (2 * p)) * math.pi ** ((1 - p) / 2) / p**0.5 for p in (2, 2.5))
    problem = gpe.Problem(LINE, V, f"{beta} * (1 + x^2)" if beta else 0, interaction=further)
    return problem, 0.5 - beta / 2 * two - 1.5 * strength * more


CASES = {
    "trap": lambda: in_1d(LINE, "x^2 / 2", trap, edges(-10, 10), 50),
    "weak": lambda: in_1d(LINE, "x^2 / 2", trap, edges(-10, 10), 0.01),
    "walls": lambda: in_1d(gpe.box((1, 3), cells=1), "x", lambda x: x, edges(1, 3), 300),
    "step": lambda: in_1d(
        UNIT, "100 * (x > 0.3)", lambda x: 100 * (x > 0.3), edges(-1, 1, (0.3, 0)), 5
    ),
    "step in a cell": lambda: in_1d(
        UNIT, lambda x: -30.0 * (x[0] > 0.3), lambda x: -30 * (x > 0.3), edges(-1, 1, (0.3, 0)), 5
    ),
    "grid": lambda: in_1d(
        UNIT,
        gpe.Grid([3.0, 0, 9, 2, 5], [np.linspace(-1, 1, 5)], interpolation="linear"),
        lambda x: np.interp(x, np.linspace(-1, 1, 5), [3, 0, 9, 2, 5]),
        edges(-1, 1),
        5,
    ),
    "narrow well": lambda: narrow(1),
    "narrow barrier": lambda: narrow(-1),
    "low far out": lambda: in_1d(
        LINE,
        "x^2 + 70 * sin(30 * x)",
        lambda x: x**2 + 70 * np.sin(30 * x),
        edges(-5, 5, count=80),
        3,
    ),
    "odd": lambda: (
        gpe.Problem(LINE, "x^2 / 2", 10, odd="x"),
        ground_energy(trap, edges(0, 9), 5),
    ),
    "periodic": lambda: (
        gpe.Problem(gpe.box((0, math.pi), periodic=True), "5 * sin(x)^2", 3),
        2.25974632857,
    ),
    "reflecting": lambda: (
        gpe.Problem(gpe.box((0, math.pi / 2), neumann=True), "5 * sin(x)^2", 1.5),
        2.25974632857,
    ),
    "round trap": lambda: radial(gpe.free_space(2), "r^2 / 2", trap, edges(0, 9), 100),
    "vortex": lambda: (
        gpe.Problem(gpe.free_space(2), "r^2 / 2 - 9 * r^2 * exp(-r^2) / pi", 9, winding=1),
        2 - 9 / (8 * math.pi),
    ),
    "disc": lambda: radial(gpe.disc(1), 0, np.zeros_like, edges(0, 1), 50),
    "ring": ring,
    "beta varies": lambda: gaussian(3, 0),
    "further": lambda: gaussian(0, 3),
    "ellipse": ellipse,
    "ball": lambda: radial(gpe.ball(1), 0, np.zeros_like, edges(0, 1), 50),
    "round step": lambda: radial(
        gpe.free_space(3), "50 * (r > 1)", lambda r: 50 * (r > 1), edges(0, 4, (1, 0)), 10
    ),
    "stirrer": lambda: (gpe.Problem(gpe.box((-8, 8), (-8, 8)), STIRRER, 200), ENERGIES["stirrer"]),
}
QUICK = ("trap", "walls", "step", "odd", "periodic", "reflecting", "disc", "vortex")


@pytest.mark.parametrize("name", slow_but(CASES, *QUICK))
def test_the_interval_holds_the_energy_and_meets_the_tolerance(name):
    assert certify(*CASES[name](), digits=3e-12).converged


@pytest.mark.slow
@pytest.mark.parametrize("name", ["disc", "ring"])
def test_on_curved_cells(name):
    assert certify(*CASES[name](), symmetry="none", tol=1e-6).converged


@pytest.mark.slow
def test_a_narrow_peak_and_a_step_that_cut_cells():
    text = "R^2 / 2 + 3e3 * exp(-(R / 0.01)^2) - 2 * (R < 1)"
    text = text.replace("R", "sqrt((x - 0.31)^2 + (y - 0.17)^2)")

    def V(r):
        return trap(r) + 3e3 * np.exp(-((r / 0.01) ** 2)) - 2 * (r < 1)

    energy = ground_energy(V, edges(0, 7.5, (0, 0.01), (1, 0)), 20, dim=2)
    certify(gpe.Problem(gpe.box((-8, 8), (-8, 8)), text, 20), energy, max_dofs=1)


@pytest.mark.slow
def test_in_3d():
    assert certify(*brick(), tol=1e-3).converged


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jump_1d", "oscillating_1d", "two_wells_1d", "disorder_1d"])
def test_hard_problems(kind, monkeypatch):
    monkeypatch.setattr(hard_problems, "some_beta", lambda random, most=0: random.uniform(1, 100))
    assert certify(*getattr(hard_problems, kind)(np.random.default_rng(0)), tol=1e-9).converged


@pytest.mark.parametrize("name", ["trap", "walls", "odd", "reflecting", "vortex"])
def test_any_field_gives_a_bound_and_the_cells_shares_add_up_to_its_gap(name, monkeypatch):
    """They do so only if σ is continuous, W has the right poles, and no flux leaves."""
    minimise, integrate, gaps = Barrier.minimise, certified.integrate, []

    def shaken(self, *arguments):
        t = minimise(self, *arguments)
        return minimise(self, t + 0.05 * np.cos(3 * t), 1, 1, must_stop=lambda: True)

    def recorded(*arguments):
        found = integrate(*arguments)
        gaps.append(COMM.allreduce(np.sum(found.gap + found.error)))
        return found

    monkeypatch.setattr(Barrier, "minimise", shaken)
    monkeypatch.setattr(certified, "integrate", recorded)
    state = certify(*CASES[name](), max_dofs=1)
    assert state.error_estimate > 1e-4
    assert state.error_estimate == pytest.approx(gaps[0], rel=1e-3)


@pytest.mark.parametrize("limit", [{"max_dofs": 1}, {"max_seconds": 1e-3}])
def test_a_limit_leaves_a_true_interval(limit):
    assert not certify(*CASES["walls"](), **limit).converged


def test_the_walls_of_free_space_move_if_they_widen_the_interval():
    """The plain estimate is within the tolerance before they do."""
    V = "13.21 * sin(6.11 * r) + 5.216 * tanh((r - 0.7784) / 0.437) + 2.94 * r^2"
    problem = gpe.Problem(gpe.free_space(2), V, 11.84)
    assert certify(problem, gpe.ground_state(problem, tol=1e-12).energy, tol=1e-7).converged


def test_the_papers_method():
    state = certify(*CASES["trap"](), method="paper", tol=1e-5)
    assert state.converged
    assert state.degree == 1


def test_a_run_is_resumed_and_stored_with_its_interval(tmp_path):
    (problem, energy), out = CASES["trap"](), COMM.bcast(tmp_path / "run")
    gpe.ground_state(problem, tol=1e-3, out=out)
    state = certify(problem, energy, out=out, resume=True)
    assert state.converged
    assert gpe.load(out).lower_bound == state.lower_bound


@pytest.mark.slow
def test_a_polygons_interval_is_true_but_loose():
    problem = gpe.Problem(gpe.polygon(L_SHAPE), 0, 10)
    state = certify(problem, gpe.ground_state(problem, tol=1e-6).energy, 1e-6, tol=1e-4)
    assert state.record["stop_reason"] == "stagnation"
    assert any("too loose" in warning for warning in state.record["warnings"])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"beta": 0}, "beta > 0"),
        ({"beta": "x^2"}, "beta > 0"),
        ({"beta": -1}, "attracts"),
        ({"interaction": "-n^2.5"}, "attracts"),
        ({"domain": gpe.free_space(2), "omega": 0.3}, "rotation"),
        ({"domain": gpe.box((0, 1), periodic=True), "quasimomentum": 1}, "quasimomentum"),
        ({"spin": 1}, "one species"),
        ({"chemical_potential": 3}, "chemical_potential"),
        ({"potential": "x - 30 * exp(-x^2)"}, "no minimum"),
        ({"potential": lambda x: np.interp(x[0], [-9, 0, 9], [40, 0, 40])}, "formula"),
        ({"terms": {"mine": lambda gas: gas.n[0] * gas.grad[0][0, 0] ** 2}}, "terms of your own"),
        ({"domain": UNIT, "potential": "-1 / sqrt(abs(x))"}, "bounded below"),
    ],
)
def test_refusals(changes, cause):
    problem = gpe.Problem(**{"domain": LINE, "potential": "r^2 / 2", "beta": 1} | changes)
    with pytest.raises(gpe.InputError, match=f"certify .*{cause}"):
        gpe.ground_state(problem, certify=True)
