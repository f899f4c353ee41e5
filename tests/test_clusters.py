"""Kills, signals, rival jobs, time limits and long-lived processes."""

import errno
import fcntl
import json
import os
import signal
import struct
import subprocess
import time

import pytest
from helpers import command, environment, python, run_gpe

import gpe_dolfinx as gpe
from gpe_dolfinx.output.locks import locked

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
@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, levels, ranks):
    process = start(*SOLVE, tmp_path)
    wait_until(process, lambda: levels_saved(tmp_path) >= levels)
    kill(process)
    before = gpe.load(tmp_path).levels
    assert assert_resumes(tmp_path, ranks)["levels"][: len(before) - 1] == before[:-1]


@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.slow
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


@pytest.mark.slow
def test_kills_during_compilation(tmp_path):
    cache, out = tmp_path / "cache", tmp_path / "run"
    process = start(*SOLVE, out, GPE_CACHE_DIR=str(cache))
    wait_until(process, lambda: list(cache.glob("building-*/*.c")))
    kill(process)
    assert len(list(cache.glob("building-*"))) == 1
    assert_resumes(out, ranks=2, GPE_CACHE_DIR=str(cache))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.slow
def test_a_signal_ends_the_run_in_good_order(tmp_path, number):
    process = start(*SOLVE, tmp_path, "--tol", "1e-12")
    wait_until(process, lambda: levels_saved(tmp_path) >= 2)
    process.send_signal(number)
    assert json.loads(process.communicate()[0])["stop_reason"] == "interrupted"
    assert process.returncode == 3
    assert_resumes(tmp_path)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_does_not_wait_for_the_compiler(tmp_path, number):
    compiler = tmp_path / "endless"
    compiler.write_text(f"#!/bin/sh\ntouch {tmp_path}/began\nexec sleep 600\n")
    compiler.chmod(0o755)
    process = start("solve", "harmonic1d", CC=str(compiler), GPE_CACHE_DIR=str(tmp_path / "cache"))
    wait_until(process, (tmp_path / "began").exists)
    process.send_signal(number)
    assert process.wait(timeout=60) == 1
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize(
    ("words", "reads", "number"),
    [
        ("solve harmonic1d", 0, signal.SIGINT),
        ("sweep harmonic1d beta=1,2 --json", 2, signal.SIGTERM),
    ],
)
def test_a_signal_does_not_wait_for_the_input(words, reads, number):
    script = f"""
import itertools, os, time
from gpe_dolfinx.cli import main
from gpe_dolfinx.readers.problem_file import ProblemFile
read, count = ProblemFile.problem, itertools.count()
def endless(*arguments):
    if next(count) == {reads}:
        os.kill(os.getpid(), {number:d})
        time.sleep(600)
    return read(*arguments)
ProblemFile.problem = endless
main()
"""
    printed = python("-c", script, *words.split(), status=-number).stdout
    assert [record["sweep"] for record in json.loads(printed or "[]")] == [{"beta": 1}] * bool(
        reads
    )


@pytest.mark.slow
def test_a_second_job_on_a_folder_is_refused(tmp_path):
    def rival(state):
        if len(state.levels) == 1:
            words = ["solve", "harmonic1d", "--out", tmp_path, "--resume"]
            refusals.append(run_gpe(*words, ranks=2, status=2).stderr)

    refusals = []
    state = gpe.ground_state(gpe.read_problem("harmonic1d"), out=tmp_path, callback=rival)
    assert refusals[0].count(f"in use by another job (process {os.getpid()} on") == 1
    assert gpe.load(tmp_path).record == state.record


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["-m", "gpe_dolfinx", "sweep", "harmonic1d", "beta=1", "--overwrite", "--out"],
        ["-c", "import sys, gpe_dolfinx as g; g.load(sys.argv[1]).save(sys.argv[1], True)"],
    ],
    ids=["sweep", "save"],
)
def test_everything_that_writes_a_run_heeds_the_lock(tmp_path, words):
    gpe.ground_state(gpe.read_problem("harmonic1d"), out=tmp_path)
    with locked(tmp_path):
        assert "in use" in python(*words, tmp_path, status=2 if "sweep" in words else 1).stderr


def test_a_file_system_without_locks_draws_a_warning(tmp_path, monkeypatch, caplog):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert gpe.ground_state(gpe.read_problem("harmonic1d"), out=tmp_path).converged
    assert "cannot lock" in caplog.text


@pytest.mark.parametrize("kind", ["flock", "lockf"])
def test_each_kind_of_lock_is_held_and_heeded(tmp_path, kind):
    """On GPFS, a job on another node sees only lockf."""
    take = f"import fcntl, sys; fcntl.{kind}(open(sys.argv[1], 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with locked(tmp_path):
        assert "BlockingIOError" in python("-c", take, tmp_path / ".lock", status=1).stderr
    enter = "import sys, pathlib, gpe_dolfinx.output.locks as l; "
    enter += "l.locked(pathlib.Path(sys.argv[1])).__enter__()"
    with open(tmp_path / ".lock", "a") as file:
        getattr(fcntl, kind)(file, fcntl.LOCK_EX)
        assert "in use" in python("-c", enter, tmp_path, status=1).stderr


def test_a_job_does_not_lock_itself_out_where_the_two_kinds_are_one(tmp_path, monkeypatch):
    """As on NFS, flock becomes a lock on all bytes that belongs to the open file."""

    def flock(descriptor, mode):
        kind = fcntl.F_UNLCK if mode & fcntl.LOCK_UN else fcntl.F_WRLCK
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqq", kind, 0, 0, 0, 0))

    monkeypatch.setattr("fcntl.flock", flock)
    with locked(tmp_path), open(tmp_path / ".lock", "a") as rival, pytest.raises(BlockingIOError):
        flock(rival, fcntl.LOCK_EX)


def test_tasks_that_mpi_does_not_join_are_pointed_out():
    result = run_gpe("solve", "harmonic1d", SLURM_STEP_NUM_TASKS="64")
    assert "64 tasks were started, but MPI sees 1" in result.stderr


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


@pytest.mark.slow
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
