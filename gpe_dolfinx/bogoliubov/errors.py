"""The error of a mode's frequency, cell by cell, from the same local steps as the state's."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..adapt.batched import source_errors
from ..adapt.estimate import Estimate, calibration, field_errors
from ..analysis.walls import domain_error
from ..fem.energy import Energy, Iterate
from ..fem.hessian import Form, Points
from ..fem.space import Space
from ..geometry.symmetry import Symmetry
from ..runtime import parallel
from .numbers import NUMBERS
from .ritz import frequency_error
from .search import Eigenpair
from .sectors import Background, Label, Sector, times_i


class Piece(NamedTuple):
    """A real or imaginary part of U, V or Z. It solves a linear Schrödinger problem with the rest
    as its source, and is scaled so that an error of its energy is one of ω."""

    wall_cost: float
    energy: Energy
    iterate: Iterate  # of which only u and the eigenvalues are its own


class ModeErrors:
    """For the modes of one state, whose own error is `of_state`. Its methods are collective.

    Attributes:
        pressing: The piece so far that feels the walls most.
    """

    def __init__(self, background: Background, of_state: Estimate) -> None:
        self._background, self._of_state, energy = background, of_state, background.energy
        self._nodes = Points(energy.space, slice(None), at_nodes=True)
        # The linear problems' potentials have the repulsion, which cancels most of V.
        self._fields = [
            replace(V, values=V.values + np.maximum(mean_field, 0))
            for V, mean_field in zip(energy.potentials, background.response[0], strict=True)
        ] + list(energy.fields[energy.functional.species :])
        self._linear: dict[Symmetry, Energy] = {}
        self._rests: dict[Label, Form] = {}
        self._forms = [
            background.hessian(self._nodes, e) for e in (None, self._energy(energy.space))
        ]
        self.pressing: Piece | None = None

    def estimate(self, pair: Eigenpair) -> Estimate:
        """Of the frequency."""
        background, of_state = self._background, self._of_state
        comm, weight = background.energy.space.comm, 2 / pair.norm  # ‖u‖² + ‖v‖²
        own, domain = np.zeros(len(of_state.indicators)), 0.0
        for errors, piece in self._pieces(pair):
            own += np.where(np.isfinite(errors), errors, abs(pair.eigenvalue))
            domain += piece.wall_cost
            if piece.wall_cost > (self.pressing.wall_cost if self.pressing else 0):
                self.pressing = piece
        atoms, (rest, whole, state) = background.iterate.norms.sum(), self._masses(pair)
        rest, of_each_atom = NUMBERS.rigid_phase * rest, weight / atoms
        indicators = own * _share(rest, whole)
        indicators += (
            NUMBERS.state_weight * of_each_atom * of_state.indicators * _share(rest * atoms, state)
        )
        domain = (domain + of_each_atom * of_state.domain) * min(1, parallel.total(comm, rest))
        iteration = of_each_atom * of_state.iteration + pair.algebraic_error
        round_off = (
            of_each_atom * NUMBERS.round_off * sum(map(abs, background.iterate.parts.values()))
        )
        parts = np.array([parallel.total(comm, indicators), iteration, round_off, domain])
        errors = frequency_error(parts, abs(pair.eigenvalue))
        errors *= min(1, frequency_error(parts.sum(), abs(pair.eigenvalue)) / errors.sum())
        return Estimate(indicators * errors[0] / (parts[0] or 1), errors[0], 0.0, *errors[1:])

    def too_wide(self, frequency: float) -> np.ndarray:
        """Flags on the cells that cannot hold a wave of this frequency, and so might hide one."""
        energy, (mean_field, stiffness) = self._background.energy, self._background.response
        space, levels = energy.space, self._background.iterate.levels
        heights = (
            np.array([V.values for V in energy.potentials]) + mean_field - levels[:, None, None]
        )
        motion = np.hypot(frequency, stiffness / 2) - heights - stiffness / 2
        squares = 2 * np.maximum(motion, 0).max(axis=2).T / energy.functional.diffusion
        spacing = space.volumes ** (1 / space.dim) / space.degree
        return spacing * np.sqrt(squares.max(axis=1)) > NUMBERS.widest_spacing

    def _masses(self, pair: Eigenpair) -> list[np.ndarray]:
        """In each cell: that of Z less any change of the phases, that of Z, and the state's.

        Where a mode only turns the phase it has the state's own error, and the two cancel in ω.
        """
        space, sector, u = self._nodes.space, pair.sector, self._background.iterate.u
        u = u @ times_i(sector.width).T[:: sector.width // u.shape[1]]
        shape = space.cell_count, space.element.size, sector.width // 2, 2
        turn, Z = (
            space.cell_values(a).reshape(shape) for a in (u, pair.z @ sector.to_amplitudes.T)
        )
        sizes = np.einsum("knjr,knjr->kj", turn, turn)
        angles = np.einsum("knjr,knjr->kj", turn, Z) / np.where(sizes > 0, sizes, 1)
        rest = Z - angles[:, None, :, None] * turn
        return [
            np.einsum("kn,knjr->k", self._nodes.weights, np.abs(a) ** 2) for a in (rest, Z, turn)
        ]

    def _pieces(self, pair: Eigenpair) -> Iterator[tuple[np.ndarray, Piece]]:
        """With their errors in each cell."""
        background, sector, omega = self._background, pair.sector, pair.eigenvalue
        state, z, count = background.iterate, pair.z * np.sqrt(2 / pair.norm), len(sector.spaces)
        source, change = self._source(sector, omega, z), np.eye(sector.width)
        change = change if sector.is_complex else sector.to_u_and_v.real
        shift = np.ascontiguousarray(np.maximum(-state.levels - abs(omega), -background.floors))
        rises = [abs(omega)] if sector.is_complex else [omega.real, -omega.real]
        least = np.finfo(float).eps ** 0.5 * parallel.largest(self._nodes.space.comm, np.abs(z))
        for space, rise, values, load in zip(
            sector.spaces,
            rises,
            np.hsplit(z @ change.T, count),
            np.dsplit(source @ change.T, count),
            strict=True,
        ):
            for part in (np.real, np.imag):
                u, f = np.ascontiguousarray(part(values)), np.ascontiguousarray(part(load))
                if not parallel.anywhere(space.comm, np.abs(u) > least):
                    continue
                energy = self._energy(space)
                # With no gas, the Hessian leaves out the terms that `linear` does not.
                gas, along = (
                    (u, None) if energy.functional.is_quadratic_but_for_local else (0 * u, u)
                )
                decays = source_errors(energy, gas, state.eigenvalues, f, shift, along)
                errors = calibration(space) * decays
                if parallel.anywhere(
                    space.comm, [V.error.any() or V.roughness.any() for V in self._fields]
                ):
                    errors += sum(field_errors(energy, u, energy.apply(u).cell_mass))
                iterate = replace(state, u=u, eigenvalues=state.eigenvalues + 2 * rise)
                yield (
                    errors,
                    Piece(
                        domain_error(background.problem.domain, energy, iterate), energy, iterate
                    ),
                )

    def _source(self, sector: Sector, eigenvalue: complex, z: np.ndarray) -> np.ndarray:
        """ωBz, less what Hz has beyond the linear problem, at the cells' nodes."""
        nodes, label = self._nodes, sector.label
        if label not in self._rests:
            self._rests[label] = rest = sector.restricted(nodes, self._forms[0])
            periodic = replace(sector, label=label._replace(wavevector=()))
            for pair, factor in periodic.restricted(nodes, self._forms[1]).items():
                rest[pair] = rest.get(pair, 0) - factor
        values = nodes.space.cell_values(z)
        jets = nodes.jets(z) if label.wavevector else values.transpose(2, 0, 1)[:, None]
        source = eigenvalue * values @ sector.symplectic.T
        for ((c, a), (d, b)), factor in self._rests[label].items():
            if not (a and b) and a + b < jets.shape[1]:  # a test function's slope goes by parts
                source[:, :, c] += (factor if a else -factor) * jets[d, a + b]
        return source

    def _energy(self, space: Space) -> Energy:
        if space.symmetry not in self._linear:
            problem, own = self._background.problem, self._background.energy
            symmetry = replace(space.symmetry, odd=own.space.symmetry.odd)
            functional = own.functional
            if symmetry != own.space.symmetry:
                functional = problem.functional(symmetry, functional.is_complex)
            self._linear[space.symmetry] = Energy(space, functional, self._fields, linear=True)
        return self._linear[space.symmetry]


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, np.ones_like(part), where=part < whole)
