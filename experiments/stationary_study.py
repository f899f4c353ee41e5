"""Excited states in seeded 1D potentials, against dense Newton solves that share no code with them.

python -m experiments.stationary_study [COUNT]
"""

import sys
from typing import NamedTuple

import numpy as np

import gpe_dolfinx as gpe

HALF = 11.0  # of the box, at whose walls no state here is left
TOLERANCES = (1e-5, 1e-7, 1e-9)


class Case(NamedTuple):
    """A harmonic trap with Gaussian bumps: rows of their height, place and sharpness."""

    bumps: np.ndarray
    beta: float
    level: int

    def potential(self, x: np.ndarray) -> np.ndarray:
        return x**2 / 2 + sum(h * np.exp(-k * (x - c) ** 2) for h, c, k in self.bumps)

    def problem(self) -> gpe.Problem:
        bumps = "".join(f" + {h}*exp(-{k}*(x - {c})^2)" for h, c, k in self.bumps)
        return gpe.Problem(gpe.box((-HALF, HALF)), "x^2/2" + bumps, self.beta)


class Dense(NamedTuple):
    energy: float
    chemical_potential: float
    index: int


def seeded_case(seed: int) -> Case:
    random = np.random.default_rng(seed)
    bumps = random.uniform([-3, -2, 0.5], [4, 2, 4], (random.integers(1, 4), 3)).round(3)
    beta = -random.uniform(0.3, 5) if seed % 4 == 3 else 10 ** random.uniform(-0.5, 1.8)
    return Case(bumps, round(float(beta), 3), int(random.integers(1, 6)))


def dense_solve(case: Case, points: int = 320) -> Dense | None:
    """In a basis of sines, with β turned up by short steps; None if the branch folds on the way."""
    k, h = np.arange(1, points), 2 * HALF / points
    sines = np.sqrt(2 / points) * np.sin(np.pi * np.outer(k, k) / points)
    A = sines * (np.pi * k / (2 * HALF)) ** 2 / 2 @ sines + np.diag(case.potential(h * k - HALF))
    levels, vectors = np.linalg.eigh(A)
    u, mu, share, step = vectors[:, case.level], levels[case.level], 0.0, 0.01

    def bordered(u: np.ndarray, mu: float, g: float) -> np.ndarray:
        return np.block([[A + np.diag(3 * g * u**2 - mu), -u[:, None]], [-u, 0]])

    while share < 1:
        v, nu, g = u, mu, min(share + step, 1) * case.beta / h
        for count in range(7):
            residual = np.append(A @ v + g * v**3 - nu * v, (1 - v @ v) / 2)
            change = np.linalg.solve(bordered(v, nu, g), -residual)
            v, nu, length = v + change[:-1], nu + change[-1], np.linalg.norm(change[:-1])
            if length < 1e-9 or length > 0.05 / 4**count:
                break
        if length < 1e-9:
            u, mu, share, step = v, nu, min(share + step, 1), 1.3 * step
        elif (step := step / 2) < 1e-7:
            return None
    index = np.sum(np.linalg.eigvalsh(bordered(u, mu, g)) < 0) - 1  # the border adds one
    return Dense(u @ A @ u + g / 2 * np.sum(u**4), mu, int(index))


def main(count: int) -> None:
    ratios, shares, folds, disagreements = [], [], 0, 0
    for seed in range(count):
        case, tol = seeded_case(seed), TOLERANCES[seed % len(TOLERANCES)]
        degree, dense = (8, 4, 3, 6, 5)[seed % 5], dense_solve(case)
        state = gpe.stationary_state(case.problem(), excited=case.level, tol=tol, degree=degree)
        line = f"{seed:3d}  beta {case.beta:7.3f}  level {case.level}  {state.stop_reason:14}"
        if dense and state.converged:
            error = abs(state.energy - dense.energy)
            shares.append(error / (tol * max(abs(state.energy), state.energy_parts["kinetic"])))
            ratios += [error / state.error_estimate] * bool(error > 1e-11)  # the reference's own
            agrees = state.index == dense.index and shares[-1] <= 1
            line += f"error {error:.1e}  estimate {state.error_estimate:.1e}  index {state.index}"
        else:
            agrees = not dense and state.stop_reason == "end of branch"
            folds += agrees
        disagreements += not agrees
        print(line, "" if agrees else f"DISAGREES with {dense}", flush=True)
    low, middle, high = np.quantile(ratios, [0, 0.5, 1])
    print(f"{len(shares)} states, {folds} folds that both find, {disagreements} disagreements")
    print(f"error / estimate in {len(ratios)}: {low:.2f} to {high:.2f}, median {middle:.2f}")
    print(f"error / tolerance: at most {max(shares):.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 60)
