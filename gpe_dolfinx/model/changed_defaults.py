"""Why a run that an earlier release stored may no longer be the problem of its own file."""

import copy
from typing import Any

from .grid import Grid
from .identity import differences
from .problem import Problem


def changed_defaults(problem: Problem, stored: dict[str, Any]) -> str:
    """Sentences that name each such default and the way on, given the run's identity."""
    text, domain, grid = "", problem.domain.identity(), problem.potential.function
    straight = {key: value for key, value in domain.items() if key != "bends"}
    if "bends" in domain and not differences(straight, stored["domain"]):
        text += (
            ". That run has straight cells: earlier releases straightened a mesh of higher order, "
            "and now its curvature is kept. To go on with straight cells, save the mesh at first "
            "order; for the curved wall, solve anew in another folder"
        )
    if isinstance(grid, Grid) and grid.interpolation != "cubic":
        spline = copy.copy(grid)
        spline.interpolation = "cubic"
        if spline.digest == stored["potential"]["digest"]:
            text += (
                ". That run has the cubic spline, which earlier releases took for every grid, and "
                f"these samples now get '{grid.interpolation}' interpolation. To go on with the "
                'spline, add interpolation = "cubic" to the potential\'s table; or else solve anew '
                "in another folder"
            )
    return text
