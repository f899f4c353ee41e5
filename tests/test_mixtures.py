"""Several condensates in one problem."""

import numpy as np
import pytest
from helpers import slow_but

import gpe_dolfinx as gpe
from experiments.references import HALVES, LINE, MIXTURES, PLANE, TRAP
from experiments.spectral import ground_energy

EDGES = np.linspace(-14, 14, 29)


def random_shares(seed):
    """Two for the first seed, three for the next, and so on up to four."""
    random = np.random.default_rng(seed)
    return random, random.dirichlet(np.full(2 + seed % 3, 3))


@pytest.mark.parametrize("seed", slow_but(range(6), 0, 3))
def test_identical_components_equal_the_single_gas(seed):
    random, shares = random_shares(seed)
    beta, tilt = random.uniform(1, 200), random.uniform(-2, 2)
    components = [gpe.Component(share) for share in shares]
    problem = gpe.Problem(LINE, f"x^2 / 2 + {tilt} * sin(x)", beta, components=components)
    state = gpe.ground_state(problem)
    expected = ground_energy(lambda x: x**2 / 2 + tilt * np.sin(x), EDGES, beta)
    assert state.energy == pytest.approx(expected, rel=1e-9)
    assert [own["share"] for own in state.components] == pytest.approx(shares, abs=1e-13)


@pytest.mark.parametrize("seed", slow_but(range(6), 0, 3))
def test_components_without_cross_terms_equal_their_parts(seed):
    random, shares = random_shares(seed)
    betas, masses, centres = random.uniform([[0], [0.5], [-2]], [[99], [3], [2]], (3, len(shares)))
    parts = list(zip(shares, masses, centres, strict=True))
    components = [gpe.Component(share, mass, f"(x - {c})^2 / 2") for share, mass, c in parts]
    state = gpe.ground_state(gpe.Problem(LINE, 0, np.diag(betas), components=components))
    expected = sum(
        share / m * ground_energy(lambda x, m=m: m * x**2 / 2, EDGES, m * share * beta)
        for (share, m, _), beta in zip(parts, betas, strict=True)
    )
    assert state.energy == pytest.approx(expected, rel=1e-9)


def test_components_that_separate_break_the_traps_symmetry():
    state = gpe.ground_state(MIXTURES["separated"].problem())
    assert (state.unique, state.symmetry) == (False, [])
    left, right = state([-3, 3]) ** 2
    assert left == pytest.approx(right[::-1], abs=1e-5)
    assert left.max() > 1e4 * left.min()
    nested = max(start["energy"] for start in state.record["starts"])
    assert nested == pytest.approx(8.889290944432, abs=1e-3)


@pytest.mark.slow
def test_exchange_sets_the_shares():
    state = gpe.ground_state(MIXTURES["rabi"].problem(), tol=1e-11)
    assert state.components[0]["share"] == pytest.approx(0.375561349935, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"tol": 1e-8}, {"method": "paper", "tol": 1e-5}])
def test_a_mixture_is_saved_resumed_and_drawn(folder, options):
    problem = gpe.Problem(gpe.box((-12, 12)), TRAP, [[100, 150], [150, 100]], components=HALVES)
    gpe.ground_state(problem, **options | {"tol": 1e-3}, out=folder)
    state = gpe.ground_state(problem, **options, out=folder, resume=True)
    assert state.energy == pytest.approx(MIXTURES["separated"].energy, rel=1.5 * options["tol"])
    assert len(gpe.load(folder).plot().axes[0].lines) == 2


@pytest.mark.slow
def test_identical_components_rotate_like_the_single_gas_or_better():
    """They have more freedom: one can fill the other's vortex core."""
    problem = gpe.Problem(PLANE, TRAP, 100, 0.5, components=HALVES)
    state = gpe.ground_state(problem, tol=1e-5, starts=3)
    assert state.converged
    assert state.energy < 3.8689217117 * (1 + 1e-5)
    assert state.angular_momentum > 0.3


def test_units_take_each_species():
    common = {"trap_frequency_hz": 50, "tight_frequencies_hz": [900, 900]}
    lengths = [[100, 20], [20, 60]]
    both = gpe.Units(mass_amu=[87, 41], atoms=[300, 100], scattering_length_a0=lengths, **common)
    first = gpe.Units(mass_amu=87, atoms=400, scattering_length_a0=100, **common)
    problem = gpe.Problem(LINE, TRAP, units=both)
    assert problem.beta[0][0] == pytest.approx(gpe.Problem(LINE, TRAP, units=first).beta)
    shares = [own["share"] for own in gpe.ground_state(problem).components]
    assert shares == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("beta", "components", "cause"),
    [
        ([[1, 2, 3], [2, 1, 3]], HALVES, "2 × 2 matrix"),
        ([[1, 2], [3, 1]], HALVES, "symmetric"),
        (1, [gpe.Component(0.5), gpe.Component(0.6)], "sum to 1.1"),
        (1, [gpe.Component(mass=0), gpe.Component()], "mass of component 1"),
        (1, [gpe.Component()] * 5, "1 to 4 components"),
    ],
)
def test_a_bad_mixture_is_refused(beta, components, cause):
    with pytest.raises(gpe.InputError, match=cause):
        gpe.Problem(LINE, TRAP, beta, components=components)
