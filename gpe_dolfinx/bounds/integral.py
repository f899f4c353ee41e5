"""The integral of f*(W), with the true fields, and with its error measured.

Three rules integrate each part of a cell, and parts are halved until the rules agree. One rule has
points on all faces and vertices, where narrow features sit and where polynomials overshoot.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from ..fem.kernels.tables import rule
from ..quadrature.rules import collapse, legendre_at
from ..quadrature.tensor import blocks
from ..runtime import parallel
from ..runtime.clock import overdue
from .integrand import INSET, Integrand
from .parts import Parts, Rule, joined

_SAFETY = 2  # times the rules' spread; at a jump the error is at most about the spread itself
_SHARE = 0.02  # of the gap, that the quadrature's error may have
_MOST_HALVINGS = 30  # for each dimension
_BUDGET = 4, 3000  # parts that are halved: for each cell, and in addition


class Integrals(NamedTuple):
    """Over each cell."""

    value: np.ndarray
    error: np.ndarray
    gap: np.ndarray


def integrate(integrand: Integrand, t: np.ndarray, least_gap: float) -> Integrals:
    """For t of shape (cell, node, axis). Collective."""
    space = integrand.space
    parts, totals = Parts.of(space, integrand.u, t), np.zeros((3, space.cell_count))
    with parallel.together(space.comm):
        found = _integrals(integrand, parts)
    gap, cells = parallel.summed(space.comm, [found[2, np.isfinite(found[2])].sum(), len(t)])
    allowed, budget = _SHARE * max(gap, least_gap) / cells, _BUDGET[0] * len(t) + _BUDGET[1]
    with parallel.together(space.comm):
        for _ in range(_MOST_HALVINGS * space.dim):
            # The worst go first, so that the budget lasts for those that need many halvings.
            errors = np.where(np.isfinite(found[1]), found[1], 0)
            worst = np.argsort(-errors)[: budget // 4]
            worst = worst[errors[worst] > max(allowed, errors.max(initial=0) / 100)]
            if not len(worst) or errors.sum() < allowed * len(t) or overdue():
                break
            kept, halves = np.delete(np.arange(len(errors)), worst), parts.take(worst).halves()
            found = np.hstack([found[:, kept], _integrals(integrand, halves)])
            parts, budget = joined([parts.take(kept), halves]), budget - len(worst)
    np.add.at(totals.T, parts.cells, found.T)
    return Integrals(*totals)


def _integrals(integrand: Integrand, parts: Parts) -> np.ndarray:
    rules, found = _rules(integrand.space.dim, integrand.space.degree), []
    for block in blocks(len(parts.cells), len(rules.places)):
        sample, fields = integrand.at(parts.take(block), rules)
        W, rest = integrand.forms.integrands(integrand.rows(sample, fields))
        with np.errstate(all="ignore"):
            dual, inner = integrand.transform(sample.x, fields)(W), rules.weights[0] > 0
            values = (dual * sample.measure) @ rules.weights.T
            gap = ((dual + rest) * sample.measure)[:, inner] @ rules.weights[0, inner]
            found.append([values[:, 0], _SAFETY * np.ptp(values, axis=1), np.abs(gap)])
    integrals = np.hstack([np.empty((3, 0)), *found])
    return np.where(np.isfinite(integrals), integrals, np.inf)


@cache
def _rules(dim: int, degree: int) -> Rule:
    """The first is the best. f*(W) is close to βu⁴/2, which it integrates exactly."""
    from scipy.linalg import block_diag

    count = 2 * degree + (1 if dim < 3 else 0)
    lines = [_lobatto(count, dim - 1 - axis) for axis in range(dim)]
    grid = np.meshgrid(*(nodes for nodes, _ in lines), indexing="ij")
    closed = np.stack(collapse(list(grid)), axis=-1).reshape(-1, dim + 1)
    closed = closed + INSET * (1 / (dim + 1) - closed)
    places, weights = zip(
        rule(dim, 4 * degree + (2 if dim < 3 else 0)),
        rule(dim, 4 * degree - (1 if dim < 3 else 3)),
        (closed, reduce(np.kron, (weights for _, weights in lines))),
        strict=True,
    )
    return Rule(
        np.vstack(places), block_diag(*(w / w.sum() / math.factorial(dim) for w in weights))
    )


def _lobatto(count: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1] that include its ends, and weights for the measure (1 − t)^power."""
    from scipy.special import roots_jacobi

    nodes = np.array([0, *(roots_jacobi(count - 2, power + 1, 1)[0] + 1) / 2, 1])
    points, weights = roots_jacobi(count, power, 0)
    moments = weights @ legendre_at((points + 1) / 2, count - 1)
    return nodes, np.linalg.solve(legendre_at(nodes, count - 1).T, moments)
