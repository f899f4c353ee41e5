"""Bogoliubov modes."""

import json
import shutil
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.special
from helpers import COMM, DATA, bump, energy_of, run_gpe, shaken_mesh, slow_but

import gpe_dolfinx as gpe
from experiments.references import LINE, MIXTURES, PLANE, SPACE, TRAP
from gpe_dolfinx.bogoliubov import goal
from gpe_dolfinx.bogoliubov.sectors import Background
from gpe_dolfinx.bogoliubov.stationary import stationary
from gpe_dolfinx.fem import factors
from gpe_dolfinx.runtime import parallel
from gpe_dolfinx.solver.minimum import estimate_flow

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


TWO_CLOUDS = "x^2 / 2 + 200 * exp(-x^2)"


def ring(length):
    return gpe.box((0, length), periodic=True)


def sound(q, interaction):
    """Bogoliubov's frequencies in a uniform gas."""
    return np.sqrt(np.square(q) / 2 * (np.square(q) / 2 + 2 * interaction))


def dense_modes(state, V, beta, half=12, size=384):
    """Those of positive norm or growth, for the real state near this one, on a Fourier grid."""
    x, h = np.linspace(-half, half, size, endpoint=False, retstep=True)
    k, u, mu = 2 * np.pi * np.fft.fftfreq(size, h), state(x), state.chemical_potential
    single = np.fft.ifft(k[:, None] ** 2 / 2 * np.fft.fft(np.eye(size), axis=0), axis=0).real
    for _ in range(4):
        minus = single + np.diag(V(x) + beta * u**2 - mu)
        plus = minus + np.diag(2 * beta * u**2)
        bordered = np.block([[plus, -u[:, None]], [2 * h * u, 0]])
        step = np.linalg.solve(bordered, np.append(minus @ u, h * u @ u - 1))
        u, mu = u - step[:-1], mu - step[-1]
    values, vectors = np.linalg.eig(np.block([[0 * plus, minus], [plus, 0 * plus]]))
    norms, grows = np.sum(vectors[:size].conj() * vectors[size:], axis=0).real, values.imag > 1e-4
    kept = (grows | (np.abs(values.imag) < 1e-4) & (norms > 0)) & (np.abs(values) > 1e-4)
    return values[kept][np.argsort(values.real[kept])]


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
    assert {"tolerance", "second_mesh", "resolution", "same_state"} < found.checks.keys()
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


def test_the_states_estimate_shows_the_mesh_and_not_the_iteration(monkeypatch):
    ratios = []

    def watched(task, *others):
        flow, estimate = stationary(task, *others)
        ratios.append(estimate.discretisation / estimate_flow(task, flow).discretisation)
        return flow, estimate

    monkeypatch.setattr(goal, "stationary", watched)
    assert modes_of(gpe.Problem(LINE, TRAP, 1e4), 2, tol=1e-5).converged
    assert 0.5 < min(ratios) <= max(ratios) < 2


def test_the_linear_gas_of_the_estimates_feels_the_whole_mean_field():
    problem = gpe.Problem(gpe.box((-1, 1), (-1, 1)), "3 + x + 4 * r^2", 7)
    energy = energy_of(problem, shaken_mesh(2, 3), 3, 0.1)
    state = energy.at(bump(energy.space))
    linear = Background(problem, energy, state).linear(energy.space)
    assert np.allclose(linear.apply(state.u).derivative, energy.apply(state.u).derivative, 0, 1e-12)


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


@pytest.mark.parametrize("seed", slow_but(range(9), 1))
def test_frequencies_and_growth_rates_agree_with_a_dense_solver(seed):
    """For ground states, and for excited ones that have negative and growing modes."""
    random = np.random.default_rng(seed)
    beta, height, centre = random.uniform([1, -3, -1], [30, 3, 1])
    problem = gpe.Problem(LINE, f"x^2 / 2 + {height} * exp(-(x - {centre})^2)", beta)
    found = gpe.modes(gpe.stationary_state(problem, excited=seed % 3), 6, tol=1e-7)
    exact = dense_modes(
        found.state, lambda x: x**2 / 2 + height * np.exp(-((x - centre) ** 2)), beta
    )
    errors = np.abs(found.frequencies + 1j * found.growth_rates - exact[:6])
    assert (found.converged, found.stable) == (True, exact.imag.max() < 1e-4)
    assert found.minimum == (seed % 3 == 0)
    assert errors.max() <= 1e-7 * np.abs(exact[:6]).max()


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_two_clouds_have_a_mode_next_to_zero_with_its_own_estimate(tol):
    found = modes_of(gpe.Problem(LINE, TWO_CLOUDS, 100), 4, tol=tol)
    assert (found.converged, found.stable, found.minimum) == (True, True, True)
    assert abs(found.frequencies[0] - 1e-8) < found.error_estimates[0] < 4e-6
    assert found.frequencies[1:] == pytest.approx([2.04364968] * 2 + [3.7464949], abs=5e-8)
    assert found.error_estimates[1:].max() < 3.75 * tol
    assert ["next to zero" in warning for warning in found.warnings] == [True] * (tol < 1e-6)


