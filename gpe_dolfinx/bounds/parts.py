"""Cells or parts of them, with the functions that live there, evaluated at any points."""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..fem.space import Space
from ..geometry.reference import degree_with, lagrange
from ..geometry.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class Rule:
    places: np.ndarray  # barycentric
    weights: np.ndarray  # a row for each of several rules on these places


class Sample(NamedTuple):
    """Parts at the points of a rule."""

    x: np.ndarray  # (dim, part, point)
    measure: np.ndarray  # of the whole domain, for a unit of the reference cell's
    inverses: np.ndarray  # (part, point or 1, axis, reference axis)
    jets: np.ndarray  # of u and then of t's components: (function, slot, part, point)


class Parts(NamedTuple):
    """The last three hold nodal values of shape (part, node, column), each in its own degree."""

    cells: np.ndarray
    is_curved: np.ndarray
    origins: np.ndarray  # which are kept out of the maps, so that small parts keep their digits
    maps: np.ndarray
    u: np.ndarray
    t: np.ndarray

    @classmethod
    def of(cls, space: Space, u: np.ndarray, t: np.ndarray) -> "Parts":
        """The whole cells, for a function u of the space."""
        mesh, origins = space.mesh, space.corners[:, :1]
        maps = (mesh.maps if mesh.map_degree else mesh.corners) - origins
        return cls(np.arange(len(maps)), mesh.curved, origins, maps, space.cell_values(u), t)

    def take(self, chosen: np.ndarray | slice) -> "Parts":
        return Parts(*(array[chosen] for array in self))

    def at(self, rule: Rule, symmetry: Symmetry) -> Sample:
        dim = self.maps.shape[2]
        x, u, t = (
            nodal.transpose(2, 0, 1)[:, None] @ basis(dim, nodal.shape[1], rule)
            for nodal in (self.maps, self.u, self.t)
        )
        jacobians = (self.maps[:, 1 : dim + 1] - self.maps[:, :1])[:, None]
        if self.is_curved.any():
            jacobians = x[:, 1:].transpose(2, 3, 1, 0)
        x, jets = x[:, 0] + self.origins.transpose(2, 0, 1), np.concatenate([u, t])
        inverses = np.linalg.inv(jacobians)
        jets[:, 1:] = sum(
            jets[:, None, 1 + k] * inverses[..., k].transpose(2, 0, 1) for k in range(dim)
        )
        return Sample(x, np.abs(np.linalg.det(jacobians)) * symmetry.measure(x), inverses, jets)

    def halves(self) -> "Parts":
        """Cut across their longest edges."""
        dim = self.maps.shape[2]
        edges = list(itertools.combinations(range(dim + 1), 2))
        lengths = [((self.maps[:, a] - self.maps[:, b]) ** 2).sum(axis=1) for a, b in edges]
        halves = []
        for k, edge in enumerate(edges):
            whole = self.take(np.argmax(lengths, axis=0) == k)
            for ends in (edge, edge[::-1]):
                nodal = (_restriction(dim, old.shape[1], *ends) @ old for old in whole[3:])
                halves.append(Parts(*whole[:3], *nodal))
        return joined(halves)


def joined(parts: list[Parts]) -> Parts:
    return Parts(*map(np.concatenate, zip(*parts, strict=True)))


@cache
def basis(dim: int, nodes: int, rule: Rule) -> np.ndarray:
    """Of shape (slot, node, point)."""
    table = lagrange(dim, degree_with(dim, nodes)).tabulate(1, rule.places)
    return np.ascontiguousarray(table.transpose(0, 2, 1))


@cache
def _restriction(dim: int, nodes: int, kept: int, moved: int) -> np.ndarray:
    element, corners = lagrange(dim, degree_with(dim, nodes)), np.eye(dim + 1)
    corners[moved] = (corners[moved] + corners[kept]) / 2
    table = element.at(element.nodes @ corners)
    # Exact zeros keep t at zero on a face, where it is divided by the distance.
    return np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)
