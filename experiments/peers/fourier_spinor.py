#!/usr/bin/env python3
"""Ground states with spin, or in a periodic cell, by Fourier collocation and preconditioned L-BFGS.

    E = ∫ ½|(∇ + ik)u|² + V n + (β/2) n² + (β_s/2)|F|² + Σ_ab c_ab Re ū s_b p_a u + ū Z u

For two components s are Pauli's matrices and Z = −(rabi/2) s_x. For three they are the spin-1 matrices,
F = ū s u, and Z = −p s_z + q s_z². The total norm is 1. There is no error estimate.

    fourier_spinor.py "x**2/2" --components 3 --beta 241 --beta-spin 7.5 --magnetisation 0.3 --half 16 --points 256
"""

import argparse
import json
import time

import numpy as np
from scipy import fft
from scipy.optimize import minimize

ROOT = 2**-0.5
SPIN = {
    1: np.zeros((3, 1, 1)),
    2: np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]),
    3: np.array(
        [
            ROOT * np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
            ROOT * np.array([[0, -1j, 0], [1j, 0, -1j], [0, 1j, 0]]),
            np.diag([1, 0, -1]),
        ]
    ),
}


def ground_state(a, seed):
    dim, s = len(a.half), SPIN[a.components]
    axes, shape = tuple(range(1, dim + 1)), (a.components, *a.points)
    x = np.meshgrid(
        *[np.linspace(-h, h, n, endpoint=False) for h, n in zip(a.half, a.points)],
        indexing="ij",
        sparse=True,
    )
    steps = [2 * h / n for h, n in zip(a.half, a.points)]
    p = np.meshgrid(
        *[2 * np.pi * fft.fftfreq(n, h) + k for n, h, k in zip(a.points, steps, a.quasimomentum)],
        indexing="ij",
        sparse=True,
    )
    names = {**vars(np), **dict(zip("xyz", x)), "r": np.sqrt(sum(c * c for c in x))}
    V, T, volume = (
        eval(a.potential, names) + 0 * names["r"],
        sum(c * c for c in p) / 2,
        np.prod(steps),
    )
    Z = -a.rabi / 2 * s[0] - a.zeeman[0] * s[2] + a.zeeman[1] * s[2] @ s[2]
    orbit = [("xyz".index(word[0]), "xyz".index(word[1]), float(word[3:])) for word in a.spin_orbit]
    shift = 1 + abs(a.beta) ** (2 / (2 + dim)) / 2
    outer, inner = (1 + (V - V.min()) / shift) ** -0.5, (shift + T) ** -0.5

    def spin(matrix, u):
        return np.tensordot(matrix, u, 1)

    def dot(f, g):
        return volume * np.vdot(f, g).real

    def field(y):
        return outer * fft.ifftn(inner * y.view(complex).reshape(shape), axes=axes, norm="ortho")

    def parts(u):
        n, U = (abs(u) ** 2).sum(0), fft.fftn(u, axes=axes)
        linear = (
            fft.ifftn(T * U + sum(c * p[i] * spin(s[j], U) for i, j, c in orbit), axes=axes)
            + V * u
            + spin(Z, u)
        )
        mean = a.beta * n * u
        for turned in [spin(m, u) for m in s] if a.beta_spin else []:
            mean = mean + a.beta_spin * (u.conj() * turned).real.sum(0) * turned
        return dot(u, linear + mean / 2), linear + mean, dot(u, spin(s[2], u))

    def objective(y, multiplier):
        v = field(y)
        size = np.sqrt(dot(v, v))
        energy, Hu, M = parts(u := v / size)
        if a.magnetisation is not None:  # an augmented Lagrangian
            miss = M - a.magnetisation
            energy, Hu = (
                energy + multiplier * miss + shift * miss**2 / 2,
                Hu + (multiplier + shift * miss) * spin(s[2], u),
            )
        slope = 2 * volume / size * (Hu - dot(u, Hu) * u)
        return energy, (inner * fft.fftn(outer * slope, axes=axes, norm="ortho")).ravel().view(
            float
        )

    rng, multiplier, count = np.random.default_rng(seed), 0.0, 0
    noise = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * np.exp(
        -T / (1 + a.start_wave**2)
    )
    y = (
        fft.fftn(fft.ifftn(noise, axes=axes) * np.exp(-(V - V.min()) / shift), axes=axes)
        .ravel()
        .view(float)
    )
    for _ in range(60):
        y = y / np.linalg.norm(y)
        found = minimize(
            objective,
            y,
            (multiplier,),
            "L-BFGS-B",
            True,
            options={"ftol": a.stop, "gtol": 0, "maxiter": 20000, "maxfun": 40000},
        )
        y, count = found.x, count + found.nfev
        u = field(y) / np.sqrt(dot(field(y), field(y)))
        _, Hu, M = parts(u)
        if a.magnetisation is None or abs(M - a.magnetisation) < max(1e-7, a.stop**0.5):
            break
        multiplier += shift * (M - a.magnetisation)
    return {
        "energy": found.fun,
        "chemical_potential": dot(u, Hu),
        "shares": [dot(c, c) for c in u],
        "evaluations": count,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("potential", help="a NumPy expression in x, y, z and r")
    parser.add_argument("--components", type=int, choices=[1, 2, 3], default=1)
    for name in ("beta", "beta-spin", "rabi", "start-wave"):
        parser.add_argument(f"--{name}", type=float, default=0)
    parser.add_argument("--zeeman", type=float, nargs=2, default=[0, 0], metavar=("P", "Q"))
    parser.add_argument("--magnetisation", type=float)
    parser.add_argument(
        "--spin-orbit", nargs="*", default=[], help="such as xz=1.5, for 1.5 p_x s_z"
    )
    parser.add_argument("--quasimomentum", type=float, nargs="+", default=[0, 0, 0])
    parser.add_argument(
        "--half", type=float, nargs="+", required=True, help="half the periodic box's sides"
    )
    parser.add_argument("--points", type=int, nargs="+", required=True)
    parser.add_argument("--starts", type=int, default=1)
    parser.add_argument(
        "--stop", type=float, default=1e-16, help="the least relative gain of a step"
    )
    arguments, start = parser.parse_args(), time.perf_counter()
    results = sorted(
        (ground_state(arguments, seed) for seed in range(arguments.starts)),
        key=lambda r: r["energy"],
    )
    print(
        json.dumps(
            {
                **results[0],
                "starts": [r["energy"] for r in results],
                "seconds": time.perf_counter() - start,
            }
        )
    )
