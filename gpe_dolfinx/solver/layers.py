"""Which of the fields' steps a first mesh follows, and how thin its cells are beside them."""

import itertools
import math

import numpy as np

from ..geometry.domains import Box, Domain
from ..geometry.stepped import SteppedBox, Surface, followable
from ..model.steps import RESOLUTION, surfaces_of
from .task import Task

_LAYER_DEPTHS = (2, 6, 14, 30)  # in decay lengths: each cell is twice as thick as the last
_ROOM_TO_BEND = 1.5  # times a round step's radius


def _steps(task: Task, bounds: np.ndarray) -> list[Surface]:
    """The surfaces on which the fields jump, each just once."""
    found = (surfaces_of(field.formula, bounds).values() for field in task.fields)
    surfaces = sorted({surface for own in found for surface in itertools.chain(*own)})
    slack = RESOLUTION * np.abs(bounds).max()
    return surfaces[:1] + [
        surface
        for before, surface in itertools.pairwise(surfaces)
        if surface[:2] != before[:2] or surface.position > before.position + slack
    ]


def around_circles(task: Task, bounds: np.ndarray) -> np.ndarray:
    """Bounds with room to bend the cells, for the round steps that they cut."""
    widened = bounds.copy()
    for axes, _, radius in (surface for surface in _steps(task, bounds) if surface.is_round):
        for axis in axes:
            ends = (*widened[axis], *(_ROOM_TO_BEND * radius * np.array([-1, 1])))
            widened[axis] = 0 if axis in task.symmetry.planes else min(ends), max(ends)
    return widened


def wall_layers(task: Task, box: Domain) -> dict[Surface, list[float]]:
    """The steps that a box's first mesh can follow. The state falls as exp(−t/ℓ) in a step's high
    side, so for each step also the depths t of further faces, down to where nothing is left."""
    if not (isinstance(box, Box) and task.method.fits_meshes):
        return {}
    symmetry, species = task.symmetry, task.functional.species
    bounds = symmetry.cut(box.bounds)
    layers: dict[Surface, list[float]] = {
        s: [] for s in followable(_steps(task, bounds), bounds, not box.periodic)
    }

    def is_affordable() -> bool:
        bricks = [len(ticks) - 1 for ticks in SteppedBox(box, layers).ticks(symmetry)]
        for surface in (surface for surface in layers if surface.is_slanted):
            bricks[surface.axes[0]] += 1 + len(layers[surface])
        return math.prod(task.settings.degree * n for n in bricks) < task.settings.max_dofs / 4

    if not (layers and is_affordable()):
        return {}
    middles = [(ticks[1:] + ticks[:-1]) / 2 for ticks in SteppedBox(box, layers).ticks(symmetry)]
    x = np.reshape(np.meshgrid(*middles), (len(bounds), -1))
    deepest = math.log(1 / max(task.settings.tol, 1e-15)) / 2
    depths = _LAYER_DEPTHS[: np.searchsorted(_LAYER_DEPTHS, deepest) + 1]
    nudge = 10 * RESOLUTION * np.abs(bounds).max()
    for surface, offsets in layers.items():
        below, above = (
            np.array([V.sample(surface.beside(x, side * nudge)) for V in task.fields[:species]])
            for side in (-1, 1)
        )
        with np.errstate(invalid="ignore"):
            jumps = 2 * (above - below) / task.functional.diffusion[:, None]
        for side in (-1, 1):
            if (height := (side * jumps[np.isfinite(jumps)]).max(initial=0)) > 0:
                offsets += [side * depth / math.sqrt(height) for depth in depths]
    return layers if is_affordable() else {surface: [] for surface in layers}
