"""By how much the energy that the kernels compute may lie below the true E(u)."""

from functools import cache

import numpy as np

from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..fem.kernels.tables import rule
from ..geometry.reference import lagrange
from ..model.density import diff
from ..runtime import parallel
from .parts import Parts, Rule


def energy_errors(energy: Energy, iterate: Iterate) -> tuple[float, np.ndarray]:
    """What a finer rule changes in E − μ‖u‖²; and for each cell, what the fields' projections may
    hide. Collective.

    V − V_h is orthogonal to P_2p, up to the projection's own error. But V's factor n is not quite
    in P_2p once it has the measure of a curved or revolved cell, nor is β's factor n²/2.
    """
    space, functional, mu = energy.space, energy.functional, iterate.chemical_potential
    fine, values, projector = _tables(space.dim, space.degree)
    gas, volume = functional.gas, fine.weights.sum()
    factors = [diff(functional.density, field) for field in gas.fields]
    densities = functional.compiled([functional.density, *gas.n, *factors], functional.inputs)
    parts = Parts.of(space, iterate.u, np.empty((space.cell_count, space.dim + 1, 0)))
    totals, hidden = np.zeros((2, space.cell_count))
    for block in space.blocks(len(fine.places)):
        sample = parts.take(block).at(fine, space.symmetry)
        fields = energy.field_values[block].transpose(1, 0, 2) @ values.T
        rows = np.concatenate([sample.x, sample.jets[0], fields])
        e, n, *weighted = densities(rows) * sample.measure
        totals[block] = (e - mu * n) @ fine.weights
        for field, factor in zip(energy.fields, weighted, strict=True):
            hidden[block] += field.error[block] * (np.abs(factor) @ fine.weights)
            if field.roughness[block].any():
                misfit = (factor - factor @ projector @ values.T) ** 2 @ fine.weights
                hidden[block] += np.sqrt(field.roughness[block] * volume * misfit)
    return abs(parallel.total(space.comm, totals) + mu - iterate.energy), hidden


@cache
def _tables(dim: int, degree: int) -> tuple[Rule, np.ndarray, np.ndarray]:
    """A rule; the basis of P_2p at its points; and from samples there to their projection."""
    element, (places, weights) = lagrange(dim, 2 * degree), rule(dim, 4 * degree + 3)
    values = element.at(places)
    return Rule(places, weights), values, weights[:, None] * values @ np.linalg.inv(element.mass)
