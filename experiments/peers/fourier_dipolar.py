#!/usr/bin/env python3
"""A dipolar ground state as its users compute it: Fourier collocation, with the kernel cut off at a sphere.

    E = ∫ ½|∇u|² + V n + (β/2) n² + g n^(5/2) + (λ/2) n (U * n),    U = (3/4π)(1 − 3cos²θ)/r³

With the cut beyond the box's diagonal and the density padded to twice the box, the convolution is spectrally
accurate (Vico, Greengard and Ferrando, J. Comput. Phys. 323, 2016). `--pad 1` is the common shortcut: no padding,
and a cut at half the shortest side. `--gravity G` adds −(G/2) n (1/(4πr) * n). There is no error estimate.

    fourier_dipolar.py "(x**2 + y**2 + z**2)/2" --beta 200 --dipolar 160 --half 7 7 8 --points 32 32 36
"""

import argparse
import json
import time

import numpy as np
from scipy import fft


def wavenumbers(points, steps):
    axes = [2 * np.pi * fft.fftfreq(n, h) for n, h in zip(points[:2], steps)]
    return np.meshgrid(
        *axes, 2 * np.pi * fft.rfftfreq(points[2], steps[2]), indexing="ij", sparse=True
    )


def kernel(points, steps, cut, dipolar, direction, gravity):
    k = wavenumbers(points, steps)
    k2 = sum(c * c for c in k)
    k2[0, 0, 0] = 1
    s, along = np.sqrt(k2) * cut, sum(c * d for c, d in zip(k, direction))
    values = dipolar * (3 * along**2 / k2 - 1) * (1 + 3 * np.cos(s) / s**2 - 3 * np.sin(s) / s**3)
    values -= gravity * (1 - np.cos(s)) / k2
    values[0, 0, 0] = -gravity * cut**2 / 2
    return values


def convolution(points, halves, pad, *physics):
    points, halves = np.array(points), np.array(halves)
    steps = 2 * halves / points
    if pad == 1:
        table = kernel(points, steps, halves.min(), *physics)
    else:
        cut = 2 * np.linalg.norm(halves)
        wide = [fft.next_fast_len(int(n + cut / h) + 2, True) for n, h in zip(points, steps)]
        real = fft.irfftn(kernel(wide, steps, cut, *physics), wide)
        table = fft.rfftn(real[np.ix_(*[np.r_[0:n, -n:0] for n in points])]).real
    shape, inner = tuple(pad * points), tuple(slice(n) for n in points)
    return lambda n: fft.irfftn(table * fft.rfftn(n, shape), shape)[inner]


def ground_state(a):
    x = np.meshgrid(
        *[np.linspace(-h, h, n, endpoint=False) for h, n in zip(a.half, a.points)],
        indexing="ij",
        sparse=True,
    )
    steps = [2 * h / n for h, n in zip(a.half, a.points)]
    names = {**vars(np), **dict(zip("xyz", x)), "r": np.sqrt(sum(c * c for c in x))}
    V = eval(a.potential, names) + 0 * names["r"]
    half_k2 = sum(c * c for c in wavenumbers(a.points, steps)) / 2
    field = convolution(
        a.points,
        a.half,
        a.pad,
        a.dipolar,
        np.array(a.direction) / np.linalg.norm(a.direction),
        a.gravity,
    )

    def dot(f, g):
        return np.prod(steps) * np.vdot(f, g)

    def at(u):
        u = u / np.sqrt(dot(u, u))
        n, Tu = u * u, fft.irfftn(half_k2 * fft.rfftn(u), a.points)
        far, lhy = field(n), a.lhy * n * np.abs(u)
        Hu = Tu + (V + a.beta * n + far + 2.5 * lhy) * u
        mu = dot(u, Hu)
        parts = {
            "kinetic": dot(u, Tu),
            "potential": dot(n, V),
            "interaction": dot(n, a.beta * n / 2 + lhy),
            "nonlocal": dot(n, far) / 2,
        }
        return u, Hu - mu * u, mu, parts

    u, r, mu, parts = at(eval(a.start, names) + 0 * V)
    direction, last, last_slope, t = 0 * u, 0 * u, np.inf, 0.1
    for step in range(20000):
        shift = abs(mu) + parts["kinetic"]
        root = 1 / np.sqrt(shift + V - V.min() + abs(a.beta) * u * u)
        w = root * fft.irfftn(fft.rfftn(root * r) * shift / (shift + half_k2), a.points)
        slope = dot(r, w)
        if slope < a.stop * shift:
            break
        direction = max(0, (slope - dot(last, w)) / last_slope) * direction - w
        direction -= dot(u, direction) * u
        last, last_slope, before = r, slope, dot(r, direction)
        t = min(t, 0.2 / np.sqrt(dot(direction, direction)))
        trial = at(u + t * direction)
        ratio = dot(trial[1], direction) / before
        if abs(ratio) > 0.2:  # one secant step
            t *= min(1 / (1 - ratio), 3) if ratio < 1 else 3
            trial = at(u + t * direction)
        u, r, mu, parts = trial
    sizes = [np.sqrt(dot(u * c, u * c)) for c in x]
    return {
        "energy": sum(parts.values()),
        "chemical_potential": mu,
        **parts,
        "rms": sizes,
        "peak_density": (u * u).max(),
        "steps": step,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("potential", help="a NumPy expression in x, y, z and r")
    for name in ("beta", "dipolar", "lhy", "gravity"):
        parser.add_argument(f"--{name}", type=float, default=0)
    parser.add_argument("--direction", type=float, nargs=3, default=[0, 0, 1])
    parser.add_argument("--half", type=float, nargs=3, required=True, help="half the box's sides")
    parser.add_argument("--points", type=int, nargs=3, required=True)
    parser.add_argument("--pad", type=int, choices=[1, 2], default=2)
    parser.add_argument("--start", default="exp(-r**2/8)")
    parser.add_argument(
        "--stop", type=float, default=1e-13, help="the squared residual, relative to μ"
    )
    start = time.perf_counter()
    result = ground_state(parser.parse_args())
    print(json.dumps({**result, "seconds": time.perf_counter() - start}))
