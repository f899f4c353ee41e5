"""Single precision serves only where it does no harm: each use is held to double precision."""

import numpy as np
import pytest
from helpers import COMM, bump, by_position, energy_on, in_cells, scale, shaken_mesh

import gpe_dolfinx as gpe
from gpe_dolfinx.adapt import batched
from gpe_dolfinx.fem.energy import Energy
from gpe_dolfinx.fem.riesz import RieszSolver
from gpe_dolfinx.flow.accelerated import AcceleratedFlow
from gpe_dolfinx.runtime import parallel

KINDS = {"plain": (3, 4), "rotating": (2, 6)}


@pytest.fixture(params=KINDS)
def energy(request):
    dim, degree = KINDS[request.param]
    return energy_on(shaken_mesh(dim, 6 - dim), degree, request.param)


def distance(actual, expected):
    largest = parallel.largest(COMM, np.abs(expected))
    return parallel.largest(COMM, np.abs(actual - expected)) / largest


def indicators_in_both_precisions(energy, u):
    found = []
    for fits_single in (energy.fits_single, False):
        energy.fits_single = fits_single
        decays = batched.local_steps(energy, energy.at(u), in_cells(energy), quick=True)[1]
        found.append(by_position(energy.space, decays))
    return found


def test_a_draft_agrees_with_the_energy(energy):
    u, levels = bump(energy.space), np.array([3.0])
    draft, exact = energy.draft.apply(u), energy.apply(u)
    assert draft.parts == pytest.approx(exact.parts, rel=1e-5, abs=1e-6)
    assert 0 < distance(draft.derivative, exact.derivative) < 1e-4
    for size in (1e-60, 1.0, 1e60):  # far outside the range of single precision
        v = size * bump(energy.space, seed=1)
        assert distance(energy.draft.hessian(u, levels, v), energy.hessian(u, levels, v)) < 1e-4


def test_drafted_steps_end_on_an_exact_iterate_and_never_raise_the_energy(energy):
    riesz = RieszSolver(energy.space)
    flow = AcceleratedFlow(energy, energy.at(bump(energy.space)), riesz)
    with flow.drafting():
        assert all(flow.step() for _ in range(4))
        drafted = flow.iterate.round_off
    riesz.close()
    exact = energy.at(flow.iterate.u)
    assert drafted > 1e6 * flow.iterate.round_off
    assert flow.iterate.norms == pytest.approx([1], abs=1e-13)
    assert flow.energies[-1] == flow.iterate.energy == pytest.approx(exact.energy, abs=1e-12)
    assert len(flow.energies) == 5
    assert (np.diff(flow.energies) < 0).all()


def test_drafts_that_mislead_are_taken_back(energy):
    space = energy.space
    energy.draft = energy_on(
        space.mesh, space.degree, "rotating" if space.dim == 2 else "plain", "3 - 400 * x"
    ).draft
    riesz = RieszSolver(space)
    honest = AcceleratedFlow(energy, energy.at(bump(space)), riesz)
    while honest.slope > 1e-3:
        honest.step()
    flow = AcceleratedFlow(energy, honest.iterate, riesz)
    with flow.drafting():
        for _ in range(4):
            flow.step()
    riesz.close()
    assert flow.iterate.energy <= honest.iterate.energy
    assert flow.iterate.energy == pytest.approx(energy.at(flow.iterate.u).energy, abs=1e-12)


def test_indicators_agree_in_both_precisions(energy):
    single, double = indicators_in_both_precisions(energy, bump(energy.space))
    assert 0 < np.abs(single - double).max() < 1e-3 * double.max()


@pytest.mark.parametrize("tol", [1e-6, 1e-9, 1e-12])
def test_indicators_are_not_lost_in_round_off(tol):
    problem = gpe.Problem(gpe.box((-1, 1), (-1, 1)), "3 + x + 4 * r^2", 7)
    space, u = gpe.ground_state(problem, tol=tol, symmetry="none").snapshot.on_mesh()
    chosen, double = indicators_in_both_precisions(energy_on(space.mesh, space.degree), u)
    assert np.abs(chosen - double).sum() < 0.02 * double.sum()


@pytest.mark.parametrize(("length", "offset"), [(1e-7, 0), (1e7, 0), (1, 1e3)])
def test_a_trap_of_any_size_and_offset_has_its_exact_energy(length, offset):
    half = 7 * length
    box = gpe.box(*[(-half, half)] * 3)
    potential = f"{offset} + (x^2 + 2.25 * y^2 + 4 * z^2) / {2 * length**4}"
    state = gpe.ground_state(gpe.Problem(box, potential), tol=1e-6 / (1 + offset))
    assert state.converged
    assert abs(state.energy - offset - 2.25 / length**2) < 1e-6 / (1 + offset) * scale(state)


@pytest.mark.slow
def test_drafts_do_not_change_the_answer(monkeypatch):
    problem = gpe.Problem(gpe.box(*[(-6, 6)] * 2), "r^2 / 2", 100, omega=0.5)
    drafted = gpe.ground_state(problem, tol=1e-9)
    monkeypatch.setattr(Energy, "fits_single", False)
    exact = gpe.ground_state(problem, tol=1e-9)
    assert drafted.converged and exact.converged
    assert drafted.energy == pytest.approx(exact.energy, rel=1e-9)
