"""The digits asked for, and an estimate that can be trusted."""

import numpy as np
import pytest
from helpers import scale, slow_but

import gpe_dolfinx as gpe
from experiments import hard_problems
from experiments.accuracy import REFERENCES, mu_error
from experiments.references import GASES, MIXTURES, OTHERS, PAPER, SHAPES
from experiments.spectral import ground_energy
from experiments.study import fitted_slope, level_rows


def test_the_spectral_reference_finds_known_energies():
    assert ground_energy(lambda x: x**2 / 2, np.linspace(-16, 16, 33), 400) == pytest.approx(
        REFERENCES["harmonic1d"].energy, abs=1e-11
    )
    assert ground_energy(lambda r: r**2 / 2, np.linspace(0, 8, 9), dim=3) == pytest.approx(
        1.5, abs=1e-12
    )


@pytest.mark.parametrize("name", slow_but(PAPER | OTHERS, "lshape", "harmonic", "lattice1d"))
def test_reference_problems_meet_their_tolerance(name):
    reference = REFERENCES[name]
    problem = reference.problem()
    for tol in [1e-4] if problem.domain.dim == 3 else [1e-4, 1e-6, 1e-9]:
        state = gpe.ground_state(problem, tol=tol)
        error, noise = state.energy - reference.energy, reference.uncertainty + 1e-13 * state.energy
        assert state.converged
        assert abs(error) <= 2 * tol * scale(state)
        assert (abs(error) - noise) / 5 <= state.error_estimate <= 5 * (abs(error) + noise)
        for level in state.levels:
            assert (np.diff([level["initial_energy"], *level["energies"]]) <= 0).all()


@pytest.mark.parametrize(
    "name",
    slow_but(
        GASES | SHAPES | MIXTURES, "soliton", "centrifugal1d", "ring", "free", "dark", "round"
    ),
)
def test_gases_shapes_and_mixtures_meet_their_energy_and_chemical_potential(name):
    reference, tol = REFERENCES[name], 1e-5 if name == "attractive3d" else 1e-10
    state = gpe.ground_state(reference.problem(), tol=tol)
    assert state.converged
    assert not state.warnings
    assert abs(state.energy - reference.energy) <= tol * scale(state) + reference.uncertainty
    if reference.mu:
        allowed = 10 * tol * scale(state) * (1 if state.unique else 10)
        assert mu_error(state, reference.mu) <= allowed


def test_a_pole_at_the_wall_is_refined_no_further_than_it_needs():
    reference = REFERENCES["centrifugal1d"]
    state = gpe.ground_state(reference.problem(), tol=1e-4)
    assert state.converged
    assert state.energy == pytest.approx(reference.energy, rel=1e-4)
    assert len(state.levels) < 10


@pytest.mark.parametrize("name", ["attractive", "droplet"])
def test_mu_settles_although_the_first_steps_miss_the_soft_modes(name):
    state = gpe.ground_state(REFERENCES[name].problem(), tol=1e-9)
    assert mu_error(state, REFERENCES[name].mu) <= 3e-9 * scale(state)


@pytest.mark.parametrize(
    ("name", "degree"),
    [
        *((name, p) for name in ("lshape", "harmonic") for p in (1, 2, 3, 4)),
        ("harmonic3d", 1),
        ("harmonic3d", 2),
    ],
)
@pytest.mark.slow
def test_the_error_falls_at_the_optimal_rate(name, degree):
    problem = REFERENCES[name].problem()
    state = gpe.ground_state(
        problem, degree=degree, tol=1e-11, theta=0.5, max_dofs=1.5e4 if degree == 1 else 6e4
    )
    rows = level_rows(state, REFERENCES[name].energy)
    slope = fitted_slope([row["dofs"] for row in rows], [row["error"] for row in rows])
    assert slope < -0.88 * 2 * degree / problem.domain.dim


@pytest.mark.parametrize(
    "kind", slow_but(hard_problems.KINDS, hard_problems.jump_1d, hard_problems.scaled_2d)
)
def test_hard_problems_never_claim_a_wrong_energy(kind):
    for seed in range(6 if kind.__name__.endswith("1d") else 1):
        assert hard_problems.error_in_tolerances(kind, seed) <= 1.5, seed