def test_three_unequal_clouds_have_two_modes_next_to_zero():
    V = "x^2 / 2 + 300 * exp(-2 * (x - 2)^2) + 300 * exp(-2 * (x + 2.2)^2)"
    found = modes_of(gpe.Problem(LINE, V, 300), 3)
    assert (found.converged, found.minimum, found.growth_rates.any()) == (True, True, False)
    assert (np.abs(found.frequencies) < found.error_estimates).tolist() == [True, True, False]


@pytest.mark.slow
def test_a_separated_mixture_is_stable_and_lists_no_growth():
    """One species lies on both sides of the other."""
    species = [gpe.Component(0.5), gpe.Component()]
    problem = gpe.Problem(LINE, TRAP, [[1000, 3000], [3000, 600]], components=species)
    found = gpe.modes(gpe.ground_state(problem, starts=1), 3)
    assert (found.converged, found.stable, found.growth_rates.any()) == (True, True, False)
    assert abs(found.frequencies[0]) < found.error_estimates[0] < 1e-5
    assert found.frequencies[1] == pytest.approx(1, abs=2e-6)


def test_the_warning_about_bound_modes_says_how_far_they_were_sought():
    """Morse's ninth excited level, at 90, is within 1% of the continuum."""
    found = modes_of(
        gpe.Problem(LINE, "100 * (1 - exp(x))^2", components=[gpe.Component(mass=0.5)]), 12
    )
    assert found.frequencies == pytest.approx([k * (19 - k) for k in range(1, 9)], abs=9e-5)
    assert "below the frequency 89.3475. None was sought from there to 90.25" in found.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_multigrid_finds_the_same_modes_as_factors(seed, monkeypatch):
    """On the same mesh. The first trap is round, so its modes come in clusters of 3 and 5."""
    beta, *numbers = np.random.default_rng(seed).uniform([0, 0, -1, -1], [100, 3, 1, 1])
    bump = "{} * exp(-(x - {})^2 - (y - {})^2 - z^2)".format(*numbers) if seed else "0"
    problem = gpe.Problem(gpe.box(*[(-4, 4)] * 3, cells=3), f"r^2 / 2 + {bump}", beta)
    state, found = gpe.ground_state(problem, tol=1e-2, symmetry="none", starts=1), []
    for most in (0, 10**9):
        monkeypatch.setattr(goal, "NUMBERS", replace(goal.NUMBERS, most_factorised=most))
        found.append(gpe.modes(state, 8, tol=1e-3, max_dofs=1))
    assert (found[0].checks["positive"], found[1].checks["inertia"]) == (True, True)
    assert found[0].frequencies == pytest.approx(found[1].frequencies, abs=2e-4)


def test_a_run_that_stops_short_is_resumed_from_its_last_level(trapped, folder):
    request = {"count": 3, "tol": 1e-10, "out": folder}
    short = gpe.modes(trapped.state, max_dofs=1, **request)
    whole = gpe.modes(gpe.load(folder), resume=True, **request)
    assert (short.stop_reason, whole.converged) == ("unknowns", True)
    assert whole.record["levels"][0]["dofs"] == short.dofs
    assert whole.frequencies == pytest.approx(IN_2D[:3], abs=3e-10)
    assert gpe.modes(gpe.load(folder), resume=True, **request).record == whole.record


def test_each_level_leaves_a_checkpoint(trapped, folder, monkeypatch):
    def killed(*_):
        raise parallel.shared(gpe.SolverError("killed"))

    monkeypatch.setattr(goal, "_unpacked", killed)
    with pytest.raises(gpe.SolverError, match="killed"):
        gpe.modes(trapped.state, 3, out=folder)
    left = gpe.load_modes(folder)
    assert (left.converged, left.stop_reason) == (False, "unfinished")
    assert left.frequencies == pytest.approx(IN_2D[:3], abs=1e-3)


def test_an_ideal_gas_has_mathieus_bands():
    """V = 2q·sin²x has the levels q + a/2, where a is a characteristic value for q."""
    state = gpe.ground_state(gpe.Problem(ring(np.pi), "5 * sin(x)^2"))
    found = gpe.modes(state, 3, wavevector=[[0], [1]], points=3, tol=1e-9)
    a, b = (of(np.arange(5), 2.5) for of in (scipy.special.mathieu_a, scipy.special.mathieu_b))
    expected = (np.array([[b[2], a[2], b[4]], [b[1], a[1], b[3]]]) - a[0]) / 2
    assert found.wavevectors.tolist() == [[0], [0.5], [1]]
    assert found.frequencies[::2] == pytest.approx(expected, abs=1e-9)
    bands = [line.get_ydata() for line in found.plot().axes[0].lines]
    assert [band[0] for band in bands] == pytest.approx([0, *expected[0, :2]])
    inside, beyond = found.u((1, 2), [0.4, 0.4 + np.pi])
    assert beyond == pytest.approx(inside * np.exp(0.5j * np.pi))


