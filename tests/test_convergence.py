"""The verdict: its checks, users' terms, and the constraints that it works under."""

import numpy as np
import pytest
import ufl
from helpers import slow_but
from hypothesis import given
from hypothesis import strategies as st

import gpe_dolfinx as gpe
from experiments.spectral import ground_energy
from gpe_dolfinx.convergence.numbers import Policy
from gpe_dolfinx.model.spin import Spin


def kinetic(factor):
    return lambda gas: factor(gas) * ufl.inner(gas.grad[0], gas.grad[0]) / 2


def test_a_heavy_mass_is_not_taken_for_converged():
    terms = {"heavy": kinetic(lambda gas: gas.number(-0.99))}
    state = gpe.ground_state(
        gpe.Problem(gpe.box((-4, 4), (-4, 4)), "r^2 / 2", terms=terms), tol=1e-8
    )
    assert state.converged and state.unique
    assert 0 < state.energy - 0.1 < min(1e-9, 1.2 * state.error_estimate)


@pytest.mark.parametrize(
    "term",
    [
        kinetic(lambda gas: -1),
        kinetic(lambda gas: -(gas.x[0] ** 2) / 9),
        kinetic(lambda gas: -gas.n[0]),
        lambda gas: 1.5 * gas.grad[0][0, 0] * gas.grad[0][0, 1],
    ],
)
def test_a_term_that_leaves_no_positive_kinetic_part_is_refused_by_name(term):
    terms = {"harmless": kinetic(lambda gas: 0 * gas.number(1)), "culprit": term}
    with pytest.raises(gpe.InputError, match=r"'culprit'.*positive kinetic"):
        gpe.ground_state(gpe.Problem(gpe.box((-4, 4), (-4, 4)), "r^2 / 2", terms=terms))


@pytest.mark.slow
def test_gradients_that_couple_two_species_soften_the_metric():
    """Both have the same state, whose mass is then 1 / (1 − 0.98)."""
    terms = {"drag": lambda gas: -0.98 * ufl.inner(*gas.grad)}
    problem = gpe.Problem(
        gpe.box((-4, 4)), "x^2 / 2", components=[gpe.Component()] * 2, terms=terms
    )
    state = gpe.ground_state(problem, tol=1e-6, degree=2)
    assert state.converged
    assert 0 < state.energy / (0.02**0.5 / 2) - 1 < 1e-6


def test_a_term_can_ask_for_a_complex_state():
    def favours_imaginary(gas):
        return -(gas.u[0][1] ** 2)

    favours_imaginary.is_complex = True
    problem = gpe.Problem(gpe.box((-8, 8)), "x^2 / 2", terms={"own": favours_imaginary})
    assert gpe.ground_state(problem, starts=1).energy == pytest.approx(-0.5, abs=1e-9)


def test_the_record_lists_the_checks_that_ran():
    problem = gpe.read_problem("harmonic1d")
    names = [
        "tolerance",
        "resolution",
        "algebraic_error",
        "chemical_potential",
        "sign",
        "no_lower_state",
    ]
    assert gpe.ground_state(problem).checks == dict.fromkeys(names, True)
    assert gpe.ground_state(problem, max_dofs=1).checks == {"tolerance": False, "resolution": True}


def test_a_chemical_potential_that_does_not_settle_is_reported(monkeypatch):
    monkeypatch.setattr("gpe_dolfinx.convergence.checks.POLICY", Policy(most_steps=4))
    state = gpe.ground_state(gpe.read_problem("lattice1d"))
    assert state.converged and state.checks["chemical_potential"] is False
    assert "has not settled" in state.warnings[0]


@pytest.mark.parametrize("is_complex", slow_but([False, True], False))
def test_a_saddle_is_never_returned_as_the_minimum(is_complex, monkeypatch):
    """An attractive gas that starts evenly in both wells, with nothing to tip it but the check."""
    monkeypatch.setattr("gpe_dolfinx.solver.initial.ripple", lambda space, random: 1.0)

    def nothing(gas):
        return gas.number(0) * gas.u[0][1] ** 2

    nothing.is_complex = True
    terms = {"nothing": nothing} if is_complex else None
    problem = gpe.Problem(gpe.box((-8, 8)), "x^2 / 2 + 6 * exp(-x^2)", -1, terms=terms)
    even, tipped = (
        gpe.ground_state(problem, tol=1e-6, initial=f"exp(-(x - {x})^2 / 8)") for x in (0, 3)
    )
    assert even.converged and even.checks["no_saddle"]
    assert even.energy == pytest.approx(tipped.energy, rel=2e-6)


@given(st.floats(-1, 1), st.lists(st.floats(1e-9, 1e3), min_size=3, max_size=3))
def test_the_retraction_meets_the_constraints_and_tangents_keep_them(magnetisation, norms):
    constraints = Spin(3, magnetisation=magnetisation).constraints()
    met = constraints.retracted(np.array(norms))
    assert [met.sum(), met[0] - met[2]] == pytest.approx([1, magnetisation], abs=1e-12)
    products = met * [1, -2, 5]
    tangent = products - constraints.along(met, products) * met
    assert constraints.weights @ tangent == pytest.approx([0, 0], abs=1e-9)


def test_a_fixed_chemical_potential_gives_the_norm_and_its_energy():
    problem = gpe.Problem(gpe.free_space(3), "r^2 / 2", 1, chemical_potential=21.446029615332)
    state = gpe.ground_state(problem, tol=1e-8)
    assert state.converged
    assert state.energy == pytest.approx(153774.71768609, rel=1e-8)
    assert state.norm == pytest.approx(1e4, rel=1e-8)


def test_just_above_the_lowest_level_the_gas_is_thin():
    state = gpe.ground_state(
        gpe.Problem(gpe.free_space(1), "x^2 / 2", 1, chemical_potential=0.5001)
    )
    assert state.norm == pytest.approx(1e-4 * np.sqrt(2 * np.pi), rel=1e-4)
    normalised = ground_energy(lambda x: x**2 / 2, np.linspace(-8, 8, 17), state.norm)
    assert state.energy == pytest.approx(state.norm * normalised, rel=1e-9)


@pytest.mark.parametrize(
    ("beta", "mu", "cause"),
    [
        (1, 0.4999, "only solution is zero"),
        (0, 0.3, "only solution is zero"),
        (-1, 2, "no minimum"),
        (0, 2, "no minimum"),
    ],
)
def test_a_chemical_potential_without_a_ground_state_is_refused(beta, mu, cause):
    with pytest.raises(gpe.InputError, match=cause):
        gpe.ground_state(gpe.Problem(gpe.free_space(1), "x^2 / 2", beta, chemical_potential=mu))
