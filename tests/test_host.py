"""Inside the user's process, pipe and terminal, and on the user's machine."""

import fcntl
import logging
import os
import pty
import re
import shutil
import struct
import subprocess
import sys
import termios
import threading
from contextlib import suppress

import pytest
from helpers import COMM, ROOT, command, environment, python

import gpe_dolfinx as gpe
from gpe_dolfinx.runtime import progress


@pytest.mark.launches
def test_the_library_leaves_signal_handlers_and_malloc_alone():
    script = """
import ctypes, faulthandler, signal
def handlers():
    action, sigaction = (ctypes.c_void_p * 32)(), ctypes.CDLL(None).sigaction
    return {number: sigaction(number, None, action) or action[0] for number in signal.Signals}
def resident():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * 4096
def frees_large_blocks(state):
    before = resident()
    len(b"x" * 100_000_000)
    assert resident() - before < 50_000_000
    return True
faulthandler.enable()
signal.signal(signal.SIGTERM, print)
before = handlers()
import gpe_dolfinx as gpe
gpe.ground_state(gpe.read_problem("harmonic1d"), callback=frees_large_blocks)
print([number for number, handler in handlers().items() if handler != before[number]])
"""
    assert python("-c", script).stdout == "[]\n"


@pytest.mark.launches
def test_dolfinx_can_be_imported_after_us_and_we_do_not_start_mpi():
    script = """
import sys, gpe_dolfinx
print("mpi4py.MPI" in sys.modules)
import dolfinx
print(gpe_dolfinx.ground_state(gpe_dolfinx.read_problem("harmonic1d")).converged)
"""
    assert python("-c", script).stdout.split() == ["False", "True"]


@pytest.mark.launches
@pytest.mark.parametrize("closed", ["stdout", "stderr"])
def test_a_closed_pipe_is_quiet_and_loses_no_work(tmp_path, closed):
    words = command("-m", "gpe_dolfinx", "solve", "harmonic1d", "--out", tmp_path)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, env=environment(), text=True, **pipes) as process:
        getattr(process, closed).close()
        rest = (process.stderr if closed == "stdout" else process.stdout).read()
    assert not re.search("error:|PETSC|Traceback|Exception", rest)
    assert process.returncode == (closed == "stdout")
    assert gpe.load(tmp_path).converged


def test_a_long_level_logs_what_it_is_doing(monkeypatch, caplog):
    def wait_for_a_line(state):
        seen.clear()
        assert COMM.rank > 0 or seen.wait(60)
        return True

    def watch(record):
        if "level 1" in record.getMessage():
            seen.set()
        return True

    seen, threads = threading.Event(), threading.active_count()
    monkeypatch.setattr(progress, "LOG_INTERVAL", 0.01)
    monkeypatch.setattr(progress.logger, "filters", [watch])
    with caplog.at_level(logging.INFO, "gpe_dolfinx"):
        gpe.ground_state(gpe.read_problem("vortex"), starts=2, callback=wait_for_a_line)
    line = r"working for 0:00:\d\d .*start 1 of 2  level 1  step \d+  energy \d\.\d+"
    assert bool(re.search(line, caplog.text)) == (COMM.rank == 0)
    assert threading.active_count() == threads


@pytest.mark.launches
def test_a_terminal_shows_a_live_line_and_keeps_only_the_log():
    script = """
import time
from gpe_dolfinx import cli
from gpe_dolfinx.runtime.clock import Clock
phase = Clock.phase
def slow(clock, name):
    if name == "refinement":
        Clock.phase = phase
        with phase(clock, name):
            clock.note(step=7)
            input()
    return phase(clock, name)
Clock.phase = slow
cli.main(["solve", "harmonic1d"])
"""
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 120, 0, 0))
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": terminal}
    shown = b""
    with subprocess.Popen(command("-c", script), env=environment(TERM="xterm"), **streams) as child:
        os.close(terminal)
        while not re.search(rb"refinement  level 1  step 7  energy \d", shown):
            shown += os.read(screen, 4096)
        child.communicate(b"\n")
    with suppress(OSError), open(screen, "rb", buffering=0) as rest:
        while more := rest.read(4096):
            shown += more
    *lines, last = [line.split("\r")[-1] for line in shown.decode().split("\r\n")]
    assert len(lines) > 1 and all(
        re.match(r"symmetry|level +\d+  unknowns", line) for line in lines
    )
    assert not last


def run_script(tmp_path, fakes):
    """`./run true` in a new environment, with these shell commands in the place of programs."""
    for name, text in fakes.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "GPE_VENV": str(tmp_path / "venv")}
    variables["GPE_ENVIRONMENT"] = "wheel" if fakes else ""
    return subprocess.run(
        [ROOT / "run", "true"], env=os.environ | variables, capture_output=True, text=True
    )


@pytest.mark.launches
@pytest.mark.parametrize(
    ("machine", "getconf"),
    [
        ("Linux aarch64", "echo glibc 2.41"),
        ("Linux x86_64", "echo glibc 2.28"),
        ("Darwin arm64", "false"),
    ],
)
def test_run_says_at_once_where_the_wheel_cannot_work(tmp_path, machine, getconf):
    result = run_script(tmp_path, {"uname": f"echo {machine}", "getconf": getconf})
    assert result.returncode == 1
    assert re.search(f"this is {machine}.*conda-forge.*Docker", result.stderr, re.DOTALL)


@pytest.mark.slow
@pytest.mark.launches
def test_run_builds_its_environment_while_another_is_active(tmp_path):
    assert shutil.which("python3").startswith(sys.prefix), "start the tests with ./run"
    result = run_script(tmp_path, {})
    assert result.returncode == 0, result.stderr


@pytest.mark.launches
def test_a_solve_starts_without_scipys_slow_imports():
    code = "import sys, gpe_dolfinx.cli.solve; print([m for m in sys.modules if 'scipy.opt' in m])"
    assert python("-c", code).stdout.strip() == "[]"
