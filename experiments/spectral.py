"""An independent solver for 1D and radial problems: dense Legendre spectral elements."""

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre


class NoReference(AssertionError):
    pass


def ground_energy(V, edges, beta=0.0, degree=14, dim=1):
    """V must be smooth between `edges`. With dim > 1 the coordinate is the radius, from 0."""
    edges = np.unique(edges)
    t, w = legendre.leggauss(3 * degree)
    # Two hats and integrated Legendre polynomials.
    shapes = [legendre.Legendre([0.5, -0.5])]
    shapes += [legendre.Legendre.basis(k).integ(lbnd=-1) for k in range(1, degree)]
    shapes += [legendre.Legendre([0.5, 0.5])]
    values, slopes = np.array([s(t) for s in shapes]), np.array([s.deriv()(t) for s in shapes])
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (t + 1)
    weights = half * w * [1, 2 * np.pi * x, 4 * np.pi * x**2][dim - 1]
    dofs = degree * np.arange(len(half))[:, None] + np.arange(degree + 1)
    size, free = dofs.max() + 1, slice(dim == 1, -1)

    def matrix(table, weight):
        result = np.zeros((size, size))
        blocks = (table * (weights * weight)[:, None, :]) @ table.T
        np.add.at(result, (dofs[:, :, None], dofs[:, None, :]), blocks)
        return result[free, free]

    def sampled(u, table):
        whole = np.zeros(size)
        whole[free] = u
        return whole[dofs] @ table

    def normalised(u):
        return u / np.sqrt(u @ mass @ u)

    def energy(u):
        density = sampled(u, values) ** 2
        kinetic = (sampled(u, slopes) / half) ** 2 / 2
        return np.sum(weights * (kinetic + V(x) * density + beta / 2 * density**2))

    def lowest(operator):
        """By the largest eigenvalue of the inverse, which tiny elements leave accurate."""
        last = len(mass) - 1
        return scipy.linalg.eigh(mass, operator, subset_by_index=[last, last])[1][:, 0]

    mass = matrix(values, 1.0)
    linear = matrix(slopes, 0.5 / half**2) + matrix(values, V(x) - V(x).min())
    u = normalised(lowest(linear))
    if beta == 0:
        return energy(u)
    hats = np.zeros(size)
    hats[::degree] = 1
    u = normalised(hats[free])
    for step in range(200):  # damped inverse iteration, and then Newton's method
        repulsion = beta * matrix(values, sampled(u, values) ** 2)
        hamiltonian, Mu = linear + repulsion, mass @ u
        mu = u @ hamiltonian @ u
        residual = hamiltonian @ u - mu * Mu
        gradient = np.linalg.solve(hamiltonian, residual)
        if residual @ gradient < 1e-19 * mu:
            break
        trial = normalised(u - 0.7 * gradient)
        if step > 10:
            bordered = np.block([[hamiltonian + 2 * repulsion - mu * mass, Mu[:, None]], [Mu, 0]])
            newton = normalised(u - np.linalg.solve(bordered, np.append(residual, 0))[:-1])
            trial = newton if energy(newton) < energy(trial) + 1e-13 * mu else trial
        u = trial
    else:
        raise NoReference("the reference solver did not converge")
    # The ground state is the lowest eigenfunction of its own Hamiltonian.
    rival = normalised(lowest(hamiltonian))
    if rival @ hamiltonian @ rival <= mu * (1 - 1e-7):
        raise NoReference("the reference solver found an excited state")
    return energy(u)
