"""The classes into which a state's symmetry splits its modes, and the Hessian in each.

A mode is δu = U·exp(−iωt) + conj(V·exp(−iωt)). The real and imaginary parts of δu have the complex
amplitudes Z = (U + V, −i(U − V))/√2, up to a factor. Then H Z = ω B Z, where H = E″ − λM and
Z·B·Z = 2‖U‖² − 2‖V‖².
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..fem.energy import Energy, Iterate
from ..fem.hessian import Form, Jet, Points, second_derivatives
from ..fem.space import Space
from ..geometry.symmetry import Symmetry
from ..model.problem import Problem

_FROM_U_AND_V = np.array([[1, 1], [-1j, 1j]]) / np.sqrt(2)


class Background(NamedTuple):
    """A stationary state on one mesh."""

    problem: Problem
    energy: Energy
    iterate: Iterate

    def hessian(self, points: Points, local: bool = False) -> Form:
        """E″ in the whole domain's jets of a complex function."""
        symmetry = self.energy.space.symmetry
        density = self.problem.functional(Symmetry(symmetry.dim), is_complex=True)
        x, fields = symmetry.embed(points.x), points.fields(self.energy)
        return second_derivatives(density, x, self.jets(points), fields, local)

    def jets(self, points: Points) -> np.ndarray:
        """The state's, as `hessian` takes them."""
        space, u = self.energy.space, self.iterate.u
        own = Sector(self.energy, space.symmetry.odd)
        jets = points.jets(u if own.is_complex else np.tile(u, 2) / np.sqrt(2))
        whole = np.zeros((own.width, 1 + space.symmetry.dim, *points.weights.shape))
        for target, sources in own.expansion(points).items():
            whole[target] = sum(factor * jets[jet] for jet, factor in sources).real
        return whole


@dataclass(frozen=True)
class Sector:
    """PETSc's numbers are real. So the unknowns z are U and V for a real state, where H and B are
    then real; and Z for a complex one, where B is i times a real matrix.

    Attributes:
        odd: The mirrors in which the mode changes sign.
        turns: The l of a mode whose U has the winding m + l, and whose V has l − m.
    """

    energy: Energy
    odd: tuple[int, ...]
    turns: int = 0

    @property
    def is_complex(self) -> bool:
        return self.energy.functional.is_complex

    @property
    def width(self) -> int:
        return 2 * self.energy.functional.species

    @cached_property
    def to_u_and_v(self) -> np.ndarray:
        """From z to each species' U, and then each one's V."""
        return self._paired.conj().T @ self.to_amplitudes

    @cached_property
    def to_amplitudes(self) -> np.ndarray:
        """From z to Z. It is unitary."""
        return np.eye(self.width) if self.is_complex else self._paired

    @cached_property
    def _paired(self) -> np.ndarray:
        ones = np.eye(self.width // 2)
        return np.hstack([np.kron(ones, column[:, None]) for column in _FROM_U_AND_V.T])

    @cached_property
    def symplectic(self) -> np.ndarray:
        """B at one point."""
        signs = np.repeat([2, -2], self.width // 2)
        return (self.to_u_and_v.conj().T * signs @ self.to_u_and_v).round()

    @cached_property
    def spaces(self) -> list[Space]:
        """Those of z's parts, each of which has as many columns as the state."""
        space = self.energy.space
        windings = [space.symmetry.winding + sign * self.turns for sign in (1, -1)]
        return [
            space.with_symmetry(replace(space.symmetry, odd=self.odd, winding=winding))
            for winding in windings[: 2 - self.is_complex]
        ]

    def free(self) -> np.ndarray:
        """Flags on the unknowns that this rank owns."""
        parts = [space.zeros() == 0 for space in self.spaces]
        for part, space in zip(parts, self.spaces, strict=True):
            part[space.boundary] = False
        return np.hstack(parts)[: self.energy.space.owned]

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Collective."""
        space, parts = self.energy.space, []
        for part in np.hsplit(np.hstack([owned.real, owned.imag]), 2 * len(self.spaces)):
            parts.append(space.zeros())
            parts[-1][: space.owned] = part
        real, imaginary = np.hsplit(np.hstack([space.update_ghosts(part) for part in parts]), 2)
        return real + 1j * imaginary

    def expansion(self, points: Points) -> dict[Jet, list[tuple[Jet, np.ndarray]]]:
        """Each of Z's jets in the whole domain, as a sum of z's jets on the mesh."""
        symmetry, sums = self.energy.space.symmetry, {}
        windings = self.turns + symmetry.winding * np.repeat([1, -1], self.width // 2)
        slots = {0: 0} | {1 + axis: 1 + k for k, axis in enumerate(symmetry.axes)}
        for c, slot in itertools.product(range(self.width), range(1 + symmetry.dim)):
            row = {d: np.full((1, 1), t) for d, t in enumerate(self.to_amplitudes[c]) if t}
            if slot in slots:
                sums[c, slot] = [((d, slots[slot]), t) for d, t in row.items()]
            else:  # around the axis, on which a function with a winding vanishes
                radii = np.where(points.x[0] > 0, points.x[0], np.inf)
                sums[c, slot] = [((d, 0), t * 1j * windings[d] / radii) for d, t in row.items()]
        return sums

    def restricted(self, points: Points, whole: Form) -> Form:
        """A form in Z as one in z."""
        sums, form = self.expansion(points), {}  # type: ignore[var-annotated]
        for (first, second), values in whole.items():
            for (i, left), (j, right) in itertools.product(sums[first], sums[second]):
                form[i, j] = form.get((i, j), 0) + values * (left.conj() * right).real
        return {pair: values for pair, values in form.items() if values.any()}


def sectors(energy: Energy, turns: int) -> list[Sector]:
    """One for each parity, beginning with the state's."""
    symmetry = energy.space.symmetry
    flips = (
        set(flipped)
        for count in range(len(symmetry.mirrors) + 1)
        for flipped in itertools.combinations(symmetry.mirrors, count)
    )
    return [Sector(energy, tuple(sorted(flipped ^ set(symmetry.odd))), turns) for flipped in flips]


def pointwise(matrix: np.ndarray) -> Form:
    """The form that couples the columns' values by a constant matrix."""
    return {((c, 0), (d, 0)): np.full((1, 1), t) for (c, d), t in np.ndenumerate(matrix) if t}