@pytest.mark.parametrize(
    ("kind", "seed", "options"),
    [
        (hard_problems.two_wells_1d, 7, {"tol": 1e-9}),  # a dip of min() between all samples
        (hard_problems.two_wells_1d, 40, {"tol": 1e-4, "degree": 1}),  # a steep, empty well
        (hard_problems.two_wells_1d, 3013, {"tol": 9e-4, "degree": 1}),  # a wide cell in its wall
        (hard_problems.narrow_1d, 3010, {"tol": 7e-5, "degree": 1}),  # wide cells around a spike
        (hard_problems.oscillating_1d, 112, {"tol": 1e-3, "degree": 2}),  # the sign flips
        (hard_problems.disorder_1d, 183, {"tol": 1e-8}),  # the deepest well is badly resolved
        (hard_problems.disorder_1d, 58, {"tol": 1e-6, "degree": 1}),  # a turning point mid-cell
        (hard_problems.narrow_1d, 2, {"tol": 1e-3}),  # a spike in a NumPy function
        (hard_problems.narrow_1d, 1023, {"tol": 2e-3, "degree": 2}),  # the same, near a vertex
        (hard_problems.strong_1d, 4, {"tol": 1e-9}),  # cells far wider than the healing length
    ],
)
@pytest.mark.slow
def test_problems_that_mislead_the_indicators(kind, seed, options):
    problem, energy = kind(np.random.default_rng(seed))
    state = gpe.ground_state(problem, **options)
    assert state.converged
    assert abs(state.energy - energy) <= 2 * options["tol"] * scale(state)


@pytest.mark.parametrize(
    ("kind", "seed", "tol"),
    [(hard_problems.two_wells_1d, 40, 1e-4), (hard_problems.strong_1d, 4, 1e-6)],
)
@pytest.mark.slow
def test_the_papers_slow_flow_may_stop_short_but_claims_nothing_wrong(kind, seed, tol):
    problem, energy = kind(np.random.default_rng(seed))
    state = gpe.ground_state(problem, method="paper", tol=tol, max_dofs=2e4)
    assert state.stop_reason == "unknowns" or abs(state.energy - energy) <= 2 * tol * scale(state)


@pytest.mark.slow
def test_a_well_that_only_the_check_begins_to_fill_is_not_ignored():
    problem, energy = hard_problems.two_wells_1d(np.random.default_rng(1022))
    state = gpe.ground_state(problem, method="paper", tol=2e-4, max_dofs=2e4)
    assert state.energy - energy > 2e-4 * scale(state)  # the paper's flow does not get there
    assert not state.converged and state.error_estimate > 2e-4 * scale(state)


@pytest.mark.parametrize(
    "barrier",
    [
        "0.3 < x < 0.3001",
        "(x > 0.3) * (x < 0.3001)",
        "(x > 0.3) - (x > 0.3001)",
        "abs(x - 0.30005) < 5e-5",
    ],
)
def test_a_thin_barrier_is_found_however_it_is_written(barrier):
    grid = np.append(np.linspace(0, 1, 11), 0.3001)
    energy = ground_energy(lambda x: 1e4 * ((x > 0.3) & (x < 0.3001)), grid)
    state = gpe.ground_state(gpe.Problem(gpe.box((0, 1)), f"1e4 * ({barrier})"))
    assert state.energy == pytest.approx(energy, rel=2e-10)


def test_a_very_high_wall():
    """The exact level solves k cot(ka) = −κ, which is k = π / (a + 1/κ) to order κ⁻³."""
    state = gpe.ground_state(gpe.Problem(gpe.box((0, 1)), "1e10 * (x > 0.7)"), tol=1e-8)
    assert state.converged
    assert state.energy == pytest.approx((np.pi / (0.7 + 2e10**-0.5)) ** 2 / 2, rel=2e-8)


def test_a_start_in_the_wrong_well_ends_in_the_right_one():
    problem = gpe.Problem(gpe.box((-14, 14)), "min((x + 7)^2 / 2, (x - 7)^2 / 2 - 1e-6)")
    state = gpe.ground_state(problem, tol=1e-9, initial="exp(-(x + 7)^2 / 2)")
    assert state.converged
    assert state.energy == pytest.approx(0.5 - 1e-6, abs=1e-9)


