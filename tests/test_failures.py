"""An error on one rank ends the job with its cause; one that all ranks have is an exception."""

import pytest
from helpers import COMM, python

import gpe_dolfinx as gpe

PHASES = [
    *("set-up", "space", "potential", "flow", "indicators", "verification", "marking"),
    *("refinement", "observables", "output"),
]
SABOTAGE = """
import contextlib, os, sys
from mpi4py import MPI
import gpe_dolfinx as gpe
from gpe_dolfinx import cli
from gpe_dolfinx.runtime import failures
from gpe_dolfinx.runtime.clock import Clock

failures._PATIENCE = 0.3
folder, target, victim = sys.argv[1:]
phase, out = Clock.phase, ['--out', folder]

@contextlib.contextmanager
def failing(clock, name):
    with phase(clock, name):
        saved = any("checkpoint.gpe" in files for *_, files in os.walk(folder))
        saved |= name in ("set-up", "space")  # which come before any checkpoint
        if name == target and saved and MPI.COMM_WORLD.rank == int(victim):
            raise ERROR("sabotage in " + name)
        yield

Clock.phase = failing
"""
JOBS = {
    "script": "ERROR = MemoryError; gpe.ground_state(gpe.read_problem('harmonic1d'), out=folder)",
    "solve": "ERROR = MemoryError; sys.exit(cli.main(['solve', 'harmonic1d', *out]))",
    # A sweep goes on after an error of this kind, but only if all ranks have it.
    "sweep": "ERROR = gpe.SolverError; cli.main(['sweep', 'harmonic1d', 'beta=1,2', *out])",
}


@pytest.mark.launches
@pytest.mark.parametrize(
    ("job", "phase", "victim"),
    [
        ("script", "flow", 1),
        *(("script", phase, 0) for phase in PHASES),
        *(("solve", phase, 1) for phase in PHASES),
        ("sweep", "flow", 1),
    ],
)
@pytest.mark.slow
def test_an_error_on_one_rank_ends_the_job(tmp_path, job, phase, victim):
    result = python("-c", SABOTAGE + JOBS[job], tmp_path, phase, victim, ranks=2, status=1)
    assert f"Error: sabotage in {phase}" in result.stderr
    assert f"rank {victim} met this error alone" in result.stderr
    if phase not in ("set-up", "space"):
        [checkpoint] = tmp_path.rglob("checkpoint.gpe")
        assert gpe.load(checkpoint.parent).stop_reason == "unfinished"


@pytest.mark.launches
@pytest.mark.slow
def test_a_callback_that_fails_while_the_others_wait_in_it_ends_the_job():
    script = """
from mpi4py import MPI
import gpe_dolfinx as gpe
from gpe_dolfinx.runtime import failures
failures._PATIENCE = 0.3
def callback(state):
    MPI.COMM_WORLD.allreduce(1 / MPI.COMM_WORLD.rank)
gpe.ground_state(gpe.read_problem("harmonic1d"), callback=callback)
"""
    assert "ZeroDivisionError" in python("-c", script, ranks=2, status=1).stderr


def test_a_callbacks_error_on_one_rank_is_raised_on_all_and_they_can_go_on():
    problem = gpe.read_problem("harmonic1d")
    with pytest.raises(ZeroDivisionError):
        gpe.ground_state(problem, callback=lambda state: 1 / (COMM.size - 1 - COMM.rank))
    assert gpe.ground_state(problem).converged
