"""Kills, signals, time limits and long-lived processes."""

import json
import os
import signal
import subprocess
import time

import pytest
from helpers import command, environment, python, run_gpe

import gpe_dolfinx as gpe

pytestmark = pytest.mark.launches

SOLVE = ["solve", "stirrer", "--degree", "2", "--tol", "1e-7", "--resume", "--json", "--out"]
TRUE_ENERGY = 5.850587113515


def start(*words, **variables):
    return subprocess.Popen(
        command("-m", "gpe_dolfinx", *words),
        env=environment(**variables),
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


def wait_until(process, happened):
    while not happened():
        assert process.poll() is None, "the run ended too early"
        time.sleep(0.002)


def kill(process):
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()


def levels_saved(folder):
    history = folder / "history.csv"
    return history.read_text().count("\n") - 1 if history.exists() else 0


def assert_resumes(folder, ranks=1, **variables):
    record = json.loads(run_gpe(*SOLVE, folder, ranks=ranks, **variables).stdout)
    assert record["energy"] == pytest.approx(TRUE_ENERGY, rel=1e-7)
    return record


@pytest.mark.parametrize(("levels", "ranks"), [(1, 1), (4, 2)])
def test_a_killed_run_resumes(tmp_path, levels, ranks):
    process = start(*SOLVE, tmp_path)
    wait_until(process, lambda: levels_saved(tmp_path) >= levels)
    kill(process)
    before = gpe.load(tmp_path).levels
    assert assert_resumes(tmp_path, ranks)["levels"][: len(before) - 1] == before[:-1]


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_kill_during_a_checkpoint(tmp_path, call):
    script = f"""
import os, sys
from gpe_dolfinx.cli import main
real = os.{call}
def deadly(*arguments):
    if {{"history.csv", ".draft-checkpoint.gpe"}} <= set(os.listdir(sys.argv[-1])):
        os.truncate(sys.argv[-1] + "/.draft-checkpoint.gpe", 500)
        os.kill(os.getpid(), 9)
    return real(*arguments)
os.{call} = deadly
main()
"""
    python("-c", script, *SOLVE, tmp_path, status=-signal.SIGKILL)
    assert len(gpe.load(tmp_path).levels) == 1
    assert_resumes(tmp_path)


def test_kills_during_compilation(tmp_path):
    cache, out = tmp_path / "cache", tmp_path / "run"
    # First FFCx's compilation, once it holds its lock, and then that of our own kernels.
    for compiling in (
        lambda: list(cache.glob("building-*/*.c")),
        lambda: len(list(cache.glob("*"))) >= 3,
    ):
        process = start(*SOLVE, out, GPE_CACHE_DIR=str(cache))
        wait_until(process, compiling)
        kill(process)
    assert len(list(cache.glob("building-*"))) == 2
    assert_resumes(out, ranks=2, GPE_CACHE_DIR=str(cache))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_the_run_in_good_order(tmp_path, number):
    process = start(*SOLVE, tmp_path, "--tol", "1e-12")
    wait_until(process, lambda: levels_saved(tmp_path) >= 2)
    process.send_signal(number)
    assert json.loads(process.communicate()[0])["stop_reason"] == "interrupted"
    assert process.returncode == 3
    assert_resumes(tmp_path)


def test_the_time_limit_is_kept_on_a_simulated_clock(monkeypatch):
    """Each level takes a second for every thousand unknowns."""
    now = [0.0]
    monkeypatch.setattr("gpe_dolfinx.runtime.clock.perf_counter", lambda: now[0])

    def spend(state):
        now[0] += state.dofs / 1000

    state = gpe.ground_state(
        gpe.read_problem("harmonic"), method="paper", max_seconds=60, callback=spend
    )
    assert state.stop_reason == "time"
    assert 15 < now[0] < 60


def test_300_solves_leak_neither_memory_nor_communicators():
    script = """
from mpi4py import MPI
import gpe_dolfinx as gpe

def usage():
    with open("/proc/self/statm") as file:
        megabytes = int(file.read().split()[1]) * 4096 / 1e6
    # Handles are numbered from the lowest free one, so leaked communicators push these up.
    spares = [MPI.COMM_WORLD.Dup() for _ in range(100)]
    handle = max(comm.py2f() & 0xFFFF for comm in spares)
    [comm.Free() for comm in spares]
    return megabytes, handle

for n in range(300):
    problem = gpe.Problem(gpe.box((0, 1), (0, 1), cells=2), f"{n / 30} * x", n / 30)
    state = gpe.ground_state(problem, degree=3, tol=2e-4)
    assert state.converged and len(state.levels) > 1 and state.u
    if n == 49:
        before = usage()
after = usage()
assert after[0] - before[0] < 10 and after[1] - before[1] < 30, (before, after)
"""
    python("-m", "mpi4py", "-c", script, ranks=2)
