"""The classes into which a state's symmetry splits its modes, and the Hessian in each.

A mode is δu = U·exp(−iωt) + conj(V·exp(−iωt)). The real and imaginary parts of δu have the complex
amplitudes Z = (U + V, −i(U − V))/√2, up to a factor. Then H Z = ω B Z, where H = E″ − λM and
Z·B·Z = 2‖U‖² − 2‖V‖².
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..fem.energy import Energy
from ..fem.hessian import Form, Jet, Points, second_derivatives
from ..fem.iterate import Iterate
from ..fem.space import Space
from ..geometry.reference import lagrange
from ..geometry.symmetry import Symmetry
from ..model.functional import Functional
from ..model.problem import Problem
from ..quadrature.projection import ProjectedPotential

_FROM_U_AND_V = np.array([[1, 1], [-1j, 1j]]) / np.sqrt(2)
_FROM_SUM_AND_DIFFERENCE = np.array([[1, 0], [0, -1j]])


@dataclass(eq=False)
class Background:
    """A stationary state on one mesh."""

    problem: Problem
    energy: Energy
    iterate: Iterate
    _linear: dict[Symmetry, Energy] = field(default_factory=dict)

    @property
    def whole(self) -> Functional:
        """The energy of complex functions on the whole domain."""
        return self.problem.functional(Symmetry(self.problem.domain.dim), is_complex=True)

    @cached_property
    def slowest(self) -> float:
        """The frequency of a wave as long as the cloud. Collective."""
        norm, spread = self.energy.moments(self.iterate.u).sum(axis=0)
        return float(self.energy.functional.diffusion.min() * norm / spread)

    @cached_property
    def response(self) -> np.ndarray:
        """The mean fields and their stiffness, as `Energy.local_response` has them."""
        space = self.energy.space
        return self.energy.local_response(
            self.iterate.u, lagrange(space.dim, 2 * space.degree).nodes
        )

    @cached_property
    def floors(self) -> np.ndarray:
        """The least of V and any repulsion, of shape (cell, species)."""
        potentials = self.energy.field_values[:, : self.energy.functional.species]
        least = (potentials + np.maximum(self.response[0], 0).transpose(1, 0, 2)).min(axis=2)
        return np.maximum(least, self.energy.lowest)

    def linear(self, space: Space) -> Energy:
        """Of a linear gas in a space of any parity and winding. Its potentials include the state's
        repulsion, which cancels most of V. Collective."""
        if (symmetry := space.symmetry) not in self._linear:
            energy, functional = self.energy, self.energy.functional
            if symmetry.winding != energy.space.symmetry.winding:
                wound = replace(energy.space.symmetry, winding=symmetry.winding)
                functional = self.problem.functional(wound, functional.is_complex)
            self._linear[symmetry] = Energy(space, functional, self._fields, linear=True)
        return self._linear[symmetry]

    @cached_property
    def _fields(self) -> list[ProjectedPotential]:
        potentials = zip(self.energy.potentials, self.response[0], strict=True)
        is_linear = self.energy.functional.is_linear
        felt = [V if is_linear else V.plus(np.maximum(mean, 0)) for V, mean in potentials]
        return [*felt, *self.energy.fields[len(felt) :]]

    def hessian(self, points: Points, linear: Energy | None = None) -> Form:
        """H in the whole domain's jets of a complex function; or that of a `linear` energy."""
        x, fields = self.energy.space.symmetry.embed(points.x), points.fields(linear or self.energy)
        jets = self.jets(points) * (not linear)
        form = second_derivatives(self.whole, x, jets, fields, bool(linear))
        return less_levels(form, np.repeat(self.iterate.eigenvalues, 2))

    def jets(self, points: Points) -> np.ndarray:
        """The state's, as `hessian` takes them."""
        symmetry, own = self.energy.space.symmetry, points.jets(self.iterate.u)
        whole = np.zeros((self.whole.components, 1 + symmetry.dim, *points.weights.shape))
        slots = [0, *(1 + axis for axis in symmetry.axes)]
        whole[:: len(whole) // len(own), slots] = own
        if symmetry.winding:
            turned = np.tensordot(times_i(len(whole)), whole[:, 0], 1)
            whole[:, 2] = symmetry.winding * turned / _radii(points)
        return whole


class Label(NamedTuple):
    """Attributes:
    odd: The mirrors in which the mode changes sign.
    azimuthal: The l of a mode whose U has the winding m + l, and whose V has l − m.
    wavevector: The q of a mode whose Z is exp(iq·x) times a periodic function; () for zero.
    """

    odd: tuple[int, ...]
    azimuthal: int = 0
    wavevector: tuple[float, ...] = ()


@dataclass(frozen=True)
class Sector:
    """Its unknowns z are chosen so that H is real, unless there is a wave vector. They are Z for a
    complex state. For a real one they are (U ± V)/√2, which H seldom couples; or U and V, if these
    have different windings."""

    energy: Energy
    label: Label

    @property
    def is_complex(self) -> bool:
        return self.energy.functional.is_complex

    @property
    def width(self) -> int:
        return 2 * self.energy.functional.species

    @cached_property
    def to_amplitudes(self) -> np.ndarray:
        """From z to Z. It is unitary."""
        if self.is_complex:
            return np.eye(self.width)
        differ = self.label.azimuthal and self.energy.space.symmetry.winding
        return self._by_species(_FROM_U_AND_V if differ else _FROM_SUM_AND_DIFFERENCE)

    @cached_property
    def to_u_and_v(self) -> np.ndarray:
        """From z to each species' U, and then each one's V."""
        return self._by_species(_FROM_U_AND_V).conj().T @ self.to_amplitudes

    @cached_property
    def symplectic(self) -> np.ndarray:
        """B at one point."""
        signs = np.repeat([2, -2], self.width // 2)
        return np.real_if_close((self.to_u_and_v.conj().T * signs @ self.to_u_and_v).round())

    @cached_property
    def spaces(self) -> list[Space]:
        """Those of U and of V for a real state, and that of Z for a complex one. Collective."""
        space, (odd, azimuthal, _) = self.energy.space, self.label
        windings = [space.symmetry.winding + sign * azimuthal for sign in (1, -1)]
        symmetries = [replace(space.symmetry, odd=odd, winding=m) for m in windings]
        spaces = {symmetry: space.with_symmetry(symmetry) for symmetry in dict.fromkeys(symmetries)}
        return [spaces[symmetry] for symmetry in symmetries[: 2 - self.is_complex]]

    def free(self) -> np.ndarray:
        """Flags on the unknowns that this rank owns."""
        return np.hstack([free_nodes(space) for space in self.spaces])

    def restricted(self, points: Points, whole: Form) -> Form:
        """A form in Z as one in z."""
        sums, form = self._expansion(points), {}  # type: ignore[var-annotated]
        for (first, second), values in whole.items():
            for (i, left), (j, right) in itertools.product(sums[first], sums[second]):
                factor = (
                    left.conj() * right if self.label.wavevector else (left.conj() * right).real
                )
                if factor.any() and values.any():
                    form[i, j] = form.get((i, j), 0) + values * factor
        return {pair: values for pair, values in form.items() if values.any()}

    def _expansion(self, points: Points) -> dict[Jet, list[tuple[Jet, np.ndarray]]]:
        """Each of Z's jets in the whole domain, as a sum of z's jets on the mesh."""
        symmetry, T, ones = self.energy.space.symmetry, self.to_amplitudes, np.ones((1, 1))
        terms = [(0, 0, T, ones)]
        terms += [(1 + axis, 1 + k, T, ones) for k, axis in enumerate(symmetry.axes)]
        terms += [(1 + axis, 0, 1j * q * T, ones) for axis, q in enumerate(self.label.wavevector)]
        if symmetry.axial:
            around = 1j * self.label.azimuthal * T + symmetry.winding * times_i(self.width) @ T
            terms.append((2, 0, around, 1 / _radii(points)))
        sums = {jet: [] for jet in np.ndindex(self.width, 1 + symmetry.dim)}  # type: ignore[var-annotated]
        for target, source, matrix, factor in terms:
            for c, d in np.argwhere(matrix).tolist():
                sums[c, target].append(((d, source), matrix[c, d] * factor))
        return sums

    def _by_species(self, matrix: np.ndarray) -> np.ndarray:
        ones = np.eye(self.width // 2)
        return np.hstack([np.kron(ones, column[:, None]) for column in matrix.T])


def parities(symmetry: Symmetry) -> list[tuple[int, ...]]:
    """All sets of mirrors in which a mode may be odd, beginning with the state's."""
    return [
        tuple(sorted(set(flipped) ^ set(symmetry.odd)))
        for count in range(len(symmetry.mirrors) + 1)
        for flipped in itertools.combinations(symmetry.mirrors, count)
    ]


def free_nodes(space: Space) -> np.ndarray:
    """Flags of shape (owned node, component)."""
    free = space.zeros() == 0
    free[space.boundary] = False
    return free[: space.owned]


def less_levels(form: Form, levels: np.ndarray) -> Form:
    """With a multiple of the mass taken from each component."""
    diagonal = {((c, 0), (c, 0)): np.full((1, 1), -level) for c, level in enumerate(levels)}
    return form | {pair: form.get(pair, 0) + value for pair, value in diagonal.items()}


def times_i(width: int) -> np.ndarray:
    """The matrix that does so to pairs of real and imaginary parts."""
    return np.kron(np.eye(width // 2), [[0, -1], [1, 0]])


def _radii(points: Points) -> np.ndarray:
    """On the axis a function with a winding vanishes."""
    return np.where(points.x[0] > 0, points.x[0], np.inf)
