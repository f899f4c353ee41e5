"""The surfaces on which a formula jumps: planes, and circles, cylinders and spheres about the
origin. Interval arithmetic finds them, so it misses none."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..expressions.formula import Formula, FormulaBuilder, Step
from ..expressions.invariance import is_round
from ..expressions.rewriting import dependencies, part, with_step
from ..geometry.stepped import Surface

RESOLUTION = 1e-13  # of a surface's position, as a share of the largest coordinate
_POLYHEDRAL = ("number", "coordinate", "+", "-", "*", "/", "abs", "min", "max")
_MOST_PIECES = 4096  # of a line, or of a formula: beyond that it is left to the quadrature


def surfaces_of(formula: Formula | None, bounds: np.ndarray) -> dict[int, list[Surface]]:
    """For each switch that is sure to jump on such surfaces alone, those within the bounds."""
    if formula is None or not formula.switches:
        return {}
    return _surfaces(tuple(formula.steps), tuple(map(tuple, bounds.tolist())))


@lru_cache(maxsize=16)
def _surfaces(steps: tuple[Step, ...], bounds: tuple) -> dict[int, list[Surface]]:
    formula, found = Formula(list(steps), len(steps) - 1), {}
    for switch in formula.switches:
        surfaces: list[Surface] = []
        for count, branch in enumerate(_branches(part(formula, switch))):
            if count > _MOST_PIECES**0.5 or (own := _jumps(branch, np.array(bounds))) is None:
                break
            surfaces += own
        else:
            found[switch] = surfaces
    return found


def _branches(formula: Formula) -> Iterator[Formula]:
    """With each choice for the min and max of several coordinates, as in max(|x|, |y|) > 1; and
    with each sign for an abs, where that leaves a plane, as in |x| + |y| > 1."""
    uses, steps = dependencies(formula), formula.steps
    is_polyhedral = len(uses[-1]) > 1 and all(step.name in _POLYHEDRAL for step in steps[:-1])
    for n, step in reversed(list(enumerate(steps))):
        if step.name in ("min", "max") and len(uses[n]) > 1:
            choices = [steps[k] for k in step.arguments]
        elif step.name == "abs" and is_polyhedral:
            choices = [steps[step.arguments[0]], Step("-", (0, *step.arguments))]  # step 0 is 0
        else:
            continue
        for choice in choices:
            yield from _branches(with_step(formula, {n: choice}))
        return
    yield formula


def _jumps(formula: Formula, bounds: np.ndarray) -> list[Surface] | None:
    """None unless the formula depends on the distance from one plane, line or point."""
    if not (axes := tuple(sorted(dependencies(formula)[-1]))):
        return []
    if any(step.name == "grid" for step in formula.steps):
        return None
    sides = bounds[list(axes)]
    if normal := _normal(formula, axes):
        low, high = np.sort(np.c_[list(normal)] * sides).sum(axis=0)
    elif all(is_round(_renamed(formula, pair)) for pair in itertools.pairwise(axes)):
        low, high = 0, np.linalg.norm(np.abs(sides).max(axis=1))
    else:
        return None
    direction = dict(zip(axes, normal or (1, 0, 0), strict=False))

    def along(builder: FormulaBuilder, axis: int) -> int:
        return builder.apply("*", builder.coordinate(0), builder.number(direction[axis]))

    positions = _places(part(formula, formula.result, along), low, high)
    return None if positions is None else [Surface(axes, normal, x) for x in positions]


def _normal(formula: Formula, axes: tuple[int, ...]) -> tuple[float, ...]:
    """The one direction in which the formula varies, if it is a comparison of linear functions."""
    if len(axes) == 1:
        return (1.0,)
    sides, degrees = formula.steps[-1].arguments, formula.degrees()
    if max(degrees[k] for k in sides) > 1:
        return ()
    left, *right = formula.values(np.eye(4)[:3], sides)
    slopes = (values := left - sum(right))[list(axes)] - values[3]
    if not slopes.all():  # as in x + y < y
        return ()
    return tuple((slopes / np.copysign(np.linalg.norm(slopes), slopes[0])).tolist())


def _renamed(formula: Formula, pair: tuple[int, int]) -> Formula:
    """With these two axes as x and y."""
    order = [*pair, 3 - sum(pair)]
    return part(formula, formula.result, lambda builder, k: builder.coordinate(order.index(k)))


def _places(profile: Formula, low: float, high: float) -> list[float] | None:
    """Where a switch of one coordinate may jump, strictly between the ends."""
    reach = max(-low, high)
    ends, fractions = np.array([[low], [high]]), np.linspace(0, 1, 17)[:, None]
    while ends.size and np.ptp(ends, axis=0).max() > 1e-2 * RESOLUTION * reach:
        cuts = ends[0] * (1 - fractions) + ends[1] * fractions
        ends = np.stack([cuts[:-1].T.ravel(), cuts[1:].T.ravel()])
        least, most = profile.ranges(ends[:1], ends[1:], [profile.result])[:, 0]
        if (ends := ends[:, least != most]).shape[1] > _MOST_PIECES:
            return None
    digits = math.ceil(-math.log10(0.1 * RESOLUTION * reach))  # so that a wall at 3 is at 3
    places = np.array([low, *(round(x, digits) + 0.0 for x in ends.mean(axis=0).tolist())])
    apart = np.diff(places) > 2 * RESOLUTION * reach
    return [x for x in places[1:][apart].tolist() if high - x > 2 * RESOLUTION * reach]
