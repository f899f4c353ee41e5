"""The error of a mode's frequency, cell by cell, from the same local steps as the state's."""

import itertools
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..adapt.batched import source_errors
from ..adapt.estimate import Estimate, calibration, field_errors
from ..analysis.walls import domain_error
from ..fem.energy import Energy
from ..fem.hessian import Form, Points
from ..fem.iterate import Iterate
from ..runtime import parallel
from .forces import Fields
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

    Args:
        precision: As for `Fields`.

    Attributes:
        pressing: The piece so far that feels the walls most.
    """

    def __init__(self, background: Background, of_state: Estimate, precision: float) -> None:
        self._background, self._of_state, self._precision = background, of_state, precision
        self._nodes = nodes = Points(background.energy.space, slice(None), at_nodes=True)
        self._forms = (
            background.hessian(nodes),
            background.hessian(nodes, background.linear(nodes.space)),
        )
        self._rests: dict[Label, Form] = {}
        self.pressing: Piece | None = None

    def estimate(self, pair: Eigenpair) -> Estimate:
        """Of the frequency."""
        of_state, comm = self._of_state, self._nodes.space.comm
        atoms, (rest, whole, state) = self._background.iterate.norms.sum(), self._masses(pair)
        weight = 2 / pair.norm / atoms  # ‖u‖² + ‖v‖², beside the state's norm
        (own, at_walls), rest = self._own_errors(pair), NUMBERS.rigid_phase * rest
        indicators = own * _share(rest, whole)
        indicators += (
            NUMBERS.state_weight * weight * of_state.indicators * _share(rest * atoms, state)
        )
        parts = np.array(
            [
                parallel.total(comm, indicators),
                weight * of_state.iteration + pair.algebraic_error,
                2 / pair.norm * self._round_off(whole),
                (at_walls + weight * of_state.domain) * min(1, parallel.total(comm, rest)),
            ]
        )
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

    def _round_off(self, masses: np.ndarray) -> float:
        """Of z·H·z, which is a sum of terms as large as the cells' highest kinetic energies."""
        space, state = self._nodes.space, self._background.iterate
        stiffness = (space.degree / space.volumes ** (1 / space.dim)) ** 2
        kinetic = self._background.energy.functional.diffusion.max() * parallel.total(
            space.comm, stiffness * masses
        )
        return NUMBERS.round_off * (
            kinetic + sum(map(abs, state.parts.values())) / state.norms.sum()
        )

    def _own_errors(self, pair: Eigenpair) -> tuple[np.ndarray, float]:
        """Those in each cell, and the walls' cost."""
        background, sector, omega = self._background, pair.sector, pair.eigenvalue
        state, z, space = background.iterate, pair.z * np.sqrt(2 / pair.norm), self._nodes.space
        source, errors, at_walls = self._source(sector, omega, z), np.zeros(space.cell_count), 0.0
        least = np.finfo(float).eps ** 0.5 * parallel.largest(space.comm, np.abs(z))
        units = [u for u in (1, 1j) if parallel.anywhere(space.comm, abs((z / u).real) > least)]
        if not background.energy.functional.is_local:
            with ExitStack() as stack:
                fields = Fields(background, sector, self._precision, stack)
                for unit in units:
                    image, of_fields = fields.at_nodes((z / unit).real)
                    source, errors = source - unit * image, errors + of_fields
        change = np.eye(sector.width) if sector.is_complex else sector.to_u_and_v.real
        rises = [abs(omega)] if sector.is_complex else [omega.real, -omega.real]
        columns = np.split(change.T, len(rises), axis=1)
        for (own, rise, column), unit in itertools.product(
            zip(sector.spaces, rises, columns, strict=True), units
        ):
            u, f = (z / unit).real @ column, (source / unit).real @ column
            if parallel.anywhere(space.comm, np.abs(u) > least):
                energy = background.linear(own)
                errors += np.nan_to_num(self._local_steps(energy, u, f, abs(omega)), nan=abs(omega))
                iterate = replace(state, u=u, eigenvalues=state.eigenvalues + 2 * rise)
                at_walls += (cost := domain_error(background.problem.domain, energy, iterate))
                if cost > (self.pressing.wall_cost if self.pressing else 0):
                    self.pressing = Piece(cost, energy, iterate)
        return errors, at_walls

    def _local_steps(
        self, energy: Energy, u: np.ndarray, source: np.ndarray, frequency: float
    ) -> np.ndarray:
        """The errors of a piece."""
        state = self._background.iterate
        shift = np.ascontiguousarray(
            np.maximum(-state.levels - frequency, -self._background.floors)
        )
        # The Hessian of no gas leaves out the nonlinear terms that are no local densities too.
        gas, along = (u, None) if energy.functional.is_quadratic_but_for_local else (0 * u, u)
        errors = calibration(energy.space) * source_errors(
            energy, gas, state.eigenvalues, source, shift, along
        )
        if parallel.anywhere(
            energy.space.comm, [V.error.any() or V.roughness.any() for V in energy.fields]
        ):
            errors += sum(field_errors(energy, u, energy.apply(u).cell_mass))
        return errors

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


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, np.ones_like(part), where=part < whole)
