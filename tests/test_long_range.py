"""Dipolar gases and self-gravity."""

import numpy as np
import pytest
import scipy.constants as si
from helpers import bump, scale, shaken_mesh, slow_but, write
from scipy.integrate import quad
from scipy.special import j0

import gpe_dolfinx as gpe
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.geometry.symmetry import Symmetry
from gpe_dolfinx.quadrature.projection import project
from gpe_dolfinx.solver.long_range import LongRangeEnergy

CIGAR = "(x^2 + y^2 + z^2 / 4) / 2"
ROUND = {
    -103.58: (2.95844471, 3.930093),
    103.58: (2.55925415, 3.321325),
    207.16: (2.18379451, 2.701114),
}


def virial(state):
    """dE/ds at s = 1, for u(s·x) in a harmonic trap."""
    factors = {"kinetic": 2, "potential": -2, "interaction": 3, "dipolar": 3, "self_gravity": 1}
    return sum(factors.get(name, 0) * part for name, part in state.energy_parts.items())


@pytest.mark.parametrize("dipolar", slow_but(ROUND, 103.58))
def test_a_round_dipolar_trap(dipolar):
    state = gpe.ground_state(
        gpe.Problem(gpe.free_space(3), CIGAR, 207.16, dipolar=dipolar), tol=1e-8
    )
    assert state.converged and state.unique and state.symmetry == ["axial", "z"]
    assert state.energy == pytest.approx(ROUND[dipolar][0], abs=1e-8 * scale(state) + 5e-9)
    assert state.chemical_potential == pytest.approx(ROUND[dipolar][1], abs=1e-6)
    assert abs(virial(state)) < 1e-6
    assert state.levels[-1]["error_parts"]["field"] > 0


@pytest.mark.parametrize("strength", [1, 300, 0.01])
@pytest.mark.slow
def test_a_halo_scales_with_its_gravity(strength):
    state = gpe.ground_state(gpe.read_problem("halo", self_gravity=strength), tol=1e-8)
    assert state.converged and not state.metastable
    assert state.energy / strength**2 == pytest.approx(-0.0542564026, abs=6e-10)
    assert state.chemical_potential / strength**2 == pytest.approx(-0.1627692083, abs=1e-8)
    assert abs(virial(state)) < 1e-7 * strength**2


@pytest.mark.slow
def test_a_tilted_polarisation_uses_the_one_mirror_that_is_left():
    problem = gpe.Problem(
        gpe.free_space(3), "(x^2 + 2*y^2 + 4*z^2) / 2", 300, dipolar=240, polarisation=[1, 0, 2]
    )
    state = gpe.ground_state(problem)
    assert state.converged and state.symmetry == ["y"]
    assert state.energy == pytest.approx(6.34347722, rel=1e-5)


@pytest.mark.slow
def test_a_droplet_of_dipoles():
    problem = gpe.Problem(
        gpe.free_space(3), 0, 320, dipolar=520, interaction="165 * n^2.5", winding=0
    )
    state = gpe.ground_state(problem)
    assert state.converged and not state.metastable
    assert state.energy == pytest.approx(-0.214807, abs=1e-5 * scale(state))
    assert state.rms_radius == pytest.approx(np.hypot(2**0.5 * 0.463, 3.725), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("trap", "reason"), [("25", "tolerance"), ("1 / 4", "collapse")])
def test_strong_dipoles_are_metastable_in_a_pancake_and_collapse_in_a_cigar(trap, reason):
    problem = gpe.Problem(
        gpe.free_space(3), f"(x^2 + y^2 + {trap} * z^2) / 2", 50, dipolar=100, winding=0
    )
    state = gpe.ground_state(problem, starts=1)
    assert (state.stop_reason, state.metastable) == (reason, reason == "tolerance")


@pytest.mark.slow
@pytest.mark.parametrize("domain", [gpe.ball(1), gpe.cylinder(1, 3)], ids=["ball", "cylinder"])
def test_walls_hold_the_gas_but_not_its_field(domain):
    """To first order, weak gravity adds the empty domain's state's own energy of attraction."""
    free, heavy = (
        gpe.ground_state(gpe.Problem(domain, self_gravity=g), tol=1e-10) for g in (0, 1e-4)
    )
    t, w = np.polynomial.legendre.leggauss(60)
    half = domain.bounds[2, 1]
    rho, z = np.meshgrid((t + 1) / 2, half * t, indexing="ij")
    masses = free(np.stack([rho, 0 * z, z], axis=-1)) ** 2 * np.pi * rho * half * np.outer(w, w)
    # By Parseval's identity, the energy is −(1/2π)∫∫|n̂(k)|² dk d(cos θ).
    k, cosine = np.meshgrid(15 * (t + 1), t, indexing="ij")
    waves = j0(np.multiply.outer(k * np.sqrt(1 - cosine**2), rho)) * np.cos(
        np.multiply.outer(k * cosine, z)
    )
    expected = -15 / (2 * np.pi) * w @ np.tensordot(waves, masses) ** 2 @ w
    assert heavy.converged
    assert (heavy.energy - free.energy) / 1e-4 == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_derivative_and_the_hessian_agree_with_finite_differences():
    problem = gpe.Problem(
        gpe.box(*[(-1, 1)] * 3), "x", 9, dipolar=7, polarisation=[1, 2, 3], self_gravity=2
    )
    functional, space = problem.functional(Symmetry(3)), Space(shaken_mesh(3, 2), 2)
    fields = [project(field, space, lambda: 0.1) for field in functional.gas.fields.values()]
    u, v, h = bump(space), bump(space, seed=1), 1e-4
    energy = LongRangeEnergy(space, functional, fields, 1e-3, u)
    energy.accuracy = 1e-20
    v = energy.tangent(here := energy.at(u), v)
    ahead, behind = (energy.apply(here.u + t * v) for t in (h, -h))
    slope = (sum(ahead.parts.values()) - sum(behind.parts.values())) / (2 * h)
    assert space.dot(energy.apply(here.u).derivative, v) == pytest.approx(slope, rel=1e-6)
    change = space.dot(ahead.derivative - behind.derivative, v) / (2 * h)
    assert space.dot(energy.hessian(here.u, np.zeros(1), v), v) == pytest.approx(change, rel=1e-4)
    energy.close()


