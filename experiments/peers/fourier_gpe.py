#!/usr/bin/env python3
"""What a physicist would run instead: Fourier collocation with preconditioned conjugate gradients.

The method is that of Antoine, Levitt and Tang (J. Comput. Phys. 343, 2017), in NumPy and SciPy, on one
thread. The box is periodic, so it must be wide enough to hold the cloud. It has no error estimate: find
the smallest grid that meets the tolerance, and time that.

    fourier_gpe.py "(x**2 + y**2 + z**2)/2" --beta 10000 --half 9 9 9 --points 64 64 64
"""

import argparse
import json
import time

import numpy as np
from scipy import fft


def ground_state(potential, beta, omega, halves, points, stop, seed):
    axes = np.meshgrid(
        *[np.linspace(-h, h, n, endpoint=False) for h, n in zip(halves, points)],
        indexing="ij",
        sparse=True,
    )
    volume = np.prod([2 * h / n for h, n in zip(halves, points)])
    r = np.sqrt(sum(a**2 for a in axes))
    V = eval(potential, {**vars(np), **dict(zip("xyz", axes)), "r": r}) + 0 * r
    frequencies = [fft.fftfreq(n, h / n / np.pi) for h, n in zip(halves, points)]
    if omega:
        forward, back = fft.fftn, fft.ifftn
    else:
        frequencies[-1] = fft.rfftfreq(points[-1], halves[-1] / points[-1] / np.pi)
        forward, back = fft.rfftn, lambda f: fft.irfftn(f, points)
    k = np.meshgrid(*frequencies, indexing="ij", sparse=True)
    half_k2 = sum(c**2 for c in k) / 2

    def dot(a, b):
        return volume * np.vdot(a, b).real

    def linear(v):
        f = forward(v)
        if not omega:
            return back(half_k2 * f) + V * v
        return (
            back(half_k2 * f)
            + V * v
            - omega * (axes[0] * back(k[1] * f) - axes[1] * back(k[0] * f))
        )

    felt = V - omega**2 * (axes[0] ** 2 + axes[1] ** 2) / 2
    low, high = felt.min(), felt.max()
    for _ in range(50):  # the Thomas-Fermi level
        level = (low + high) / 2
        low, high = (
            (level, high)
            if volume * np.maximum(level - felt, 0).sum() < max(beta, 1)
            else (low, level)
        )
    u = np.sqrt(np.logaddexp(0, level - felt))
    if omega:  # a triangular lattice of Feynman's density, a little disordered
        rng, spacing = np.random.default_rng(seed), np.sqrt(2 * np.pi / np.sqrt(3) / omega)
        plane = axes[0] + 1j * axes[1]
        reach = 0.85 * np.abs(plane + 0 * r)[felt < level].max()
        i, j = np.mgrid[-40:41, -40:41].reshape(2, -1)
        sites = spacing * (i + j * np.exp(1j * np.pi / 3) + rng.random() + 1j * rng.random())
        for site in sites[abs(sites) < reach]:
            u = u * (plane - site) / np.sqrt(abs(plane - site) ** 2 + 1 / level)
    u = u / np.sqrt(dot(u, u))
    Hu, direction, last, last_slope = linear(u), 0 * u, 0 * u, np.inf
    for step in range(50000):
        density = (u * u.conj()).real
        quadratic, quartic = dot(u, Hu), beta / 2 * dot(density, density)
        mu = quadratic + 2 * quartic
        residual = Hu + (beta * density - mu) * u
        shift = abs(mu)
        root = 1 / np.sqrt(shift + V - V.min() + beta * density)
        w = root * back(forward(root * residual) * (shift / (shift + half_k2)))
        slope = dot(residual, w)
        if slope < stop * abs(quadratic + quartic):
            break
        direction = max(0, (slope - dot(last, w)) / last_slope) * direction - w
        direction -= dot(u, direction) * u
        last, last_slope = residual, slope
        p = direction / np.sqrt(dot(direction, direction))
        Hp, mixed, own = linear(p), 2 * (u * p.conj()).real, (p * p.conj()).real
        Q = np.polynomial.Polynomial([quadratic, 2 * dot(p, Hu), dot(p, Hp)])
        terms = [
            dot(density, density),
            2 * dot(density, mixed),
            dot(mixed, mixed) + 2 * dot(density, own),
            2 * dot(mixed, own),
            dot(own, own),
        ]
        mass = np.polynomial.Polynomial([1, 0, 1])
        top = Q * mass + beta / 2 * np.polynomial.Polynomial(terms)
        roots = (top.deriv() * mass - 2 * top * mass.deriv()).roots()
        t = min(roots.real, key=lambda t: top(t) / mass(t) ** 2)
        u, Hu = (u + t * p) / np.sqrt(mass(t)), (Hu + t * Hp) / np.sqrt(mass(t))
    return {"energy": quadratic + quartic, "chemical_potential": mu, "steps": step}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("potential", help="a NumPy expression in x, y, z and r")
    parser.add_argument("--beta", type=float, default=0)
    parser.add_argument("--omega", type=float, default=0)
    parser.add_argument("--half", type=float, nargs="+", required=True, help="half the box's sides")
    parser.add_argument("--points", type=int, nargs="+", required=True)
    parser.add_argument(
        "--stop", type=float, default=1e-11, help="the squared residual, relative to E"
    )
    parser.add_argument("--seed", type=int, default=0)
    a = parser.parse_args()
    start = time.perf_counter()
    result = ground_state(a.potential, a.beta, a.omega, a.half, a.points, a.stop, a.seed)
    print(json.dumps({**result, "seconds": time.perf_counter() - start}))
