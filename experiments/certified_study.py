"""Plain runs on seeded random problems, held to guaranteed intervals.

    python -m experiments.certified_study [COUNT [FIRST_SEED]]

Each problem is solved as usual, at a random tolerance, and then certified to a hundredth of that.
No reference solver is needed, so the potentials may be of any shape.
"""

import sys
from typing import NamedTuple

import numpy as np

import gpe_dolfinx as gpe

from .hard_problems import log_uniform

_EVERY_2D = 8  # the other problems have one dimension, or are round and so have a mesh with one


class Case(NamedTuple):
    domain: str
    potential: str
    beta: float
    more: dict
    tol: float

    def problem(self) -> gpe.Problem:
        name, *arguments = DOMAINS[self.domain]
        keywords = arguments.pop() if isinstance(arguments[-1], dict) else {}
        domain = getattr(gpe, name)(*arguments, **keywords)
        return gpe.Problem(domain, self.potential, self.beta, **self.more)


DOMAINS = {
    "line": ("free_space", 1),
    "interval": ("box", (-3, 4)),
    "period": ("box", (-3, 4), {"periodic": True}),
    "reflecting": ("box", (-3, 4), {"neumann": True}),
    "plane": ("free_space", 2),
    "disc": ("disc", 3),
    "ring": ("annulus", 1, 3),
    "rectangle": ("box", (-3, 4), (-2, 3)),
}


def feature(random: np.random.Generator, s: str, is_smooth: bool) -> str:
    """A function of the coordinate s."""
    place, height = round(random.uniform(-2.5, 2.5), 4), f"{log_uniform(random, 1, 100):.4g}"
    place, sign = abs(place) if s == "r" else place, random.choice(["", "-"])
    width, k = f"{log_uniform(random, 0.3, 2):.3g}", f"{log_uniform(random, 1, 4):.3g}"
    kinds = [
        f"{sign}{height} * exp(-(({s} - {place}) / {width})^2)",
        f"{height} * sin({k} * {s} + {place})^2",
        f"{sign}{height} * tanh(({s} - {place}) / {width})",
    ]
    thin = log_uniform(random, 1e-4, 3e-2)
    rough = [
        f"{sign}{height} * ({s} > {place})",
        f"{sign}{height} * ({place} < {s} < {place + thin:.6g})",
        f"{sign}{random.uniform(0.3, 5) / thin:.4g} * exp(-(({s} - {place}) / {thin:.3g})^2)",
        f"{height} * abs({s} - {place})",
        f"{height} * sqrt(abs({s} - {place}))",
        f"{height} * sin({log_uniform(random, 5, 60):.3g} * {s})",
    ]
    return str(random.choice(kinds if is_smooth else kinds + rough))


def case(seed: int) -> Case:
    random, more = np.random.default_rng(seed), {}
    if is_2d := seed % _EVERY_2D == 0:
        domain = str(random.choice(["plane", "disc", "ring", "rectangle"]))
        terms = [f"0.2 * ({feature(random, s, True)})" for s in ("x", "(0.6 * x + 0.8 * y)")]
    else:
        domain = str(random.choice([*DOMAINS][:-1]))
        s = "r" if domain in ("plane", "disc", "ring") else "x"
        terms = [feature(random, s, False) for _ in range(random.integers(1, 4))]
        if s == "r" and random.random() < 0.3:
            more["winding"] = int(random.integers(1, 4))
        elif random.random() < 0.15:
            more["interaction"] = "30 * n^2.5"
    if domain in ("line", "plane") or random.integers(2):
        terms.append(f"{log_uniform(random, 0.3, 5):.3g} * r^2")
    beta = round(log_uniform(random, 5 if is_2d else 0.3, 3e3), 2)
    tol = 10.0 ** -int(random.integers(3, 7 if is_2d else 10))
    return Case(domain, " + ".join(terms), beta, more, tol)


def errors(case: Case) -> dict[str, float] | None:
    """The plain run's true error at least and at most, in its estimates and in its tolerances; or
    None if it does not claim to have converged."""
    plain = gpe.ground_state(problem := case.problem(), tol=case.tol)
    if not plain.converged:
        return None
    sure = gpe.ground_state(problem, tol=case.tol / 100, certify=True, max_dofs=20_000)
    least = max(plain.energy - sure.energy, sure.lower_bound - plain.energy, 0)
    most = max(plain.energy - sure.lower_bound, sure.energy - plain.energy)
    allowed = case.tol * plain.levels[-1]["scale"]
    return {
        "in estimates, at least": least / plain.error_estimate,
        "in tolerances, at least": least / allowed,
        "in tolerances, at most": most / allowed,
        "below the lower bound, in estimates": (sure.lower_bound - plain.energy)
        / plain.error_estimate,
        "certified": float(sure.converged),
    }


def main(count: int = 500, first: int = 0) -> None:
    results = {}
    for seed in range(first, first + count):
        try:
            found = errors(case(seed))
        except gpe.InputError as error:
            print(f"seed {seed} is refused: {error}: {case(seed)}", flush=True)
            continue
        if found is None:
            print(f"seed {seed} does not converge: {case(seed)}", flush=True)
            continue
        results[seed] = found
        is_suspect = found["in estimates, at least"] > 2 or found["in tolerances, at most"] > 1
        if is_suspect or not found["certified"] or found["below the lower bound, in estimates"] > 1:
            print(f"seed {seed}: {found}: {case(seed)}", flush=True)
    certified = sum(found.pop("certified") for found in results.values())
    print(f"{len(results)} of {count} converged, and {certified:.0f} were certified to tol / 100")
    for name in next(iter(results.values())):
        worst = max(results, key=lambda seed: results[seed][name])
        print(f"worst error {name}: {results[worst][name]:.3g}, at seed {worst}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
