"""Do the seeded starts find the lowest state? Random 1D problems, against many random starts.

python -m experiments.many_starts SEEDS [KIND ...]
"""

import sys
from types import SimpleNamespace

import numpy as np
from scipy import fft
from scipy.optimize import minimize

import gpe_dolfinx as gpe

from .peers import fourier_spinor

HALF, POINTS = 12, 256


def dense_mixture(V, beta, shares, masses, random, starts):
    """The least energy that L-BFGS reaches on a Fourier grid, from random arrangements."""
    x, h = np.linspace(-HALF, HALF, POINTS, endpoint=False), 2 * HALF / POINTS
    kinetic = np.outer(1 / masses, (2 * np.pi * fft.rfftfreq(POINTS, h)) ** 2 / 2)
    V, smoothing = V(x), (10 + kinetic) ** -0.5

    def smoothed(y):
        return fft.irfft(smoothing * fft.rfft(y))

    def objective(y):
        v = smoothed(y.reshape(len(shares), -1))
        factors = np.sqrt(shares / (h * (v**2).sum(axis=1)))[:, None]
        u = factors * v
        linear, mean = fft.irfft(kinetic * fft.rfft(u)) + V * u, beta @ u**2 * u
        force = linear + mean
        force -= h * (u * force).sum(axis=1, keepdims=True) / shares[:, None] * u
        return h * np.sum(u * (linear + mean / 2)), smoothed(2 * h * factors * force).ravel()

    def start():
        cuts = np.sort(random.uniform(-4, 4, random.integers(1, 5)))
        owners = (np.searchsorted(cuts, x) + random.integers(2)) % 2
        return ((np.arange(2)[:, None] == owners) + 1e-3) * np.exp(-(x**2) / 8)

    options = {"ftol": 1e-15, "gtol": 0, "maxiter": 3000}
    return min(
        minimize(objective, start().ravel(), (), "L-BFGS-B", True, options=options).fun
        for _ in range(starts)
    )


def mixture(random, starts=24):
    """Two species that separate, in a trap with one or two barriers or dimples."""
    bumps = random.uniform([-10, -2, 0.2], [30, 2, 0.8], (random.integers(1, 3), 3)).tolist()
    own, share = random.uniform(3, 30, 2), random.uniform(0.1, 0.9)
    beta = np.diag(own) + (1 - np.eye(2)) * np.sqrt(own.prod()) * random.uniform(1.2, 4)
    shares, masses = np.array([share, 1 - share]), np.array([1, random.uniform(0.5, 2)])
    text = "x^2 / 2" + "".join(f" + {h} * exp(-(x - {c})^2 / {w})" for h, c, w in bumps)
    components = [gpe.Component(share), gpe.Component(mass=masses[1])]
    problem = gpe.Problem(gpe.free_space(1), text, beta, components=components)

    def V(x):
        return x**2 / 2 + sum(h * np.exp(-((x - c) ** 2) / w) for h, c, w in bumps)

    return problem, dense_mixture(V, beta, shares, masses, random, starts)


def _in_the_trap(beta, **keys):
    return gpe.Problem(gpe.free_space(1), "x^2 / 2", beta, **keys)


def _by_the_peer(starts, components, beta, spin_orbit=(), magnetisation=None, **numbers):
    stated = {"beta_spin": 0, "rabi": 0, "zeeman": (0, 0), "start_wave": 2} | numbers
    arguments = SimpleNamespace(
        potential="x**2/2",
        components=components,
        beta=beta,
        magnetisation=magnetisation,
        stop=1e-14,
        spin_orbit=spin_orbit,
        quasimomentum=[0],
        half=[HALF],
        points=[POINTS // 2],
        **stated,
    )
    return min(fourier_spinor.ground_state(arguments, seed)["energy"] for seed in range(starts))


def spinor(random, starts=6):
    beta, p, q = random.uniform(20, 150), random.uniform(-0.3, 0.3), random.uniform(-1, 1)
    beta_spin, M = (
        beta * random.uniform(-0.2, 0.2),
        random.uniform(-0.9, 0.9) if random.integers(2) else None,
    )
    problem = _in_the_trap(
        beta, spin=1, beta_spin=beta_spin, linear_zeeman=p, quadratic_zeeman=q, magnetisation=M
    )
    return problem, _by_the_peer(
        starts, 3, beta, magnetisation=M, beta_spin=beta_spin, zeeman=(p, q)
    )


def raman(random, starts=6):
    beta, c, rabi = random.uniform(0, 80), random.uniform(0.5, 2.5), random.uniform(0, 6)
    components = [gpe.Component()] * 2
    problem = _in_the_trap(beta, components=components, rabi=rabi, spin_orbit={"xz": c})
    return problem, _by_the_peer(starts, 2, beta, [f"xz={c}"], rabi=rabi)


def coupled_spinor(random, starts=6):
    beta, c, q = random.uniform(20, 80), random.uniform(0.5, 2), random.uniform(-0.5, 2)
    beta_spin, axis = beta * random.uniform(-0.2, 0.2), "xz"[random.integers(2)]
    problem = _in_the_trap(
        beta, spin=1, beta_spin=beta_spin, quadratic_zeeman=q, spin_orbit={f"x{axis}": c}
    )
    return problem, _by_the_peer(
        starts, 3, beta, [f"x{axis}={c}"], beta_spin=beta_spin, zeeman=(0, q)
    )


KINDS = [mixture, spinor, raman, coupled_spinor]


def excess(kind, seed):
    """Of our energy over the reference's, relative to its size; NaN if we do not converge."""
    problem, energy = kind(np.random.default_rng(seed))
    state = gpe.ground_state(problem, tol=1e-8)
    return (state.energy - energy) / state.levels[-1]["scale"] if state.converged else np.nan


if __name__ == "__main__":
    for kind in (kind for kind in KINDS if kind.__name__ in sys.argv[2:] or not sys.argv[2:]):
        excesses = np.array([excess(kind, seed) for seed in range(int(sys.argv[1]))])
        lower = (excesses < -1e-7).sum()
        missed = {int(seed): f"{excesses[seed]:.0e}" for seed in np.flatnonzero(~(excesses < 1e-7))}
        print(
            f"{kind.__name__:16}{len(excesses)} runs, {lower} lower, missed: {missed}",
            flush=True,
        )
