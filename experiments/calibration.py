"""Fit the factors by which the sum of the local decays becomes the error estimate.

    python -m experiments.calibration

For each problem and degree we take the median ratio of the true error to that sum, over the last
three levels. The factor is the largest of these, rounded up to a twentieth. The potentials are
polynomials, so the sum is all of the estimate. hard_problems.py tries the factors on others.
"""

from collections.abc import Iterator

import numpy as np

import gpe_dolfinx as gpe
from gpe_dolfinx.adapt.estimate import CALIBRATION

from .accuracy import REFERENCES

FITTED_TO = {
    1: ("harmonic1d",),
    2: ("harmonic", "trap", "lshape"),
    3: ("cube", "harmonic3d", "prism"),
}
_HIGHER_DEGREES = {1: [8], 2: [4, 6], 3: []}  # which the last factor serves too
_MOST_DOFS = {1: 2000, 2: 20_000, 3: 20_000}


def ratios(name: str, degree: int) -> Iterator[float]:
    reference = REFERENCES[name]
    problem = reference.problem()
    dim, floor = problem.domain.dim, 100 * reference.uncertainty + 1e-11
    options = {"tol": 1e-11, "max_dofs": _MOST_DOFS[dim], "symmetry": "none"}
    levels = gpe.ground_state(problem, degree=degree, **options).levels
    for level in [level for level in levels if level["energy"] - reference.energy > floor][-3:]:
        decays = level["error_parts"]["discretisation"] / CALIBRATION[dim][:degree][-1]
        yield (level["energy"] - reference.energy) / decays


if __name__ == "__main__":
    print("| Dimension | Degree | Least ratio | Fitted factor | In use |\n|---|---|---|---|---|")
    for dim, names in FITTED_TO.items():
        for degree, in_use in enumerate(CALIBRATION[dim], start=1):
            degrees = [degree, *_HIGHER_DEGREES[dim] * (degree == len(CALIBRATION[dim]))]
            found = [np.median(list(ratios(name, p))) for name in names for p in degrees]
            cells = (min(found), np.ceil(20 * max(found)) / 20, in_use)
            print(
                f"| {dim} | {degree} | " + " | ".join(f"{c:.2f}" for c in cells) + " |", flush=True
            )
