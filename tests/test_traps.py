"""Traps as laboratories have them: open wells, separated mixtures, and limits on time."""

import numpy as np
import pytest
from helpers import DATA, scale

import gpe_dolfinx as gpe
from experiments import many_starts
from experiments.spectral import ground_energy
from gpe_dolfinx.solver.minimum import Minimum


def solved(name, **options):
    return gpe.ground_state(gpe.read_problem(DATA / "problems" / f"{name}.toml"), **options)


def test_an_optical_trap_under_gravity_is_metastable():
    state = solved("gravity", tol=1e-9)
    assert state.converged and state.metastable and not state.unique and not state.warnings
    assert state.energy == pytest.approx(-44.0224524, abs=1e-7)
    assert state.chemical_potential == pytest.approx(-41.809153, abs=1e-6)


@pytest.mark.slow
def test_hydrogen_in_a_weak_field_has_the_stark_shift():
    assert solved("stark").metastable
    state = gpe.ground_state(gpe.Problem(gpe.free_space(3), "-1/r + 1e-3 * z"), tol=1e-8)
    assert state.converged and state.metastable
    assert state.energy == pytest.approx(-0.5 - 9e-6 / 4, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "V", "walls"),
    [
        (
            "-50 * exp(-x^2 / 100) + 0.9 * x",
            lambda x: 0.9 * x - 50 * np.exp(-x * x / 100),
            (-15, 15),
        ),
        (
            "-30 * exp(-(x - 40)^2 / 9) - x / 2",
            lambda x: -x / 2 - 30 * np.exp(-((x - 40) ** 2) / 9),
            (34, 46),
        ),
        ("x^2 / 2 - x^4 / 800", lambda x: x**2 / 2 - x**4 / 800, (-12, 12)),
        ("8 * x^2 * exp(-x^2 / 30)", lambda x: 8 * x**2 * np.exp(-x * x / 30), (-5.5, 5.5)),
    ],
)
def test_open_wells_hold_the_state_that_walls_at_their_barriers_would(text, V, walls):
    state = gpe.ground_state(gpe.Problem(gpe.free_space(1), text, 20))
    assert state.converged and state.metastable and not state.warnings
    assert state.energy == pytest.approx(ground_energy(V, np.linspace(*walls, 31), 20), rel=2e-10)


def test_a_slanted_tilt_gives_what_an_upright_one_does():
    upright, slanted = (
        gpe.ground_state(
            gpe.Problem(gpe.free_space(2), f"-20 * exp(-r^2 / 16) + {tilt}", 30), tol=1e-6
        )
        for tilt in ("y", "0.6 * x - 0.8 * y")
    )
    assert slanted.converged and slanted.metastable
    assert slanted.energy == pytest.approx(upright.energy, rel=1e-6)


def test_a_gas_that_would_spill_is_refused_with_the_barrier_and_mu():
    x = np.linspace(-30, 0, 3001)
    barrier = (0.9 * x - 50 * np.exp(-x * x / 100)).max()
    problem = gpe.Problem(gpe.free_space(1), "-50 * exp(-x^2 / 100) + 0.9 * x", 2000)
    with pytest.raises(gpe.InputError, match=f"spill.*μ is about.*barrier.*{barrier:.2f}"):
        gpe.ground_state(problem)


def test_a_leak_that_the_estimate_cannot_cover_draws_a_warning():
    problem = gpe.Problem(gpe.free_space(1), "-3 * exp(-x^2 / 2) + 0.3 * x")
    loose, tight = (gpe.ground_state(problem, tol=tol) for tol in (1e-3, 1e-10))
    assert loose.converged and not loose.warnings
    assert not tight.converged and "leaks" in tight.warnings[0]


def test_in_a_box_the_floor_wins_but_the_well_is_pointed_out():
    state = solved("floor")
    assert state.converged and not state.metastable
    assert state.energy == pytest.approx(-67.497, abs=1e-3)
    assert ["could hold it" in warning for warning in state.warnings] == [True]


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "is_metastable"), [(-60, True), (-80, False)])
def test_a_droplet_is_metastable_above_the_dispersed_gas(beta, is_metastable):
    state = gpe.ground_state(gpe.read_problem(DATA / "problems" / "loose_droplet.toml", beta=beta))
    assert state.converged
    assert state.metastable == is_metastable == (state.energy > 0)


@pytest.mark.parametrize("tol", [1e-10, 1e-2])
def test_a_mixture_separates_at_a_barrier_and_the_lowest_start_is_returned(tol):
    state = solved("barrier_mixture", tol=tol)
    assert state.energy == pytest.approx(4.172436950, abs=1e-9 + tol * scale(state))
    assert state.energy <= min(start["energy"] for start in state.record["starts"]) + 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("kind", many_starts.KINDS)
def test_the_seeded_starts_do_as_well_as_many_random_ones(kind):
    assert many_starts.excess(kind, seed=0) < 1e-7


@pytest.mark.parametrize("limit", [3, 8, 25, 70])
def test_a_run_that_ends_for_time_has_used_half_of_it(limit, monkeypatch):
    """On a clock by which a level takes a second for every thousand unknowns."""
    now, solve = [0.0], Minimum.solve

    def timed(goal, task, arrival):
        result = solve(goal, task, arrival)
        now[0] += arrival.space.unknowns / 1000
        return result

    monkeypatch.setattr("gpe_dolfinx.runtime.clock.perf_counter", lambda: now[0])
    monkeypatch.setattr(Minimum, "solve", timed)
    problem = gpe.Problem(
        gpe.box((-6, 7), (-6, 7), cells=4), "r^2 / 2 + 9 * sin(5 * x) * sin(4 * y)", 10
    )
    state = gpe.ground_state(problem, tol=1e-12, max_seconds=limit)
    assert state.stop_reason == "time"
    assert limit / 2 <= now[0] <= 1.25 * limit  # a real level would cut itself short
