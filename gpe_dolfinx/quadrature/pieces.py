"""Where a potential's steps lie on the faces of the mesh, each cell sees a formula without them."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from ..expressions.formula import Step
from ..expressions.rewriting import with_step
from ..geometry.search import lattice
from ..geometry.stepped import Surface
from ..model.potentials import Potential
from ..model.steps import RESOLUTION, surfaces_of
from ..runtime import parallel
from ..runtime.errors import InputError

_ROUNDNESS = 1e-9  # of a curved face that counts as lying on a circle


def lies_on_faces(surface: Surface, mesh: Any) -> bool:
    """Whether it passes between the cells, and through none. Collective."""
    is_flat = not (surface.is_round or mesh.bend_degree)
    distances = surface.distances(mesh.positions(lattice(mesh.dim, 1 if is_flat else 3)))
    slack = 2 * RESOLUTION * np.abs(mesh.bounds).max()
    slack += _ROUNDNESS * surface.position * surface.is_round
    below, above = (distances < -slack).any(axis=1), (distances > slack).any(axis=1)
    cut, *sides = parallel.summed(mesh.comm, [(below & above).sum(), below.sum(), above.sum()])
    return not cut and all(sides)


def pieces(potential: Potential, mesh: Any) -> list[tuple[Potential, np.ndarray]]:
    """Potentials, the same on all ranks, and flags on the cells in which each one holds."""
    whole, formula = [(potential, np.full(len(mesh.maps), True))], potential.formula
    switches = [
        switch
        for switch, surfaces in surfaces_of(formula, mesh.bounds).items()
        if all(lies_on_faces(surface, mesh) for surface in surfaces)
    ]
    if not (formula and switches):
        return whole
    centres = mesh.positions(np.full((1, mesh.dim + 1), 1 / (mesh.dim + 1)))[..., 0]
    values = np.nan_to_num(formula.values(centres, switches), nan=np.inf, posinf=np.inf).T
    patterns, kinds = np.unique(values, axis=0, return_inverse=True)
    own = {tuple(pattern): kind for kind, pattern in enumerate(patterns.tolist())}
    formulas, members = {}, defaultdict(list)
    for pattern in sorted(set().union(*mesh.comm.allgather(set(own)))):
        numbers = {n: Step("number", (), x) for n, x in zip(switches, pattern, strict=True)}
        try:
            piece = with_step(formula, numbers)
        except InputError:  # it has no value there, which the quadrature will report
            return whole
        formulas[steps := tuple(piece.steps)] = piece
        members[steps].append(own.get(pattern, -1))
    return [
        (replace(potential, function=piece), np.isin(kinds.ravel(), members[steps]))
        for steps, piece in formulas.items()
    ]
