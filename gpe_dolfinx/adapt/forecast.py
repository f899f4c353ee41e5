"""Sizing the last refinements, so that the estimate lands just below its goal.

Where u is smooth, a cell's error goes as its volume^(1 + 2p/d). So cells can be bisected again and
again by their forecast errors, with nothing solved in between.
"""

import numpy as np

from ..fem.meshes import Mesh
from ..fem.space import Space
from ..geometry.simplices import cell_volumes
from ..runtime import parallel
from .marking import doerfler
from .refinement import refine

_REACH = 0.95  # the share of a full refinement's digits over which a forecast holds
_LEAST_GAIN = 0.8  # a level that aims at less is not worth its set-up
_SHARE_PER_PASS = 0.7  # of what is left to gain, since conformity adds to it
_MOST_PASSES = 9


def next_aim(degree: int, error: float, goal: float) -> float | None:
    """The goal, or a stage from which it is within reach; None while it is far off."""
    reach = 4.0 ** (degree * _REACH)
    if error < reach * goal:
        return min(goal, _LEAST_GAIN * error)
    stage = goal * reach**0.7
    return stage if error < reach * stage and degree > 2 else None


def _log_density(space: Space, indicators: np.ndarray, power: float) -> np.ndarray:
    """Of the error, at each cell's nodes: its own at the centre, with its neighbours' trend."""
    numbers = np.finfo(float)
    least = max(numbers.eps * parallel.largest(space.comm, indicators), float(numbers.tiny))
    own = np.log(np.maximum(indicators, least)) - power * np.log(space.volumes)
    vertices, ones = space.dofs[:, : space.dim + 1], np.ones((1, space.dim + 1, 1))
    sums, counts = (
        space.sum_at(vertices, terms[:, None, None] * ones)[vertices, 0]
        for terms in (own, np.ones(len(own)))
    )
    around = sums / counts
    return (around + (own - around.mean(axis=1))[:, None]) @ space.element.nodes.T


def refine_until(
    space: Space, values: np.ndarray, indicators: np.ndarray, aim: float
) -> tuple[Mesh, np.ndarray]:
    """Bisect until the forecast is down to `aim`, and carry `values` along. Collective."""
    mesh, power, kept = (
        space.mesh,
        1 + 2 * space.degree / space.dim,
        4 ** (-space.degree / space.dim),
    )
    values = np.dstack([values, _log_density(space, indicators, power)])
    for _ in range(_MOST_PASSES):
        logs = values[:, : space.dim + 1, -1].mean(axis=1)
        errors = np.exp(logs + power * np.log(cell_volumes(mesh.corners)))
        if (total := parallel.total(mesh.comm, errors)) < aim / _LEAST_GAIN**0.5:
            break
        theta = _SHARE_PER_PASS * (1 - aim / total) / (1 - kept)
        theta = min(max(theta, 1 - aim / total), 1 - kept)
        mesh, values = refine(mesh, doerfler(mesh.comm, errors, theta), values, gently=True)
    return mesh, np.ascontiguousarray(values[:, :, :-1])
