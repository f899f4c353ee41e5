"""Which problems the proof covers."""

import numpy as np

from ..model.density import diff
from ..model.extent import open_wells
from ..model.functional import Functional
from ..model.problem import Problem
from ..model.wells import lattice_in
from ..runtime.errors import InputError

_DENSITIES = np.array([1e-6, 1, 1e6])
_SAMPLES = 9  # along each axis; an odd count takes in the centre


def check_covered(problem: Problem, functional: Functional) -> None:
    if cause := _objection(problem, functional):
        raise InputError(f"certify has no lower bound for this problem: {cause}")


def _objection(problem: Problem, functional: Functional) -> str | None:
    if problem.omega or any(problem.quasimomentum):
        what = "rotation" if problem.omega else "a quasimomentum"
        return f"with {what} the energy depends on the phase, and the bound knows only the density"
    if functional.species > 1:
        return "the bound is for one species, and not for mixtures or spin"
    if problem.chemical_potential is not None:
        return "with a fixed chemical_potential it is not the energy that is least"
    if not functional.is_local:
        return "the bound needs a local interaction, and long-range forces are not"
    if functional.others:
        return "the proof covers terms of your own only if they are functions of n and x"
    if not functional.has_convex_density:
        return (
            "the interaction must be convex in the density, as a repulsion is, but this one "
            "attracts, or interval arithmetic cannot show from its formula that it does not"
        )
    if not _is_strictly_convex(problem, functional):
        return (
            "the bound divides by the repulsion, so it needs beta > 0 everywhere, or a further "
            "interaction that is strictly convex in the density"
        )
    if functional.is_in_free_space and any(open_wells(functional)):
        return "the potential is lower far out than in the trap, so the energy has no minimum"
    if functional.is_in_free_space and not all(f.formula for f in functional.gas.fields.values()):
        return (
            "in free space it must know the potential beyond the mesh, which takes a formula; "
            "give an expression, or a domain with walls"
        )
    return None


def _is_strictly_convex(problem: Problem, functional: Functional) -> bool:
    """By samples, since a miss would only make the bound useless, and not false."""
    symmetry, (n,) = functional.symmetry, functional.gas.n
    x = lattice_in(problem.domain.typical_bounds[symmetry.axes], _SAMPLES)
    x = np.repeat(x.reshape(len(x), -1), len(_DENSITIES), axis=1)
    fields = [field.sample(symmetry.embed(x)) for field in functional.gas.fields.values()]
    rows = np.vstack([x, np.resize(_DENSITIES, x.shape[1]), *fields])
    curvature = functional.compiled([diff(sum(functional.local), n, n)], functional.local_inputs)
    return not (curvature(rows) <= 0).any()