def density(problem, *n):
    """The Lee-Huang-Yang term's."""
    return problem.lhy.formula(np.array([0, 0, 0, *n], dtype=float)[:, None])[0]


def test_dysprosium_in_si_units():
    problem = gpe.read_problem("dysprosium")
    mass, omega, N = 163.929 * si.atomic_mass, 2 * np.pi * 100, 5000
    length, (a, a_dd) = (
        np.sqrt(si.hbar / mass / omega),
        np.array([80, 130.8]) * si.value("Bohr radius"),
    )
    g, unit = 4 * np.pi * si.hbar**2 * a / mass, N * si.hbar * omega / length**3
    assert problem.dipolar * unit == pytest.approx(g * a_dd / a * (N / length**3) ** 2, rel=1e-8)
    q5 = quad(lambda t: ((1 - a_dd / a + 3 * a_dd / a * t * t + 0j) ** 2.5).real, 0, 1)[0]
    gamma = 32 / 3 * g * np.sqrt(a**3 / np.pi) * q5
    assert density(problem, 0.3) * unit == pytest.approx(
        0.4 * gamma * (0.3 * N / length**3) ** 2.5, rel=1e-7
    )


@pytest.mark.parametrize("between", [-55, 0, 20])
def test_the_lee_huang_yang_term_of_a_mixture_in_si_units(between):
    lengths = np.array([[70, between], [between, 35]])
    units = gpe.Units(
        mass_amu=39, atoms=[3e4, 5e4], trap_frequency_hz=50, scattering_length_a0=lengths, lhy=True
    )
    mass, omega = 39 * si.atomic_mass, 2 * np.pi * 50
    per_volume = 8e4 * (mass * omega / si.hbar) ** 1.5
    g, n = 4 * np.pi * si.hbar**2 / mass * lengths * si.value("Bohr radius"), np.array([0.2, 0.5])
    g[0, 1] = g[1, 0] = min(abs(g[0, 1]), np.sqrt(g[0, 0] * g[1, 1]))
    branches = np.abs(np.linalg.eigvals(g * n * per_volume))
    expected = 8 / (15 * np.pi**2) * (mass / si.hbar**2) ** 1.5 * np.sum(branches**2.5)
    problem = gpe.Problem(gpe.free_space(3), units=units)
    assert density(problem, *n) * per_volume * si.hbar * omega == pytest.approx(expected, rel=1e-7)


def test_a_run_resumes_only_with_the_same_force(folder):
    problem = gpe.Problem(gpe.free_space(3), CIGAR, 207.16, dipolar=103.58)
    gpe.ground_state(problem, tol=1e-3, out=folder)
    state = gpe.ground_state(problem, tol=1e-7, out=folder, resume=True)
    assert state.energy == pytest.approx(ROUND[103.58][0], rel=1e-7)
    with pytest.raises(gpe.InputError, match="another dipolar"):
        gpe.ground_state(
            gpe.Problem(gpe.free_space(3), CIGAR, 207.16, dipolar=1), out=folder, resume=True
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("dipolar = 1\n[domain]\nfree = 2", "3D domain"),
        ("dipolar = 1\npolarisation = [0, 0, 0]\n[domain]\nfree = 3", "not all zero"),
        ("self_gravity = -1\n[domain]\nfree = 3", "cannot be negative"),
        ("dipolar = 1\nspin = 1\n[domain]\nfree = 3", "one component"),
        ("dipolar = 1\n[domain]\nbox = [[0, 1], [0, 1], [0, 1]]\nperiodic = true", "plain walls"),
        ("dipolar = 1\npolarisation = [1, 0, 1]\nwinding = 1\n[domain]\nfree = 3", "not along z"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(folder, text, cause):
    with pytest.raises(gpe.InputError, match=cause):
        gpe.ground_state(gpe.read_problem(write(folder / "force.toml", text)))


@pytest.mark.slow
def test_a_fixed_chemical_potential_gives_the_same_gas():
    mu = ROUND[103.58][1]
    problem = gpe.Problem(gpe.free_space(3), CIGAR, 207.16, dipolar=103.58, chemical_potential=mu)
    state = gpe.ground_state(problem, tol=1e-6)
    assert state.converged
    assert (state.norm, state.energy) == pytest.approx((1, ROUND[103.58][0]), rel=1e-6)
