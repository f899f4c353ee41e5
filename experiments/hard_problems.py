"""Seeded random problems of the hard kinds. Each returns a problem and its true energy."""

import sys
from contextlib import suppress

import numpy as np
import ufl

import gpe_dolfinx as gpe

from . import hard_terms
from .spectral import NoReference, ground_energy


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def some_beta(random, most=1e3):
    return log_uniform(random, 1, most) * int(random.integers(2))


def edges(low, high, *features, count=16):
    """Even elements, and for each (place, width) a ladder of them that closes in on the place."""
    points = [np.linspace(low, high, count + 1)]
    for place, width in features:
        steps = width * 2.0 ** np.arange(-1, np.log2((high - low) / count / width)) if width else []
        points += [[place], place + np.array(steps), place - np.array(steps)]
    return np.clip(np.concatenate(points), low, high)


def in_1d(text, V, grid, beta=0.0):
    return gpe.Problem(gpe.box((grid.min(), grid.max())), text, beta), ground_energy(V, grid, beta)


def jump_1d(random):
    a, b = np.sort(random.uniform(-0.9, 0.9, 2)).tolist()
    height, beta = log_uniform(random, 10, 1e5) * int(random.choice([-1, 1])), some_beta(random)
    grid = edges(-1, 1, (a, 1e-2), (b, 1e-2))
    return in_1d(f"{height} * ({a} < x < {b})", lambda x: height * ((a < x) & (x < b)), grid, beta)


def singular_1d(random):
    place, strength = random.uniform(-0.5, 0.5), log_uniform(random, 0.1, 30)
    grid = edges(-1, 1, (place, 1e-4))
    # Cut off, so that the reference's elements can follow it.
    text = f"{strength} / ((x - {place})^2 + 1e-8)^0.25"
    return in_1d(text, lambda x: strength / ((x - place) ** 2 + 1e-8) ** 0.25, grid)


def oscillating_1d(random):
    k, height, beta = random.uniform(30, 150), log_uniform(random, 10, 3e3), some_beta(random)
    text = f"20 * x^2 + {height} * sin({k} * x)"
    return in_1d(text, lambda x: 20 * x**2 + height * np.sin(k * x), edges(-1, 1, count=60), beta)


def narrow_1d(random):
    """A narrow well far out in the trap's tail, which may or may not hold the ground state."""
    place, width = random.uniform(-6, 6), log_uniform(random, 1e-4, 1e-2)
    depth = random.uniform(0.3, 5) / width

    def V(x):
        return x**2 / 2 - depth * np.exp(-(((x - place) / width) ** 2))

    text = f"x^2 / 2 - {depth} * exp(-((x - {place}) / {width})^2)"
    potential = text if random.integers(2) else lambda x: V(x[0])
    return in_1d(potential, V, edges(-8, 8, (place, width)))


def strong_1d(random):
    beta = log_uniform(random, 1e3, 1e5)
    reach = random.uniform(0.5, 1.5) * (1.5 * beta) ** (1 / 3)
    grid = edges(-reach, reach, (-reach, 0.05), (reach, 0.05), count=70)
    return in_1d("x^2 / 2", lambda x: x**2 / 2, grid, beta)


def _two_wells(random, stiffest):
    """Far apart, of unlike widths, and with levels that differ by 1e-7 to 1e-2."""
    places, stiffness = (
        (random.uniform(-5, -2), random.uniform(2, 5)),
        log_uniform(random, 2, stiffest),
    )
    step = (2 - stiffness) / 2 + log_uniform(random, 1e-7, 1e-2) * int(random.choice([-1, 1]))

    def V(x):
        return np.minimum(2 * (x - places[0]) ** 2, stiffness**2 * (x - places[1]) ** 2 / 2 + step)

    text = f"min(2 * (x - {places[0]})^2, {stiffness**2 / 2} * (x - {places[1]})^2 + {step})"
    parabola = np.polynomial.Polynomial.fromroots
    kinks = (
        2 * parabola([places[0]] * 2) - stiffness**2 / 2 * parabola([places[1]] * 2) - step
    ).roots()
    features = [(kink, 0) for kink in kinks.real] + [(places[1], 0.3 / stiffness**0.5)]
    return text, V, edges(-10, 10, *features, count=20)


def disorder_1d(random):
    """Many wells, of which the deepest few hold the state."""
    waves = random.uniform([0, 5, 0], [log_uniform(random, 30, 1e3), 60, 7], (6, 3)).tolist()
    text = " + ".join(f"{a} * sin({k} * x + {phase})" for a, k, phase in waves)

    def V(x):
        return sum(a * np.sin(k * x + phase) for a, k, phase in waves)

    return in_1d(text, V, edges(-2, 2, count=40), beta=some_beta(random, 100))


def two_wells_1d(random):
    return in_1d(*_two_wells(random, 1000), beta=some_beta(random, 10) * 0.1)


def two_wells_2d(random):
    text, V, grid = _two_wells(random, 30)
    problem = gpe.Problem(gpe.box((-10, 10), (-5, 5)), text + " + 2 * y^2")
    return problem, ground_energy(V, grid) + 1


