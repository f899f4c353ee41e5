"""A request to stop takes effect in any phase, and leaves a state that claims nothing wrong."""

import json
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import COMM

import gpe_dolfinx as gpe
from gpe_dolfinx.fem.riesz import RieszSolver
from gpe_dolfinx.runtime.clock import Clock, compiling
from gpe_dolfinx.states.ground_state import StateRun

PHASES = ["set-up", "space", "potential", "flow", "indicators", "marking", "refinement"]


def interrupted_in(phase, problem, monkeypatch, **options):
    """Only the last rank hears of it."""
    clock, begin = Clock(), Clock.phase

    @contextmanager
    def interrupting(clock, name):
        with begin(clock, name):
            clock.interrupted |= name == phase and COMM.rank == COMM.size - 1
            yield

    gpe.ground_state(problem, tol=0.9, max_dofs=1, **options)  # since compiling would give up
    monkeypatch.setattr(Clock, "phase", interrupting)
    return StateRun(problem, {"tol": 1e-9} | options, clock).solve()


@pytest.mark.parametrize("phase", PHASES)
def test_an_interrupted_run_has_an_honest_and_finite_estimate(phase, monkeypatch):
    x = np.linspace(-8, 8, 300)
    grid = gpe.Grid(x**2 / 2 + np.random.default_rng(0).normal(size=300), x)
    problem = gpe.Problem(gpe.box((-8, 8)), grid, 10)
    true = gpe.ground_state(problem, tol=1e-6).energy
    state = interrupted_in(phase, problem, monkeypatch)
    assert state.stop_reason == "interrupted" and len(state.levels) <= 2
    assert abs(state.energy - true) < 3 * state.error_estimate
    json.dumps(state.record, allow_nan=False)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_quadrature_on_data_is_cut_short(dim, monkeypatch):
    values = np.random.default_rng(0).uniform(size=(60,) * dim)
    problem = gpe.Problem(gpe.box(*[(-6, 6)] * dim, cells=2), gpe.Grid(values, indexing="ij"))
    samples, at = [], gpe.Grid.__call__

    def counted(grid, x):
        samples.append(x[0].size)
        return at(grid, x)

    monkeypatch.setattr(gpe.Grid, "__call__", counted)
    gpe.ground_state(problem, tol=1e-9, max_dofs=1)
    in_full, clock = COMM.allreduce(sum(samples)), Clock()
    samples.clear()
    clock.interrupted = clock.has_result = True
    assert StateRun(problem, {"tol": 1e-9}, clock).solve().stop_reason == "interrupted"
    assert COMM.allreduce(sum(samples)) < in_full / 10


def test_a_large_mesh_begins_no_linear_solve_once_time_is_up(monkeypatch):
    monkeypatch.setattr("gpe_dolfinx.convergence.descent._ALWAYS_SOLVED", 0)
    monkeypatch.delattr(RieszSolver, "solve")
    clock = Clock()
    clock.interrupted = clock.has_result = True
    state = StateRun(gpe.Problem(gpe.box((0, 1))), {}, clock).solve()
    assert state.stop_reason == "interrupted"
    assert abs(state.energy - np.pi**2 / 2) < state.error_estimate < np.inf


def test_compiling_does_not_count_as_a_levels_work(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("gpe_dolfinx.runtime.clock.perf_counter", lambda: now[0])
    with (clock := Clock()).running():
        with compiling():
            now[0] += 5
        now[0] += 1
    assert (clock.seconds, clock.working_seconds) == (6, 1)
