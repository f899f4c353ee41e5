"""Choosing the symmetry that a run uses, and restricting the fields to its mesh."""

from dataclasses import replace

import numpy as np

from ..expressions.formula import Formula, FormulaBuilder
from ..expressions.invariance import is_even, is_round
from ..expressions.rewriting import part
from ..geometry.symmetry import Symmetry
from ..runtime.errors import InputError
from .functional import Functional
from .potentials import Potential, format_point, scattered_points
from .problem import Problem


def choose_symmetry(problem: Problem, wish: str) -> Symmetry:
    """The one that the problem prescribes; and unless `wish` is "none", any that the state must
    share with the problem because it is the only minimum, or lies in a bowl."""
    symmetry, dim = problem.nodes, problem.domain.dim
    whole = problem.functional(Symmetry(dim))
    if problem.omega and {0, 1} & set(problem.domain.periodic):
        raise InputError(
            "omega cannot go with a period along x or y: the velocity of a rotation about the z "
            "axis grows with the distance from it, and so does not repeat"
        )
    for axis in symmetry.odd:
        if cause := breaks_mirror(whole, axis):
            raise InputError(f"odd needs a mirror plane {'xyz'[axis]} = 0, but {cause}")
    if symmetry.axial or wish == "axial":
        if cause := _breaks_roundness(problem, whole, trusting=wish == "axial"):
            asked = "winding" if symmetry.axial else "axial symmetry"
            raise InputError(f"{asked} needs a problem that is round about the z axis, but {cause}")
        if whole.is_complex and not symmetry.axial:
            raise InputError("with rotation, axial symmetry needs a winding, which may be 0")
        symmetry = replace(symmetry, axial=True)
    is_convex = problem.functional(symmetry if symmetry.axial else whole.symmetry).is_convex
    if wish == "none" or not (is_convex or (whole.lies_in_a_bowl and not symmetry.odd)):
        return symmetry
    # Scripts count on `state.u` of an attractive gas being whole, which it is not on a half-plane.
    may_be_axial = dim > 1 and (is_convex or not whole.is_local)
    if may_be_axial and not _breaks_roundness(problem, whole, trusting=False):
        symmetry = replace(symmetry, axial=True)
    axes = range(2 if symmetry.axial else 0, dim)
    mirrors = tuple(axis for axis in axes if not breaks_mirror(whole, axis))
    return replace(symmetry, mirrors=mirrors)


def _formulas(functional: Functional) -> list[Formula | None]:
    """All through which the energy may depend on x, apart from the `others`."""
    steps, (result,) = functional.local_density
    return [
        *(field.formula for field in functional.gas.fields.values()),
        Formula(steps.steps, result),
    ]


def breaks_mirror(whole: Functional, axis: int) -> str | None:
    if axis in whole.domain.periodic:
        return "no mirror is used along a period; take half the cell, between walls"
    if axis not in whole.domain.mirrors:
        return "the domain is not known to have it"
    if not all(formula and is_even(formula, axis) for formula in _formulas(whole)):
        return "the formulas of the potential and the interaction do not show it"
    if not all(force.keeps_axis(axis) for force in whole.forces):
        return "the polarisation breaks it"
    rest, flipped = [sum(whole.others)], [whole.gas.coordinates[axis]]
    flipped += [row[axis] for row in whole.gas.slopes]
    if not np.allclose(whole.probed(rest), whole.probed(rest, flipped, -1), rtol=1e-14, atol=0):
        return "the rotation, or a term of your own, breaks it"
    return None


def _breaks_roundness(problem: Problem, whole: Functional, trusting: bool) -> str | None:
    """With `trusting`, only a sample that differs from its turned copy counts against it."""
    if not problem.domain.is_round:
        return "the domain is not; use free space, a disc, an annulus, a ball or a cylinder"
    if {0, 1} & set(problem.nodes.odd):
        return "the state is to be odd in x or y"
    if not all(force.is_round for force in whole.forces):
        return "the polarisation is not along z"
    if problem.spin and problem.spin.spin_orbit:
        return "spin_orbit gives the components different windings"
    if problem.own_terms and whole.others and not trusting:
        return "terms of your own cannot be inspected; if they are round, say --symmetry axial"
    formulas = _formulas(whole)
    if all(formula and is_round(formula) for formula in formulas):
        return None
    x = scattered_points(problem.domain.typical_bounds / np.sqrt(2), 256)
    axial = Symmetry(len(x), axial=True)
    turned = axial.embed(axial.fold(x.T)[0].T)
    for field in whole.gas.fields.values():
        here, there = field.sample(x), field.sample(turned)
        size = np.abs(here[np.isfinite(here)]).max(initial=0)
        if (differs := np.abs(here - there) > (1e-2 if field.grids else 1e-10) * size).any():
            points = (format_point(p[:, differs.argmax()]) for p in (x, turned))
            return "the potential or the interaction differs between {} and {}".format(*points)
    if trusting and formulas[-1] and is_round(formulas[-1]):
        return None
    return "that cannot be proved from its formulas; if it is, say --symmetry axial"


def seam_warnings(problem: Problem) -> list[str]:
    """For the periods at whose ends a field has a step that its formula does not repeat."""
    domain, warnings = problem.domain, []
    fields = problem.functional(Symmetry(domain.dim)).gas.fields.values()
    x = scattered_points(domain.bounds, 256)
    for axis, start, end in domain.boundary.periods:
        nudge = 1e-10 * (end - start)
        sides = np.repeat(x[:, None], 3, axis=1)
        sides[axis] = [[start + nudge], [end - nudge], [end + nudge]]
        for field in fields:
            (first, last, following), inside = np.nan_to_num(field.sample(sides)), field.sample(x)
            steps = np.abs(first - last)
            if not field.grids:  # which end with the cell
                steps = np.minimum(steps, np.abs(first - following))
            if steps.max() > 1e-6 * np.abs(inside[np.isfinite(inside)]).max(initial=0):
                warnings.append(
                    f"the potential or the interaction does not fit the period along "
                    f"{'xyz'[axis]}, so it is solved with a step of up to {steps.max():.3g} "
                    "where the cell's ends meet"
                )
                break
    return warnings


def on_mesh(field: Potential, symmetry: Symmetry) -> Potential:
    """A function of the whole domain's points as one of the mesh's."""
    if not symmetry.axial:
        return field

    def coordinate(builder: FormulaBuilder, axis: int) -> int:
        return builder.number(0) if axis == 1 else builder.coordinate(symmetry.axes.index(axis))

    if field.formula and not field.grids:
        return Potential(
            part(field.formula, field.formula.result, coordinate),
            field.description,
            symmetry.dim - 1,
        )
    return Potential(lambda x: field.sample(symmetry.embed(x)), field.description, symmetry.dim - 1)