def scaled_2d(random):
    """A trap in a domain of size 1e-3 to 1e3, away from the origin and with V shifted."""
    length = log_uniform(random, 1e-4, 1e2)
    centre, shift, beta = 30 * length, random.uniform(-30, 30), some_beta(random, 300)
    box = gpe.box(*[(centre - 9 * length, centre + 9 * length)] * 2)
    text = f"(((x - {centre})^2 + (y - {centre})^2) / {2 * length**2} + {shift}) / {length**2}"
    energy = ground_energy(lambda r: r**2 / 2, edges(0, 9), beta, dim=2)
    return gpe.Problem(box, text, beta), (energy + shift) / length**2


def _radial(random, dim, profile, V, grid, beta=0.0):
    """A round problem, off the mesh's centre, whose state dies out before the box's wall."""
    centre = random.uniform(-0.5, 0.5, dim)
    radius = (
        "sqrt(" + " + ".join(f"({x} - {c})^2" for x, c in zip("xyz", centre, strict=False)) + ")"
    )
    side = 8 if dim == 2 else 5.5
    problem = gpe.Problem(gpe.box(*[(-side, side)] * dim), profile.replace("R", radius), beta)
    return problem, ground_energy(V, grid, beta, dim=dim)


def disc_2d(random):
    radius, depth, beta = (
        random.uniform(0.5, 3),
        log_uniform(random, 10, 300),
        some_beta(random, 10),
    )
    grid = edges(0, 7.5, (radius, 0.05))
    return _radial(
        random, 2, f"-{depth} * (R < {radius})", lambda r: -depth * (r < radius), grid, beta
    )


def ball_3d(random):
    radius, depth, beta = random.uniform(0.7, 2), random.uniform(-5, 5), some_beta(random, 10)

    def V(r):
        return r**2 / 2 - depth * (r < radius)

    profile = f"R^2 / 2 - {depth} * (R < {radius})"
    return _radial(random, 3, profile, V, edges(0, 7.5, (radius, 0)), beta)


def step_3d(random):
    place, height = random.uniform(0.1, 0.9), log_uniform(random, 10, 300)
    problem = gpe.Problem(gpe.box((0, 1), (0, 1), (0, 1)), f"{height} * (y > {place})")
    return problem, ground_energy(
        lambda y: height * (y > place), edges(0, 1, (place, 0))
    ) + np.pi**2


def narrow_2d(random):
    width = log_uniform(random, 1e-3, 3e-2)
    depth = random.uniform(-1, 1.5) / width**2
    return _radial(
        random,
        2,
        f"R^2 / 2 - {depth} * exp(-(R / {width})^2)",
        lambda r: r**2 / 2 - depth * np.exp(-((r / width) ** 2)),
        edges(0, 7.5, (0, width)),
    )


def singular_2d(random, dim=2):
    charge, beta = log_uniform(random, 0.1, 10), some_beta(random, 30)
    return _radial(
        random, dim, f"R^2 / 2 + {charge} / R", lambda r: r**2 / 2 + charge / r, edges(0, 7.5), beta
    )


def singular_3d(random):
    return singular_2d(random, dim=3)


def strong_2d(random):
    beta = log_uniform(random, 1e3, 1e5)
    reach = (4 * beta / np.pi) ** 0.25 + 4
    energy = ground_energy(lambda r: r**2 / 2, edges(0, reach, count=40), beta, dim=2)
    return gpe.Problem(gpe.box(*[(-reach, reach)] * 2), "r^2 / 2", beta), energy


def oscillating_2d(random):
    """Manufactured: u = sin(πx) sin(πy) exp(g) is positive and solves the equation with μ = 0."""
    (m, n), beta = random.integers(8, 30, 2).tolist(), some_beta(random)
    size = random.uniform(0.02, 0.3)

    def u(x, y, lib):
        g = size * lib.cos(m * np.pi * x) * lib.cos(n * np.pi * y)
        return lib.sin(np.pi * x) * lib.sin(np.pi * y) * lib.exp(g)

    t, w = np.polynomial.legendre.leggauss(400)
    density, weights = u((t[:, None] + 1) / 2, (t + 1) / 2, np) ** 2, np.outer(w, w) / 4
    mass = np.sum(weights * density)

    def V(x):
        state = u(x[0], x[1], ufl)
        return ufl.div(ufl.grad(state)) / (2 * state) - beta * state**2 / mass

    energy = -beta / 2 * np.sum(weights * density**2) / mass**2
    return gpe.Problem(gpe.box((0, 1), (0, 1)), V, beta), energy


def attractive_1d(random):
    """The soliton of V = 0 stays the ground state in a well of its own shape."""
    beta, depth, place = -log_uniform(random, 0.3, 30), random.uniform(0, 3), random.uniform(-9, 9)
    k = (abs(beta) / 2) * (1 + depth)  # u² = k·sech²(kx)/2
    V = f"-{depth * abs(beta) * k / 2} * sech({k} * (x - {place}))^2"
    return gpe.Problem(gpe.free_space(1), V, beta), -(k**2) / 2 - beta * k / 6