@pytest.mark.slow
def test_the_larger_of_two_chambers_holds_the_state():
    """The coarse mesh favours the square, whose level is a little above the L-shape's."""
    side = np.pi * np.sqrt(2 / 9.6397238440219) * (1 - 1e-5)
    outline = [
        [0, 0],
        [1, 0],
        [1, 1],
        [2, 1],
        [2, 1.99],
        [3, 1.99],
        [3, 2 - side],
        [3 + side, 2 - side],
        [3 + side, 2],
        [0, 2],
    ]
    state = gpe.ground_state(gpe.Problem(gpe.polygon(outline, cells=12)), tol=1e-7, initial="x > 3")
    assert state.converged
    assert state.energy == pytest.approx(REFERENCES["lshape"].energy, abs=2e-6)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_dofs": 50, "tol": 1e-12}, "unknowns"),
        ({"max_seconds": 1e-3}, "time"),
        ({"tol": 1e-17}, "round-off"),
        ({"callback": lambda state: True}, "interrupted"),
    ],
)
def test_a_run_that_stops_short_says_why(options, reason):
    state = gpe.ground_state(gpe.read_problem("harmonic1d"), **options)
    assert (state.converged, state.stop_reason) == (False, reason)
    assert abs(state.energy - REFERENCES["harmonic1d"].energy) < 5 * state.error_estimate + 1e-12


def test_refinement_that_gains_nothing_is_stagnation(monkeypatch):
    monkeypatch.setattr("gpe_dolfinx.solver.plan.Plan.carry_out", lambda plan, arrival: arrival)
    state = gpe.ground_state(gpe.read_problem("harmonic1d"), degree=1)
    assert (state.converged, state.stop_reason) == (False, "stagnation")


@pytest.mark.parametrize("method", ["accelerated", "paper"])
def test_negative_potentials_are_reported_unshifted(method):
    problem = gpe.Problem(gpe.box((-9, 9)), "x^2 / 2 - 40")
    state = gpe.ground_state(problem, method=method, tol=1e-6)
    assert state.energy == pytest.approx(-39.5, abs=8e-5)
    assert state.energy_parts["potential"] == pytest.approx(-39.75, abs=1e-2)


@pytest.mark.parametrize(
    ("name", "mu", "rms"),
    [("harmonic1d", 35.5774608, 3.7750993), ("harmonic3d", 2.5861196, 1.5355999)],
)
def test_observables(name, mu, rms):
    problem = REFERENCES[name].problem()
    state = gpe.ground_state(problem)
    parts, dim = state.energy_parts, problem.domain.dim
    slack = 1e-7 if dim == 1 else 1e-4
    assert (state.chemical_potential, state.rms_radius) == pytest.approx((mu, rms), rel=slack)
    assert state.eigenvalue == 2 * state.chemical_potential
    assert sum(parts.values()) == pytest.approx(state.energy, rel=1e-13)
    virial = 2 * parts["kinetic"] - 2 * parts["potential"] + dim * parts["interaction"]
    assert abs(virial) < 10 * slack * state.energy


def test_the_peak_is_found_between_nodes():
    state = gpe.ground_state(gpe.Problem(gpe.box((-7, 8), (-7, 7.7)), "r^2 / 2"), tol=1e-11)
    assert state.peak_density == pytest.approx(1 / np.pi, rel=1e-5)


@pytest.mark.parametrize(
    ("side", "potential", "beta", "warned"),
    [
        (3, "r^2 / 2", 100, True),
        (8, "r^2 / 2", 100, False),
        (1, 0, 100, False),
        (1, "10 * x", 0, False),
        (1, "1 / r", 0, False),
        (1, "30 * (r > 0.5)", 0, False),
    ],
)
def test_a_warning_comes_only_when_a_trap_is_cut_off(side, potential, beta, warned):
    state = gpe.ground_state(gpe.Problem(gpe.box(*[(-side, side)] * 2), potential, beta), tol=1e-4)
    assert any("cuts off" in warning for warning in state.warnings) == warned


def test_walls_along_which_there_is_no_trap_draw_no_warning():
    assert not gpe.ground_state(gpe.Problem(gpe.box((-8, 8), (0, 1)), "x^2 / 2"), tol=1e-6).warnings
