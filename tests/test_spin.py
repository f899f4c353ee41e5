"""Gases of spin 1, and spin-orbit coupling."""

import numpy as np
import pytest
import scipy.constants as si
from helpers import slow_but, write

import gpe_dolfinx as gpe
from experiments.references import OTHERS

TWO = [gpe.Component()] * 2
SPIN_1 = {
    "ferromagnetic": ((885, -4.1, 0, 0.3), 36.13645823744, [0.4225, 0.455, 0.1225]),
    "polar": ((241, 7.5, 0, 0), 15.24853509228, None),
    "antiferromagnetic": ((241, 7.5, 0, 0.3), 15.27427503150, [0.65, 0, 0.35]),
    "mixed": ((100, 10, 0.3, 0.3), 8.74770086401, [0.363524, 0.572952, 0.063524]),
    "polarised": ((885, -4.1, 0, -1), 36.13645823744, [0, 0, 1]),
}


def shares(state):
    return [component["share"] for component in state.components]


@pytest.mark.parametrize("name", slow_but(SPIN_1, "mixed"))
def test_spin_1_with_a_fixed_magnetisation(name):
    (beta, beta_spin, q, M), energy, expected = SPIN_1[name]
    problem = gpe.Problem(
        gpe.free_space(1),
        "x^2 / 2",
        beta,
        spin=1,
        beta_spin=beta_spin,
        quadratic_zeeman=q,
        magnetisation=M,
    )
    state = gpe.ground_state(problem, tol=1e-9)
    assert state.converged and not state.warnings
    assert state.energy == pytest.approx(energy, rel=1e-9)
    assert state.magnetisation == pytest.approx(M, abs=1e-12)
    assert expected is None or shares(state) == pytest.approx(expected, abs=2e-6)


@pytest.mark.slow
def test_the_broken_axisymmetry_phase_with_a_free_magnetisation():
    state = gpe.ground_state(gpe.read_problem("spinor"), tol=1e-9)
    assert state.converged
    assert state.energy == pytest.approx(5.40135049191, rel=1e-9)
    assert shares(state) == pytest.approx([0.144982, 0.780150, 0.074868], abs=2e-6)


def test_raman_coupling_gives_a_plane_wave_and_resumes(folder):
    problem = gpe.read_problem("raman")
    assert not gpe.ground_state(problem, out=folder, callback=lambda state: True).converged
    state = gpe.ground_state(problem, out=folder, resume=True, tol=1e-9)
    assert state.converged
    assert state.energy == pytest.approx(3.74013832573, rel=1e-9)
    assert sorted(shares(state)) == pytest.approx([0.15791, 0.84209], abs=2e-5)
    with pytest.raises(gpe.InputError, match="another spin_orbit"):
        gpe.ground_state(gpe.read_problem("raman", spin_orbit_xz=1), out=folder, resume=True)


@pytest.mark.slow
def test_rashba_coupling_gives_a_half_vortex():
    problem = gpe.Problem(
        gpe.free_space(2), "r^2 / 2", 2, components=TWO, spin_orbit={"xx": 1, "yy": 1}
    )
    state = gpe.ground_state(problem, tol=1e-9)
    assert state.converged
    assert state.energy == pytest.approx(0.39917188349, abs=1e-9 * state.energy_parts["kinetic"])


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.7, 9])
def test_coupling_along_z_alone_is_a_change_of_gauge(c):
    problem = gpe.Problem(gpe.free_space(1), "x^2 / 2", 400, components=TWO, spin_orbit={"xz": c})
    state = gpe.ground_state(problem, tol=1e-9)
    assert state.converged
    assert state.energy == pytest.approx(OTHERS["harmonic1d"].energy - c**2 / 2, abs=4e-8)


def test_the_channels_give_both_couplings_as_in_si_units():
    units = gpe.Units(
        mass_amu=86.909, atoms=1e4, trap_frequency_hz=50, scattering_length_a0=[101.8, 100.4]
    )
    problem = gpe.Problem(gpe.free_space(3), "r^2 / 2", spin=1, units=units)
    mass, omega = 86.909 * si.atomic_mass, 2 * np.pi * 50
    g0, g2 = 4 * np.pi * si.hbar**2 / mass * np.array([101.8, 100.4]) * si.value("Bohr radius")
    unit = si.hbar * omega * (si.hbar / mass / omega) ** 1.5 / 1e4
    assert problem.beta == pytest.approx((g0 + 2 * g2) / 3 / unit, rel=1e-8)
    assert problem.spin.beta_spin == pytest.approx((g2 - g0) / 3 / unit, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("spin = 1\nmagnetisation = 1.01", "from −1 to 1"),
        ("spin = 1\nmagnetisation = 0\nspin_orbit = { xx = 1 }", "does not conserve"),
        ("beta_spin = 3", "needs spin = 1"),
        ("spin = 2", "0 or 1"),
        ("spin_orbit = { xz = 1 }", "two components"),
        ("spin = 1\nspin_orbit = { yz = 1 }", "in 1D"),
        ("spin = 1\nspin_orbit = 1.5", "a table"),
        ("spin = 1\nbeta = [[1, 2], [2, 1]]", "not a matrix"),
    ],
)
def test_bad_spin_is_refused_with_the_reason(folder, text, cause):
    with pytest.raises(gpe.InputError, match=cause):
        gpe.read_problem(write(folder / "spin.toml", text + "\n[domain]\nfree = 1"))
