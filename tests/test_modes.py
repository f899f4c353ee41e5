"""Bogoliubov modes."""

import json
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.special
from helpers import run_gpe, slow_but

import gpe_dolfinx as gpe
from experiments.references import LINE, MIXTURES, PLANE, SPACE, TRAP
from gpe_dolfinx.fem import factors

IN_2D = [1, 1, 1.4643145086, 1.4643145086, 1.89963452, 1.89963452, 2, 2.3591954212, 2.3591954212]
IN_2D += [2.6893383318] * 2
IN_3D = [1] * 3 + [1.5569530276] * 5 + [2.1467794136] * 7 + [2.181071382]
OF_A_VORTEX = [-0.3419555872, 1, 1, 1.1575660781, 1.5265241478, 1.6853263894]
DRUM = sorted(j**2 / 2 for m in range(-4, 5) for j in scipy.special.jn_zeros(abs(m), 2))

# The problem, the state's options, the modes' tolerance, and their frequencies.
KNOWN = {
    "2d": (lambda: gpe.Problem(PLANE, TRAP, 100), {}, 3e-9, IN_2D),
    "mirrors": (lambda: gpe.Problem(gpe.box((-8, 8), (-8, 8)), TRAP, 100), {}, 1e-6, IN_2D),
    "no symmetry": (lambda: gpe.Problem(PLANE, TRAP, 100), {"symmetry": "none"}, 1e-5, IN_2D),
    "3d": (lambda: gpe.Problem(SPACE, TRAP, 100), {}, 4e-6, IN_3D),
    "vortex": (lambda: gpe.Problem(PLANE, TRAP, 100, winding=1), {}, 3e-9, OF_A_VORTEX),
    "ideal": (lambda: gpe.Problem(LINE, TRAP), {}, 1e-9, np.arange(1, 31)),
    "drum": (lambda: gpe.Problem(gpe.disc(1)), {}, 1e-8, np.array(DRUM[1:9]) - DRUM[0]),
    "hydrogen": (lambda: gpe.Problem(SPACE, "-1 / r"), {}, 1e-5, [3 / 8] * 4),
    "corner": (lambda: gpe.read_problem("lshape"), {}, 1e-6, [2.77876404, 5.04974248]),
}


def modes_of(problem, count, **options):
    return gpe.modes(gpe.ground_state(problem), count, **options)


@pytest.fixture(scope="module")
def trapped():
    return modes_of(gpe.Problem(PLANE, TRAP, 100), 7)


@pytest.mark.parametrize("name", slow_but(KNOWN, "2d", "vortex", "ideal", "drum"))
def test_known_frequencies_come_with_their_multiplicity(name):
    problem, options, tol, expected = KNOWN[name]
    found = gpe.modes(gpe.ground_state(problem(), **options), len(expected), tol=tol)
    assert (found.converged, found.stable, found.minimum) == (True, True, name != "vortex")
    assert found.frequencies == pytest.approx(expected, abs=tol * max(expected))
    assert found.error_estimates.max() <= tol * max(expected)


@pytest.mark.parametrize("seed", slow_but(range(6), 0))
def test_the_centre_of_mass_swings_at_the_traps_frequencies(seed):
    """Kohn's theorem, which holds for any interaction."""
    random = np.random.default_rng(seed)
    dim, beta = 1 + (seed > 0), random.uniform(-2, 300)
    trap, further = random.uniform(1, 1.3, dim), "20 * n^2.5" if seed == 5 else None
    V = " + ".join(f"({w} * {x})^2 / 2" for w, x in zip(trap, "xy", strict=False))
    found = modes_of(gpe.Problem(gpe.free_space(dim), V, beta, interaction=further), dim)
    assert found.frequencies == pytest.approx(np.sort(trap), rel=1e-6)


@pytest.mark.slow
def test_kohns_mode_and_the_breathing_mode_of_a_mixture():
    found = modes_of(MIXTURES["mixed"].problem(), 20)
    assert [np.isclose(found.frequencies, exact, atol=3e-6).sum() for exact in (1, 2)] == [2, 1]


def test_the_functions_are_normalised_and_kohns_mode_shifts_the_density(trapped):
    x = np.linspace(-7, 7, 71)
    points = np.stack(np.meshgrid(x, x), axis=-1)
    for k in range(7):
        norm = np.sum(np.abs(trapped.u(k, points)) ** 2 - np.abs(trapped.v(k, points)) ** 2)
        assert norm * 0.2**2 == pytest.approx(1, abs=1e-5)
    line, step = np.c_[np.linspace(0.5, 3.5, 7), np.zeros(7)], np.array([1e-4, 0])
    slope = (trapped.state(line + step) ** 2 - trapped.state(line - step) ** 2) / 2e-4
    assert np.abs(trapped.density_change(0, line)) == pytest.approx(-slope / 2, rel=1e-3)