def _manufactured(random, dim, beta, strength, power):
    """V makes a shifted, squeezed Gaussian stationary, with μ = 0. F is strength·n^power."""
    widths, centre = random.uniform(0.7, 1.5, dim), random.uniform(-1, 1, dim) * random.integers(2)
    offsets = [f"(({x} - {c}) / {w})^2" for x, c, w in zip("xyz", centre, widths, strict=False)]
    peak = 1 / np.prod(np.sqrt(np.pi) * widths)
    n = f"({peak} * exp(-({' + '.join(offsets)})))"
    trap = " + ".join(f"({s} - 1) / {2 * w**2}" for s, w in zip(offsets, widths, strict=True))
    V = f"{trap} - {beta} * {n} - {strength * power} * {n}^{power - 1}"
    further = f"{strength} * n^{power}" if strength else None

    def integral(p):
        return peak ** (p - 1) / p ** (dim / 2)

    energy = -beta / 2 * integral(2) - strength * (power - 1) * integral(power)
    return gpe.Problem(gpe.free_space(dim), V, beta, interaction=further), energy


def attractive_2d(random, dim=2):
    """Weak enough that the manufactured state is the lowest."""
    return _manufactured(random, dim, -random.uniform(0.1, 2), 0, 2)


def attractive_3d(random):
    return attractive_2d(random, dim=3)


def further_2d(random, dim=2):
    strength, power = log_uniform(random, 1, 300), float(random.choice([2.5, 3]))
    return _manufactured(random, dim, some_beta(random, 100), strength, power)


def further_3d(random):
    return further_2d(random, dim=3)


def hydrogen_3d(random):
    """Manufactured: the attraction in V cancels the repulsion, and leaves the 1s state."""
    Z, beta = log_uniform(random, 0.1, 30), some_beta(random, 100)
    V = f"-{Z} / r - {beta * Z**3 / np.pi} * exp(-{2 * Z} * r)"
    return gpe.Problem(gpe.free_space(3), V, beta), -(Z**2) / 2 - beta * Z**3 / (16 * np.pi)


def shell_3d(random):
    """A round gas in a ball, with a shell-shaped barrier or well."""
    radius, height = random.uniform(0.2, 0.8), random.uniform(-100, 100)
    beta, width = some_beta(random, 3000), log_uniform(random, 0.02, 0.3)
    problem = gpe.Problem(gpe.ball(1), f"{height} * exp(-((r^2 - {radius**2}) / {width})^2)", beta)

    def V(r):
        return height * np.exp(-(((r**2 - radius**2) / width) ** 2))

    return problem, ground_energy(V, edges(0, 1, count=40), beta, dim=3)


def shifted_3d(random):
    """A trap with no symmetry that could be used."""
    beta = log_uniform(random, 1, 3000)
    V = "(" + " + ".join(f"({x} - {random.uniform(-3, 3)})^2" for x in "xyz") + ") / 2"
    energy = ground_energy(lambda r: r**2 / 2, edges(0, 10), beta, dim=3)
    return gpe.Problem(gpe.free_space(3), V, beta), energy


def scale(state):
    """What the tolerance is relative to."""
    return state.levels[-1]["scale"]


KINDS = [
    *(jump_1d, singular_1d, oscillating_1d, narrow_1d, strong_1d, two_wells_1d, disorder_1d),
    *(two_wells_2d, scaled_2d, disc_2d, narrow_2d, singular_2d, strong_2d, oscillating_2d),
    *(singular_3d, ball_3d, step_3d, hydrogen_3d, shell_3d, shifted_3d),
    *(attractive_1d, attractive_2d, attractive_3d, further_2d, further_3d),
    *hard_terms.KINDS,
]


def error_in_tolerances(kind, seed):
    """Of the default method, at a tolerance that the seed chooses; NaN if it does not converge."""
    random, dim = np.random.default_rng(seed), int(kind.__name__[-2])
    problem, energy = kind(random)
    is_dear = kind in (ball_3d, step_3d, singular_3d)
    tol = 10.0 ** -random.integers(3, 4 if is_dear else {1: 10, 2: 8, 3: 7}[dim])
    state = gpe.ground_state(problem, tol=tol)
    return abs(state.energy - energy) / (tol * scale(state)) if state.converged else np.nan


if __name__ == "__main__":  # python -m experiments.hard_problems SEEDS [KIND ...]
    for kind in (kind for kind in KINDS if kind.__name__ in sys.argv[2:] or not sys.argv[2:]):
        errors = {}
        for seed in range(int(sys.argv[1])):
            with suppress(NoReference):
                errors[seed] = error_in_tolerances(kind, seed)
        values = list(errors.values())
        print(
            f"{kind.__name__:16}{len(values)} runs, {np.isnan(values).sum()} not converged, "
            f"worst {np.nanmax(values):.2f} at seed {list(errors)[np.nanargmax(values)]}",
            flush=True,
        )
