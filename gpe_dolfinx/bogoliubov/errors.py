"""The error of a mode's frequency, cell by cell, from the same local steps as the state's."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..adapt.batched import source_errors
from ..adapt.estimate import calibration, field_errors
from ..fem.energy import Energy, Iterate
from ..fem.hessian import Points
from ..fem.space import Space
from ..geometry.symmetry import Symmetry
from .search import Mode
from .sectors import Background, Sector

_WIDEST_SPACING = 1.6  # of the nodes, times the wavenumber, at which a wave is sure to be found


class Piece(NamedTuple):
    """The real or imaginary part of U, V or Z, which solves a linear Schrödinger problem with the
    rest as its source. It is scaled so that an error of its energy is one of ω."""

    energy: Energy
    iterate: Iterate  # of which only u and the eigenvalues are its own
    errors: np.ndarray


class ModeErrors:
    """For the modes of one state. Its methods are collective."""

    def __init__(self, background: Background) -> None:
        self._background, energy = background, background.energy
        self._nodes = Points(energy.space, slice(None), at_nodes=True)
        self._interaction = background.hessian(self._nodes, local=True)
        self._linear: dict[Symmetry, Energy] = {}
        mean_field, stiffness = energy.local_response(background.iterate.u)
        levels = background.iterate.eigenvalues / 2
        potentials = energy.field_values[:, : len(levels)].transpose(1, 0, 2)
        self._heights = potentials + mean_field - levels[:, None, None]
        self._pairing = stiffness / 2

    def pieces(self, mode: Mode) -> Iterator[Piece]:
        sector, state = mode.sector, self._background.iterate
        z = mode.z * np.sqrt(2 / mode.norm)
        source, parts = self._source(sector, mode.eigenvalue, z), len(sector.spaces)
        barrier = np.maximum(self._heights.min(axis=2).T - abs(mode.eigenvalue), 0)
        shift = np.ascontiguousarray(barrier - self._background.energy.lowest)
        signs = [1] if sector.is_complex else [1, -1]
        for space, sign, values, load in zip(
            sector.spaces, signs, np.hsplit(z, parts), np.dsplit(source, parts), strict=True
        ):
            energy = self._linear_energy(space)
            levels = state.eigenvalues + 2 * sign * (
                abs(mode.eigenvalue) if sector.is_complex else mode.eigenvalue.real
            )
            for part in (np.real, np.imag)[: 1 + bool(sector.is_complex or mode.eigenvalue.imag)]:
                u, f = np.ascontiguousarray(part(values)), np.ascontiguousarray(part(load))
                decays = source_errors(energy, u, state.eigenvalues, f, shift)
                errors = calibration(space) * decays
                errors += sum(field_errors(energy, u, energy.apply(u).cell_mass))
                yield Piece(energy, replace(state, u=u, eigenvalues=levels), errors)

    def too_wide(self, frequency: float) -> np.ndarray:
        """Flags on the cells that cannot hold a wave of this frequency, and so might hide one."""
        energy, space = self._background.energy, self._background.energy.space
        motion = np.hypot(frequency, self._pairing) - self._heights - self._pairing
        squares = 2 * np.maximum(motion, 0).max(axis=2).T / energy.functional.diffusion
        spacing = space.volumes ** (1 / space.dim) / space.degree
        return spacing * np.sqrt(squares.max(axis=1)) > _WIDEST_SPACING

    def _source(self, sector: Sector, eigenvalue: complex, z: np.ndarray) -> np.ndarray:
        """ωBz less the interaction's share of Hz, at the cells' nodes."""
        values = self._background.energy.space.cell_values(z)
        source = eigenvalue * values @ sector.symplectic.T
        for ((c, _), (d, _)), factor in sector.restricted(self._nodes, self._interaction).items():
            source[:, :, c] -= factor * values[:, :, d]
        return source

    def _linear_energy(self, space: Space) -> Energy:
        if space.symmetry not in self._linear:
            problem, energy, _ = self._background
            symmetry = replace(space.symmetry, odd=energy.space.symmetry.odd)
            functional = problem.functional(symmetry, energy.functional.is_complex)
            self._linear[space.symmetry] = Energy(space, functional, energy.fields, linear=True)
        return self._linear[space.symmetry]