@pytest.mark.parametrize(
    ("k", "q"), [(0, 0.3), (0, 1), pytest.param(0.2, -1.7, marks=pytest.mark.slow)]
)
def test_a_uniform_gas_has_bogoliubovs_dispersion(k, q):
    """It is shifted if the gas flows. The zero mode is left out."""
    state = gpe.ground_state(gpe.Problem(ring(2 * np.pi), 0, 3, quasimomentum=k))
    found, waves = gpe.modes(state, 4, wavevector=q, tol=1e-9), q + np.arange(-5, 6)
    expected = np.sort((sound(waves, 3 / (2 * np.pi)) + k * waves)[waves != 0])[:4]
    assert found.frequencies == pytest.approx(expected, abs=1e-9)
    assert np.ptp(np.abs(found.density_change(0, np.arange(5.0)))) < 1e-5 or q == 1


def test_wave_vectors_that_make_no_sense_are_refused():
    state = gpe.ground_state(gpe.Problem(ring(2 * np.pi), 0, 3))
    for request, cause in [
        ({"wavevector": [1, 0]}, "needs 1 number"),
        ({"wavevector": [np.nan]}, "finite"),
        ({"wavevector": 1, "points": 5}, "needs a line"),
        ({"wavevector": "0:1", "points": 1}, "at least 2"),
    ]:
        with pytest.raises(gpe.InputError, match=cause):
            gpe.modes(state, **request)


def test_stored_bands_still_open(folder):
    parallel.on_root(COMM, lambda: shutil.copytree(DATA / "modes2", folder / "run"))
    found = gpe.load_modes(folder / "run")
    assert found.record == json.loads((folder / "run" / "modes.json").read_text())
    fresh = gpe.modes(found.state, 2, wavevector=1, degree=8)
    assert found.frequencies[1] == pytest.approx(fresh.frequencies, abs=1e-3)
    assert np.abs(found.u((1, 0), [0.3])) == pytest.approx(np.abs(fresh.u(0, [0.3])), rel=1e-2)


def test_a_soliton_on_a_ring_slides_freely():
    found = modes_of(gpe.Problem(ring(2 * np.pi), 0, -4), 1)
    assert (found.minimum, found.record["zero_modes"]) == (True, 2)
    assert found.frequencies[0] > 1


@pytest.mark.slow
@pytest.mark.parametrize("beta_spin", [-2, 2])
def test_a_uniform_spinor_has_its_magnons_and_no_zero_modes(beta_spin):
    """The ferromagnet and the polar gas each break three symmetries."""
    n, q = 1 / (2 * np.pi), np.array([0, 1, 1, 2, 2])
    found = modes_of(gpe.Problem(ring(2 * np.pi), 0, 10, spin=1, beta_spin=beta_spin), 7)
    branches = [sound(q, 10 * n), sound(q, 2 * n), sound(q, 2 * n)]
    if beta_spin < 0:
        branches = [sound(q, 8 * n), q**2 / 2, q**2 / 2 + 4 * n]
    assert found.frequencies == pytest.approx(np.sort(np.extract(branches, branches))[:7], abs=2e-6)
    assert (found.minimum, found.record["zero_modes"]) == (True, 3)


@pytest.mark.slow
def test_a_fixed_chemical_potential_leaves_kohns_mode_and_the_breathing_mode():
    found = modes_of(gpe.Problem(PLANE, TRAP, 1, chemical_potential=8), 7)
    assert found.frequencies[[0, 1, 6]] == pytest.approx([1, 1, 2], abs=2e-6)


@pytest.mark.slow
def test_dipoles_leave_the_centre_of_mass_the_traps_frequencies():
    problem = gpe.Problem(SPACE, "(x^2 + y^2 + z^2 / 4) / 2", 207.16, dipolar=103.58)
    found = modes_of(problem, 4, tol=1e-4)
    assert (found.converged, found.minimum) == (True, True)
    assert found.frequencies[[0, 2, 3]] == pytest.approx([0.5, 1, 1], abs=1e-4)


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
    with pytest.raises(gpe.InputError, match="periodic along some axis"):
        gpe.modes(trapped.state, wavevector=[1, 0])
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
    short = run_gpe("modes", "harmonic", "--max-dofs", 10, "--json", status=3)
    record = json.loads(short.stdout)
    assert "did not converge" in short.stderr
    assert (record["converged"], record["stop_reason"]) == (False, "unknowns")
    assert (record["frequencies"], record["stable"]) == ([], None)
