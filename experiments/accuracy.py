"""Does the default method deliver the digits asked for, and at the rate that its degree allows?"""

import math
from collections.abc import Iterator

import gpe_dolfinx as gpe

from .references import GASES, MIXTURES, OTHERS, PAPER, SHAPES
from .study import Row, Study, level_rows

REFERENCES = PAPER | OTHERS | GASES | SHAPES | MIXTURES
RATES = {"lshape": (1, 2, 3, 4), "harmonic": (1, 2, 3, 4), "harmonic3d": (1, 2)}


def tolerances(name: str, quick: bool) -> Iterator[Row]:
    reference = REFERENCES[name]
    problem = reference.problem()
    for tol in (1e-4, 1e-6, 1e-9):
        state = gpe.ground_state(problem, tol=tol)
        yield {
            "tol": tol,
            "converged": state.converged,
            "allowed": tol * max(abs(state.energy), state.energy_parts["kinetic"]),
            "error": state.energy - reference.energy,
            "error_estimate": state.error_estimate,
            "mu_error": mu_error(state, reference.mu),
            "dofs": state.dofs,
            "seconds": state.record["seconds"],
        }
        is_dear = state.dimension == 3 and "axial" not in state.symmetry
        if quick or (is_dear and tol < 1e-4):
            return


def mu_error(state: gpe.State, true: tuple[float, ...]) -> float:
    """The largest among the components; NaN if the true values are not known."""
    found = [own["chemical_potential"] for own in state.components or [state.record]]
    return max((abs(a - b) for a, b in zip(found, true, strict=False)), default=math.nan)


def rate(name: str, degree: int, quick: bool) -> list[Row]:
    """The error on each level, down to well above the reference's last digit."""
    reference = REFERENCES[name]
    state = gpe.ground_state(
        reference.problem(), degree=degree, tol=1e-11, theta=0.5, max_dofs=3000 if quick else 3e5
    )
    return level_rows(state, reference.energy)


def compute(study: Study) -> None:
    for name in REFERENCES:
        study.table(f"{name}-tolerances", tolerances, name, study.quick)
    for name, degrees in RATES.items():
        for degree in degrees:
            study.table(f"{name}-degree{degree}", rate, name, degree, study.quick)


if __name__ == "__main__":
    compute(Study.from_command_line(__doc__))
