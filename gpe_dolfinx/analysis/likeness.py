"""Whether a state is still like its guess. All is collective."""

import numpy as np

from ..fem.energy import Energy
from ..fem.evaluation import by_species, evaluate
from ..fem.iterate import Iterate
from ..runtime import parallel
from .vortices import find_vortices

_NOTICEABLE = 1e-4  # of the atoms, with another sign or phase than the rest
_TRACE = 1e-2  # of those, which a mesh may leave in the tails of a state without nodes
_LOBES = (0.3, 0.01)  # of the peak amplitude
_SAMPLES = 4000


def shared_part(energy: Energy, a: Iterate, b: Iterate) -> float:
    """|(a, b)|² for the norm 1, in the group of species where it is least."""
    groups = energy.constraints.groups
    overlaps = groups @ _products(energy, a, by_species(b.u, energy.functional.species))
    return float(np.min(np.abs(overlaps) ** 2 / (groups @ a.norms) / (groups @ b.norms)))


def has_lost_its_nodes(energy: Energy, guess: Iterate, iterate: Iterate) -> bool:
    """A soliton or a vortex can leave the cloud and change little else."""
    before, after = (_out_of_phase(energy, state) for state in (guess, iterate))
    return bool(((before > _NOTICEABLE) & (after < _TRACE * before)).any())


def has_vortices(energy: Energy, iterate: Iterate) -> bool:
    return _vortex_count(energy, iterate) > 0


def has_other_defects(energy: Energy, guess: Iterate, iterate: Iterate) -> bool:
    """Fewer vortices; or on a line more nodes or fewer, beyond doubts about the fringes."""
    if energy.space.dim > 1 or energy.functional.is_complex:
        return _vortex_count(energy, iterate) < _vortex_count(energy, guess)
    before, after = (_node_counts(energy, state) for state in (guess, iterate))
    return bool(((before[0] > after[1]) | (after[0] > before[1])).any())


def _vortex_count(energy: Energy, iterate: Iterate) -> int:
    if energy.space.dim == 1 or not energy.functional.is_complex:
        return 0
    vortices = find_vortices(energy.space, iterate, energy.functional.species)
    return sum(abs(vortex["winding"]) for vortex in vortices)


def _node_counts(energy: Energy, iterate: Iterate) -> np.ndarray:
    """For each species: between high lobes, and between all that can be seen."""
    low, high = energy.space.bounds.T
    points = np.linspace(low, high, _SAMPLES)
    values = evaluate(energy.space, iterate.u, points)[:, :-1].T
    lobes = [[u[np.abs(u) > height * np.abs(values).max()] for u in values] for height in _LOBES]
    return np.array([[np.count_nonzero(np.diff(u > 0)) for u in row] for row in lobes])


def _out_of_phase(energy: Energy, iterate: Iterate) -> np.ndarray:
    """For each species, a share of all atoms; 0 if its phase is the same everywhere."""
    u = by_species(iterate.u, energy.functional.species)
    in_phase = np.abs(_products(energy, iterate, np.abs(u)))
    return (iterate.norms - in_phase) / iterate.norms.sum()


def _products(energy: Energy, iterate: Iterate, values: np.ndarray) -> np.ndarray:
    space, mass = energy.space, by_species(iterate.mass, energy.functional.species)
    return parallel.summed(space.comm, (mass.conj() * values)[: space.owned].sum(axis=0))
