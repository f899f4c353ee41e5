"""Seeded random problems with terms of a user's own. Each returns a problem and its true energy."""

import numpy as np
import ufl

import gpe_dolfinx as gpe

from .spectral import ground_energy


def _mass_term(extra):
    """Adds ∇u·extra(gas)·∇u / 2."""
    return {"mass": lambda gas: ufl.inner(gas.grad[0] * extra(gas), gas.grad[0]) / 2}


def _domain(random, dim, reach):
    return gpe.box(*[(-reach, reach)] * dim) if random.integers(2) else gpe.free_space(dim)


def mass_1d(random, dim=1):
    """Heavy or light, by up to a factor of 1000."""
    D, beta = 10 ** random.uniform(-3, 3), 10 ** random.uniform(0, 2) * int(random.integers(2))
    reach = 8 * D**0.25 + 1.3 * beta ** (1 / (dim + 2))
    grid = np.linspace(-reach * (dim == 1), reach, 61)
    energy = D * ground_energy(lambda r: r**2 / 2 / D, grid, beta / D, dim=dim)
    terms = _mass_term(lambda gas: gas.number(D - 1))
    return gpe.Problem(_domain(random, dim, reach), "r^2 / 2", beta, terms=terms), energy


def mass_2d(random):
    return mass_1d(random, dim=2)


def anisotropic_2d(random, dim=2):
    """The masses differ by up to a factor of 100, along slanted axes."""
    inverse_masses, axes = (
        10 ** random.uniform(-1, 1, dim),
        np.linalg.qr(random.normal(size=(dim, dim)))[0],
    )
    extra = axes * (inverse_masses - 1) @ axes.T
    terms = _mass_term(lambda gas: ufl.as_matrix([[gas.number(c) for c in row] for row in extra]))
    domain = _domain(random, dim, 6.5 * inverse_masses.max() ** 0.25)
    return gpe.Problem(domain, "r^2 / 2", terms=terms), np.sqrt(inverse_masses).sum() / 2


def anisotropic_3d(random):
    return anisotropic_2d(random, dim=3)


def varying_1d(random, dim=1):
    """Manufactured: V makes a Gaussian stationary with μ = 0, for D = floor + c·(x − a)²."""
    floor, c, a = 10 ** random.uniform(-2, 1), 10 ** random.uniform(-2, 0), random.uniform(-1, 1)
    beta = 10 ** random.uniform(0, 2) * int(random.integers(2))
    D = f"({floor} + {c} * (x - {a})^2)"
    V = f"{D} * (r^2 - {dim}) / 2 - {c} * (x - {a}) * x - {beta / np.pi ** (dim / 2)} * exp(-r^2)"
    terms = _mass_term(
        lambda gas: gas.number(floor - 1) + gas.number(c) * (gas.x[0] - gas.number(a)) ** 2
    )
    energy = -beta / 2 / (2 * np.pi) ** (dim / 2)
    return gpe.Problem(gpe.box(*[(-7, 7)] * dim), V, beta, terms=terms), energy


def varying_2d(random):
    return varying_1d(random, dim=2)


def magnetic_2d(random):
    """|(∇ − iA)u|²/2 for a uniform field B, in a random gauge."""
    B, gauge, drift = random.uniform(-4, 4), random.uniform(0, 1), random.uniform(-2, 2)

    def field(gas):
        (real, imag), grad, x = gas.u[0], gas.grad[0], gas.x
        along_x = gas.number(drift) - gas.number(gauge * B) * x[1]
        A = ufl.as_vector([along_x, gas.number((1 - gauge) * B) * x[0]])
        current = real * grad[1, :] - imag * grad[0, :]
        return ufl.dot(A, A) * (real**2 + imag**2) / 2 - ufl.dot(A, current)

    problem = gpe.Problem(_domain(random, 2, 7), "r^2 / 2", terms={"field": field})
    return problem, np.hypot(1, B / 2)


KINDS = [mass_1d, varying_1d, mass_2d, anisotropic_2d, varying_2d, magnetic_2d, anisotropic_3d]
