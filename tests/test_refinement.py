"""Marking, refining, the transfer of the iterate, and rebalancing."""

import numpy as np
import pytest
from helpers import COMM, KINDS, bump, energy_on, mesh_from, round_mesh, shaken_mesh

import gpe_dolfinx as gpe
from gpe_dolfinx.adapt import batched
from gpe_dolfinx.adapt.forecast import refine_until
from gpe_dolfinx.adapt.marking import doerfler
from gpe_dolfinx.adapt.refinement import refine, refine_mesh
from gpe_dolfinx.fem.riesz import RieszSolver
from gpe_dolfinx.flow.accelerated import AcceleratedFlow
from gpe_dolfinx.runtime import parallel


@pytest.mark.parametrize("seed", range(30))
def test_marking_is_minimal(seed):
    random = np.random.default_rng(seed)
    count, theta = random.integers(1, 300), random.uniform(0.01, 0.99)
    tied, spread = random.integers(0, 4, count) * 1.0, np.exp(random.normal(-20, 8, count))
    indicators = np.append(tied if seed % 2 else spread, 1e-9)
    owner = random.integers(COMM.size, size=count + 1) if seed % 3 else COMM.size - 1
    mine = indicators[np.broadcast_to(owner == COMM.rank, count + 1)]
    marked = doerfler(COMM, mine, theta)
    fewest = 1 + np.searchsorted(np.cumsum(np.sort(indicators)[::-1]), theta * indicators.sum())
    assert parallel.total(COMM, marked) == fewest
    assert parallel.total(COMM, mine[marked]) >= theta * indicators.sum()


def test_vanishing_indicators_mark_everything():
    assert doerfler(COMM, np.array([0.0, -0.0]), 0.5).all()


@pytest.mark.parametrize(("dim", "degree", "physics"), KINDS)
def test_transfer_keeps_mass_and_energy_and_the_load_stays_even(dim, degree, physics):
    energy = energy_on(shaken_mesh(dim, 3), degree, physics)
    u = bump(energy.space)
    before, cells = energy.apply(u), 0
    for round_ in range(4 if dim < 3 else 3):
        space = energy.space
        # All in one corner, so that one rank would get all the new cells.
        marked = space.corners.min(axis=1).max(axis=1) < -0.7
        mesh, values = refine(space.mesh, marked, space.cell_values(u), gently=round_ == 1)
        energy = energy_on(mesh, degree, physics)
        u, counts = energy.space.from_cell_values(values), COMM.allgather(energy.space.cell_count)
        assert energy.apply(u).norms == pytest.approx(before.norms, rel=1e-13)
        if not energy.functional.inexact:
            assert energy.apply(u).parts == pytest.approx(before.parts, rel=1e-13, abs=1e-13)
        assert max(counts) <= 1.1 * np.mean(counts) + 1
        assert sum(counts) > cells
        cells = sum(counts)


def test_neighbouring_intervals_stay_within_a_factor_of_two():
    mesh = mesh_from(*gpe.box((0, 1), cells=4).triangulate())
    for _ in range(12):
        ends = np.sort(mesh.corners[:, :, 0])
        mesh = refine_mesh(mesh, (ends[:, 0] < 0.4999) & (ends[:, 1] > 0.4999))
    sizes = np.diff(np.unique(np.concatenate(COMM.allgather(mesh.corners))))
    assert sizes.min() == 2.0**-14
    assert np.abs(np.diff(np.log2(sizes))).max() == 1
    assert len(sizes) < 40


def test_curved_spaces_are_nested():
    energy = energy_on(round_mesh("curved"), 6, potential=1)
    space, u = energy.space, bump(energy.space)
    mesh, values = refine(space.mesh, space.corners[:, 0, 0] > 0.5, space.cell_values(u))
    fine = energy_on(mesh, 6, potential=1)
    assert fine.space.unknowns > space.unknowns
    parts = fine.apply(fine.space.from_cell_values(values)).parts
    assert parts == pytest.approx(energy.apply(u).parts, rel=1e-11)


@pytest.mark.parametrize("gain", [3, 30])
def test_a_forecast_lands_near_its_aim(gain):
    """The estimate that is found on the new mesh is the one that was forecast for it."""

    def solved(mesh):
        energy = energy_on(mesh, 3, potential="3 + x + 400 * r^2")
        riesz = RieszSolver(energy.space)
        flow = AcceleratedFlow(energy, energy.at(bump(energy.space)), riesz)
        while flow.slope > 1e-10 and flow.step():
            pass
        riesz.close()
        return energy.space, flow.iterate.u, flow.indicators(batched.local_steps)

    space, u, indicators = solved(shaken_mesh(2, 14))
    aim = parallel.total(COMM, indicators) / gain
    mesh, _ = refine_until(space, space.cell_values(u), indicators, aim)
    assert aim / 2 < parallel.total(COMM, solved(mesh)[2]) < 2 * aim