@pytest.mark.slow
def test_a_dark_soliton_snakes_in_a_wide_trap_but_not_in_a_narrow_one():
    wide, narrow = (
        modes_of(gpe.Problem(PLANE, V, beta, odd=["x"]), 4, tol=1e-5)
        for V, beta in [(TRAP, 100), ("(x^2 + 100 * y^2) / 2", 5)]
    )
    assert (wide.converged, wide.stable, wide.minimum) == (True, False, False)
    assert wide.growth_rates.max() > 1
    assert (narrow.converged, narrow.stable, narrow.minimum) == (True, True, False)


@pytest.mark.slow
@pytest.mark.parametrize("omega", [0.33, 0.35])
def test_a_vortex_is_a_minimum_once_the_trap_turns_fast_enough(omega):
    found = modes_of(gpe.Problem(PLANE, TRAP, 100, omega, winding=1), 2)
    assert found.frequencies == pytest.approx([OF_A_VORTEX[0] + omega, 1 - omega], abs=1e-6)
    assert (found.stable, found.minimum) == (True, omega > -OF_A_VORTEX[0])


@pytest.mark.slow
def test_a_vortex_found_without_symmetry_has_the_same_modes():
    state = gpe.ground_state(gpe.Problem(PLANE, TRAP, 100, 0.5), starts=2, tol=1e-6)
    found = gpe.modes(state, 3, tol=1e-5)
    expected = [OF_A_VORTEX[0] + 0.5, 1 - 0.5, OF_A_VORTEX[5] - 2 * 0.5]
    assert found.frequencies == pytest.approx(expected, abs=1e-5)


def test_a_bright_soliton_has_no_bound_modes():
    found = modes_of(gpe.read_problem("soliton"), 3)
    assert (found.converged, found.minimum, len(found.frequencies)) == (True, True, 0)
    assert found.record["continuum"] == pytest.approx(1 / 2)


def test_modes_are_saved_and_drawn_and_a_loaded_state_has_them_too(trapped, folder):
    trapped.save(folder)
    loaded, points = gpe.load_modes(folder), [[1, 2], [-0.5, 0.3]]
    assert loaded.record == trapped.record == json.loads((folder / "modes.json").read_text())
    assert loaded.v(3, points) == pytest.approx(trapped.v(3, points), abs=1e-12)
    assert loaded.plot().axes[0].lines[1].get_ydata() == pytest.approx(IN_2D[:7], abs=1e-5)
    assert len(loaded.plot("modes").axes) == 7
    assert gpe.modes(gpe.load(folder), 3).frequencies == pytest.approx(IN_2D[:3], abs=2e-6)
    with pytest.raises(gpe.InputError, match="already holds modes"):
        trapped.save(folder)


def test_a_loaded_state_needs_the_problem_that_only_python_can_state(folder):
    problem = gpe.Problem(gpe.box((-8, 8)), lambda x: x[0] ** 2 / 2, 10)
    gpe.ground_state(problem, out=folder)
    with pytest.raises(gpe.InputError, match="does not hold its whole problem"):
        gpe.modes(gpe.load(folder), 1)
    with pytest.raises(gpe.InputError, match="another beta"):
        gpe.modes(gpe.load(folder), 1, problem=gpe.Problem(gpe.box((-8, 8)), TRAP, 11))
    assert gpe.modes(gpe.load(folder), 1, problem=problem).frequencies == pytest.approx([1])


def test_requests_that_cannot_be_met_are_refused(trapped, monkeypatch):
    for request, cause in [({"count": 101}, "at most 100"), ({"count": 0}, "count")]:
        with pytest.raises(gpe.InputError, match=cause):
            gpe.modes(trapped.state, **request)
    with pytest.raises(gpe.InputError, match="converged"):
        gpe.modes(gpe.ground_state(gpe.read_problem("harmonic"), max_dofs=10))
    monkeypatch.setattr(factors, "PETSc", Mock(**{"Sys.hasExternalPackage.return_value": False}))
    with pytest.raises(ImportError, match="built with MUMPS"):
        gpe.modes(trapped.state)
    assert gpe.ground_state(gpe.read_problem("harmonic1d")).converged


@pytest.mark.launches
@pytest.mark.slow
def test_the_command_takes_a_saved_run_and_gives_hertz(tmp_path):
    (tmp_path / "lab.toml").write_text(
        'potential = "x^2 / 2"\n[domain]\nfree = 1\n[units]\nmass_amu = 87\natoms = 1000\n'
        "scattering_length_a0 = 100\ntrap_frequency_hz = 12\ntight_frequencies_hz = [900, 900]\n"
    )
    run_gpe("solve", "lab.toml", "--out", "run", cwd=tmp_path)
    words = "modes", "run", "--count", 2, "--out", "run"
    record = json.loads(run_gpe(*words, "--json", cwd=tmp_path, ranks=2).stdout)
    assert record["laboratory"]["frequencies_hz"] == pytest.approx([12, 12 * 3**0.5], rel=3e-3)
    assert "already holds modes" in run_gpe(*words, cwd=tmp_path, status=2).stderr
    assert {"run/spectrum.png", "run/modes.png"} < set(
        run_gpe("plot", "run", cwd=tmp_path).stdout.split()
    )
    assert "did not converge" in run_gpe("modes", "harmonic", "--max-dofs", 10, status=3).stderr
