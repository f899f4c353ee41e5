"""The species of a mixture, and the matrix of their interactions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..runtime.errors import InputError, as_list, brief, finite_number, positive_number
from .potentials import Potential

MAX_COMPONENTS = 4
_SHARE_SLACK = 1e-9  # for thirds and the like, as people type them


@dataclass(frozen=True)
class Component:
    """One species of a mixture.

    Attributes:
        share: ‖u‖² of this species. Those that give none share the rest equally.
        mass: 1 by default.
        potential: The problem's by default.
    """

    share: float | None = None
    mass: float | None = None
    potential: Any = None


class Species(NamedTuple):
    """A component with all its defaults filled in."""

    share: float
    mass: float
    potential: Potential


def checked_components(components: Any) -> list[Component]:
    components = as_list("components", components)
    if not 1 <= len(components) <= MAX_COMPONENTS:
        raise InputError(f"there can be 1 to {MAX_COMPONENTS} components, not {len(components)}")
    for component in components:
        if not isinstance(component, Component):
            raise InputError(f"each component must be a gpe_dolfinx.Component: {brief(component)}")
    return components


def resolve_species(
    components: Sequence[Component], common: Potential, as_potential: Callable[[Any], Potential]
) -> list[Species]:
    given = {
        j: positive_number(f"the share of component {j + 1}", component.share)
        for j, component in enumerate(components)
        if component.share is not None
    }
    total, missing = math.fsum(given.values()), len(components) - len(given)
    if total > 1 - _SHARE_SLACK if missing else abs(total - 1) > _SHARE_SLACK:
        rest = ", which leaves nothing for the others" if missing else ", and not to 1"
        raise InputError(f"the components' shares sum to {total:.12g}{rest}")
    return [
        Species(
            given[j] / (1 if missing else total) if j in given else (1 - total) / missing,
            positive_number(f"the mass of component {j + 1}", 1 if c.mass is None else c.mass),
            common if c.potential is None else as_potential(c.potential),
        )
        for j, c in enumerate(components)
    ]


def interaction_matrix(
    beta: Any, species: int, as_potential: Callable[[Any], Potential]
) -> list[list[float | Potential]]:
    """β as a symmetric matrix of numbers and functions of x. One value stands for all pairs."""

    def entry(value: Any) -> float | Potential:
        if not (isinstance(value, str) or callable(value) or hasattr(value, "ufl_shape")):
            return finite_number("beta", value)
        try:
            function = as_potential(value)
        except InputError as error:
            raise InputError(f"beta: {str(error).replace('the potential', 'it')}") from error
        if function.formula and function.polynomial_degree == 0:
            return function.formula.steps[-1].constant
        return function

    if not isinstance(beta, list | tuple) and not getattr(beta, "ndim", 0):
        return [[entry(beta)] * species] * species
    rows = [as_list("each row of beta", row, ", as in [[2, 1], [1, 2]]") for row in beta]
    if len(rows) != species or any(len(row) != species for row in rows):
        raise InputError(
            f"beta must be a {species} × {species} matrix for {species} component(s), but its rows "
            f"have {[len(row) for row in rows]} entries" + "; list the components" * (species == 1)
        )
    matrix = [[entry(value) for value in row] for row in rows]
    for j in range(species):
        for k in range(j):
            if not _same(matrix[j][k], matrix[k][j]):
                raise InputError(
                    f"beta must be symmetric, but row {j + 1}, column {k + 1} has "
                    f"{brief(rows[j][k])} and row {k + 1}, column {j + 1} has {brief(rows[k][j])}"
                )
    return matrix


def _same(a: float | Potential, b: float | Potential) -> bool:
    if isinstance(a, Potential) and isinstance(b, Potential):
        return a.function is b.function or (a.digest is not None and a.digest == b.digest)
    return isinstance(a, float) and isinstance(b, float) and math.isclose(a, b, rel_tol=1e-13)
