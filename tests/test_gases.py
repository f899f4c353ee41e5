"""Attraction, further densities, and terms of the user's own."""

import numpy as np
import pytest
import ufl
from helpers import scale, slow_but

import gpe_dolfinx as gpe
from experiments.spectral import ground_energy

LINE = gpe.free_space(1)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "held", "lost"), [(2, -5.8, -5.9), (3, -7.1, -7.4)])
def test_a_trap_holds_attraction_up_to_its_threshold(dim, held, lost):
    below, above = (
        gpe.ground_state(gpe.Problem(gpe.free_space(dim), "r^2 / 2", beta), tol=1e-4)
        for beta in (held, lost)
    )
    assert (below.converged, below.unique, below.metastable) == (True, False, dim == 3)
    assert (above.converged, above.stop_reason) == (False, "collapse")


@pytest.mark.slow
def test_a_quintic_attraction_collapses_in_1d():
    state = gpe.ground_state(gpe.Problem(LINE, "x^2 / 2", interaction="-5 * n^3"))
    assert (state.converged, state.stop_reason) == (False, "collapse")


@pytest.mark.parametrize(
    "options",
    slow_but(
        [{}, {"method": "paper", "tol": 1e-5}, {"indicator": "submesh", "degree": 2, "tol": 1e-5}],
        {},
    ),
)
def test_the_tonks_gas_in_a_trap_by_a_manufactured_solution(options):
    """V is such that the harmonic oscillator's Gaussian is the ground state, with μ = 1/2."""
    V = "x^2 / 2 - 3 * g * exp(-2 * x^2) / pi"
    problem = gpe.Problem(gpe.box((-8, 8)), V, interaction="g * n^3", parameters={"g": 4})
    state = gpe.ground_state(problem, **{"tol": 1e-10} | options)
    assert state.converged
    exact, allowed = 1 / 2 - 2 * 4 / (np.pi * 3**0.5), state.record["settings"]["tol"]
    assert state.energy == pytest.approx(exact, abs=1.5 * allowed * scale(state))


def test_beta_may_vary_and_change_its_sign():
    """Manufactured likewise."""
    beta = "(3 + 5 * sin(x))"
    problem = gpe.Problem(gpe.box((-8, 8)), f"x^2 / 2 - {beta} * exp(-x^2) / sqrt(pi)", beta)
    state = gpe.ground_state(problem)
    assert (state.converged, state.unique) == (True, False)
    assert state.energy == pytest.approx(1 / 2 - 3 / 2 / np.sqrt(2 * np.pi), abs=1e-9)


@pytest.mark.parametrize("interaction", ["10 * n^2", lambda n, x: 10 * n**2])
def test_an_interaction_that_is_a_contact_term_equals_beta(interaction):
    state = gpe.ground_state(gpe.Problem(LINE, "x^2 / 2", 5, interaction=interaction))
    expected = ground_energy(lambda x: x**2 / 2, np.linspace(-9, 9, 19), 25)
    assert state.energy == pytest.approx(expected, rel=2e-10)
    assert sum(state.energy_parts.values()) == pytest.approx(state.energy)


def test_a_term_of_ones_own_changes_the_mass():
    def more(gas):
        return 3 * ufl.inner(gas.grad[0], gas.grad[0]) / 2

    state = gpe.ground_state(gpe.Problem(gpe.box((-12, 12)), "x^2 / 2", terms={"more": more}))
    assert state.energy == pytest.approx(1, abs=1e-9)
    assert state.energy_parts["more"] == pytest.approx(3 / 8, abs=1e-5)


@pytest.mark.parametrize(
    ("V", "more", "cause"),
    [
        ("x^2 / 2", {"interaction": "log(n - 1)"}, "interaction"),
        ("x^2 / 2", {"interaction": "m * n^2"}, "'m'"),
        ("x^2 / 2", {"terms": {"odd": lambda gas: gas.nothing}}, "the term 'odd' failed"),
        (0, {"beta": 1}, "nothing binds"),
    ],
)
def test_an_energy_that_cannot_be_minimised_is_refused(V, more, cause):
    with pytest.raises(gpe.InputError, match=cause):
        gpe.ground_state(gpe.Problem(LINE, V, **more))


def test_a_negative_scattering_length_gives_the_soliton_of_its_beta():
    units = gpe.Units(
        mass_amu=7.016,
        atoms=2000,
        scattering_length_a0=-3,
        trap_frequency_hz=50,
        tight_frequencies_hz=[700, 700],
    )
    problem = gpe.Problem(LINE, units=units)
    assert problem.beta < 0
    assert gpe.ground_state(problem).energy == pytest.approx(-(problem.beta**2) / 24, rel=1e-9)


def test_a_soliton_uses_its_mirror_unless_it_is_started_elsewhere():
    centred, moved = (
        gpe.ground_state(gpe.read_problem("soliton"), initial=start)
        for start in (None, "sech(x - 3)")
    )
    assert (centred.symmetry, moved.symmetry) == (["x"], [])
    assert [centred.energy, moved.energy] == pytest.approx([-1 / 6] * 2, abs=1e-10)
    assert abs(moved([3.0])[0]) == pytest.approx(0.5**0.5, rel=0.01)
