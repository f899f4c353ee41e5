"""`gpe solve`."""

import json
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from mpi4py import MPI

from ..expressions.parser import parse_number
from ..io.problem_file import ProblemFile
from ..runtime.clock import Clock
from ..solver.driver import Run
from .arguments import solver_options, split_assignment
from .status import STOPPED_SHORT, SUCCESS
from .summary import summary


def solve(arguments: Namespace) -> int:
    clock = Clock(arguments.started)
    file = ProblemFile(arguments.problem, MPI.COMM_WORLD)
    problem, options = file.problem(overrides(arguments)), file.options | solver_options(arguments)
    with stopping_on_signals(clock), output_to_stderr() if arguments.json else nullcontext():
        state = Run(
            problem, options, clock, arguments.out, arguments.resume, arguments.overwrite
        ).solve()
    print(
        json.dumps(state.record, indent=2) if arguments.json else summary(state.record), flush=True
    )
    MPI.COMM_WORLD.Barrier()  # a launcher may end all ranks once one leaves with a status
    return SUCCESS if state.converged else STOPPED_SHORT


def overrides(arguments: Namespace) -> dict[str, float]:
    return {name: parse_number(value) for name, value in map(split_assignment, arguments.set)}


@contextmanager
def stopping_on_signals(clock: Clock) -> Iterator[None]:
    """SIGTERM and Ctrl-C end the run in good order. A second Ctrl-C ends it at once."""

    def request_stop(number: int, frame: Any) -> None:
        clock.interrupted = True
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    before = {
        number: signal.signal(number, request_stop) for number in (signal.SIGTERM, signal.SIGINT)
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def output_to_stderr() -> Iterator[None]:
    """PETSc's monitors print from C, past Python's sys.stdout."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
