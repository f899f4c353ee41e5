"""Cells that touch a barrier such as 1/x², whose integral diverges although that of V·u² does not.

No adaptive rule can converge there, and a projection of V would swing far below zero. So V_h is the
square of a projection of √V, from one Gauss panel collapsed at the pole. Its error is a part of the
cell's potential energy, and vanishes with it under refinement.
"""

import itertools
from functools import cache

import numpy as np

from ..geometry.reference import lagrange, vertex_orders
from ..geometry.simplices import points_in_cells
from ..model.potentials import Potential
from ..runtime.clock import overdue
from .rules import drawn_in
from .tensor import Projection, blocks, tensor_rule

_APPROACH = np.array([1e-3, 1e-5, 1e-7])  # fractions of the way from a face to the cell's centre
_DOUBTED_SHARE = 0.02  # of the mean of V_h, which its peak at the pole inflates


def integrate_barriers(
    result: Projection, potential: Potential, corners: np.ndarray, cells: np.ndarray, degree: int
) -> np.ndarray:
    """Redo those of `cells` that touch such a pole, and return flags on them."""
    dim, flags = potential.dim, np.zeros(len(corners), dtype=bool)
    element, orders = lagrange(dim, degree), vertex_orders(dim)
    for block in blocks(len(cells), len(_APPROACH) * len(_faces(dim))):
        if overdue():
            break
        at_pole = _vertices_at_poles(potential, corners[cells[block]])
        if not (touching := at_pole.any(axis=1)).any():
            continue
        found = cells[block][touching]
        # The cube collapses at vertex 1, then 2, then 3.
        order = (at_pole[touching][:, orders] @ np.roll(np.arange(dim, -1, -1), 1)).argmax(axis=1)
        turned = np.take_along_axis(corners[found], orders[order, :, None], axis=1)
        values, lowest = _squared_root(potential, turned, degree), result.lowest[found]
        mean = values @ element.mass.sum(axis=1) / element.mass.sum()
        height = np.maximum(potential(turned.mean(axis=1).T) - lowest, 0)
        size = np.linalg.norm(np.ptp(turned, axis=1), axis=1)
        result.values[found[:, None], element.node_orders[order]] = values
        # A weak barrier g/r² costs √g, not g, since it has to bring u down to zero.
        weak = 2 * np.sqrt(height) / size / (1 + 4 * height * size**2)
        result.error[found] = _DOUBTED_SHARE * np.abs(mean - lowest) + weak
        result.roughness[found], flags[found] = 0, True
    return flags


def _squared_root(potential: Potential, corners: np.ndarray, degree: int) -> np.ndarray:
    dim, rule = potential.dim, tensor_rule(potential.dim, degree // 2)
    samples = potential(points_in_cells(drawn_in(corners), rule.points))
    floor = np.minimum(samples.min(axis=1, keepdims=True), 0)
    root = np.sqrt(samples - floor) @ rule.from_samples
    return (root @ lagrange(dim, degree // 2).at(lagrange(dim, degree).nodes).T) ** 2 + floor


@cache
def _faces(dim: int) -> np.ndarray:
    """Flags on the vertices of each vertex, edge and facet of a simplex."""
    return np.array(list(itertools.product((False, True), repeat=dim + 1))[1:-1])


def _vertices_at_poles(potential: Potential, corners: np.ndarray) -> np.ndarray:
    """Flag the vertices of faces towards which V rises too fast to be integrable."""
    faces = _faces(potential.dim)
    counts = faces.sum(axis=1)
    centres = faces / counts[:, None]
    places = centres + _APPROACH[:, None, None] * (1 / len(faces.T) - centres)
    values = potential.sample(points_in_cells(corners, places.reshape(-1, len(faces.T))))
    far, near, nearest = values.reshape(len(corners), *places.shape[:2]).transpose(1, 0, 2)
    codimension = len(faces.T) - counts
    with np.errstate(invalid="ignore", over="ignore"):
        rising = near - far > 1e-6 * np.abs(far)
        steep = nearest - near > 0.9 * 100.0**codimension * (near - far)
    return (rising & steep) @ faces
