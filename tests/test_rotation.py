"""Rotating condensates, and laboratory units."""

import numpy as np
import pytest
import scipy.constants as si

import gpe_dolfinx as gpe
from experiments.references import OTHERS


def rotating(omega, **options):
    return gpe.ground_state(gpe.read_problem("vortex", omega=omega), **options)


@pytest.mark.parametrize("sense", [1, -1])
def test_one_vortex(sense):
    state = rotating(0.5 * sense, starts=None if sense == 1 else 2)
    assert state.converged
    assert state.energy == pytest.approx(3.8689217117, abs=1e-7)
    assert state.angular_momentum == pytest.approx(sense, abs=1e-5)
    assert state.energy_parts["rotation"] == pytest.approx(-0.5, abs=1e-5)
    [vortex] = state.vortices
    assert vortex["winding"] == sense
    assert np.abs(vortex["position"]).max() < 1e-3
    assert state.record["starts"][0]["energy"] == pytest.approx(OTHERS["trap"].energy, abs=1e-3)
    ring = state([[1, 0], [0, 1]])
    assert ring[1] / ring[0] == pytest.approx(1j * sense, abs=1e-3)


def test_a_poor_start_is_given_up_early_whichever_rank_follows_it():
    first, with_vortex, _ = rotating(0.3, starts=3, tol=1e-5).record["starts"]
    assert with_vortex["energy"] > first["energy"] + 0.1
    assert with_vortex["error_estimate"] > 100 * first["error_estimate"]


@pytest.mark.slow
def test_seven_vortices():
    state = rotating(0.8)
    assert state.converged
    assert 3.19036 < state.energy <= 3.19038
    assert [vortex["winding"] for vortex in state.vortices] == [1] * 7
    assert np.abs(state([vortex["position"] for vortex in state.vortices])).max() < 1e-6
    assert len(state.record["starts"]) == 8
    assert not state.warnings


def test_slow_rotation_leaves_no_vortex():
    state = rotating(0.2, starts=3)
    assert state.energy == pytest.approx(OTHERS["trap"].energy, abs=1e-7)
    assert state.vortices == []


@pytest.mark.slow
def test_a_vortex_leaves_an_ideal_gas_in_3d():
    problem = gpe.Problem(
        gpe.box((-6, 6), (-6, 6), (-4, 4)), "(x^2 + y^2 + 4 * z^2) / 2", omega=0.5
    )

    def start(x):
        return (x[0] - 0.7 + 1j * x[1]) * np.exp(-(x[0] ** 2 + x[1] ** 2) / 2 - x[2] ** 2)

    state = gpe.ground_state(problem, initial=start, tol=1e-4)
    assert state.converged
    assert 0 < state.energy - 2 < 4e-4
    assert state.vortices == []


@pytest.mark.slow
def test_a_vortex_line_in_3d():
    state = gpe.ground_state(
        gpe.read_problem("vortex3d"), tol=1e-4, initial=lambda x: x[0] + 1j * x[1]
    )
    assert [vortex["winding"] for vortex in state.vortices] == [1]
    # An error of u of the relative size ε costs about ε² of the trap's quanta.
    allowed = (1e-4 * state.energy) ** 0.5
    assert np.abs(state([[0, 0, -0.7], [0, 0, 0.7]])).max() < allowed * state.peak_density**0.5


def test_the_seed_fixes_the_starts():
    def first_energies(seed):
        seen = []
        rotating(
            0.5,
            seed=seed,
            starts=2,
            callback=lambda s: seen.append(s.levels[0]["initial_energy"]) or True,
        )
        return seen

    assert first_energies(1) == first_energies(1) != first_energies(2)


def test_an_interrupted_ranking_is_resumed(folder):
    stopped = rotating(
        0.5, starts=2, out=folder, callback=lambda state: len(state.record["starts"]) == 1
    )
    assert (stopped.stop_reason, len(stopped.record["starts"])) == ("interrupted", 1)
    state = rotating(0.5, starts=2, out=folder, resume=True)
    assert state.energy == pytest.approx(3.8689217117, abs=1e-7)
    assert gpe.load(folder)([1.0, 0.3]) == pytest.approx(state([1.0, 0.3]), abs=1e-14)


def test_the_papers_method_rotates_too():
    def start(x):
        return (x[0] + 1j * x[1]) * np.exp(-(x[0] ** 2 + x[1] ** 2) / 8)

    state = rotating(0.5, method="paper", degree=2, tol=1e-4, initial=start)
    assert state.converged
    assert 0 < state.energy - 3.8689217117 < 8e-4


def test_rotation_that_overcomes_the_trap_draws_a_warning():
    problem = gpe.Problem(gpe.box((-2, 2), (-2, 2)), "r^2 / 2", 10, omega=1.1)
    state = gpe.ground_state(problem, starts=1, tol=1e-3)
    assert "only the wall holds the cloud" in state.warnings[0]


MASS, SCATTERING = 86.90918 * si.atomic_mass, 100.4 * si.value("Bohr radius")
COUPLING = 4 * np.pi * si.hbar**2 * SCATTERING / MASS


def test_many_atoms_approach_thomas_fermi_in_si_units():
    trap = 2 * np.pi * (50 * 50 * 100) ** (1 / 3)
    excesses = []
    for atoms in (5e4, 5e5):
        mu = (15 * atoms * COUPLING / (8 * np.pi)) ** 0.4 * (MASS * trap**2 / 2) ** 0.6
        state = gpe.ground_state(gpe.read_problem("rubidium", atoms=atoms), tol=1e-3)
        lab = state.record["laboratory"]
        excesses.append(lab["chemical_potential_hz"] * si.h / mu - 1)
    assert 0 < excesses[1] < min(0.01, excesses[0] / 3)
    assert lab["chemical_potential_nk"] == pytest.approx(1e9 * mu / si.k, rel=0.01)
    radius = np.sqrt(2 * mu / MASS) / (2 * np.pi * 50)
    assert lab["rms_radius_um"] == pytest.approx(1e6 * radius * np.sqrt(2.25 / 7), rel=0.015)
    assert lab["peak_density_per_um"] == pytest.approx(1e-18 * mu / COUPLING, rel=0.03)


@pytest.mark.parametrize("tight", [[900], [900, 1500]])
def test_reductions_match_the_couplings_in_si_units(tight):
    units = gpe.Units(
        mass_amu=86.90918,
        atoms=2000,
        scattering_length_nm=1e9 * SCATTERING,
        trap_frequency_hz=20,
        tight_frequencies_hz=tight,
    )
    dim, omega = 3 - len(tight), 2 * np.pi * 20
    reduced = COUPLING * np.prod([np.sqrt(MASS * f / si.hbar) for f in tight])
    expected = 2000 * reduced / (si.hbar * omega) * (MASS * omega / si.hbar) ** (dim / 2)
    assert gpe.Problem(gpe.box(*[(-1, 1)] * dim), units=units).beta == pytest.approx(
        expected, rel=1e-7
    )


@pytest.mark.parametrize(("atoms", "warned"), [(100, False), (1e5, True)])
def test_a_reduction_that_does_not_hold_draws_a_warning(atoms, warned):
    units = gpe.Units(
        mass_amu=87,
        atoms=atoms,
        scattering_length_a0=100,
        trap_frequency_hz=10,
        tight_frequencies_hz=[1000, 1000],
    )
    state = gpe.ground_state(gpe.Problem(gpe.box((-50, 50)), "x^2 / 2", units=units), tol=1e-4)
    assert any("solve in 3D" in warning for warning in state.warnings) == warned
