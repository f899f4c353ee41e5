"""`gpe solve`."""

import json
from argparse import Namespace
from contextlib import ExitStack, nullcontext

from mpi4py import MPI

from ..expressions.parser import parse_number
from ..io.problem_file import ProblemFile
from ..io.summary import summary
from ..runtime.clock import Clock
from ..runtime.memory import reusing_memory
from ..runtime.progress import activity
from ..solver.driver import Run
from ..solver.state import State
from . import console
from .arguments import solver_options, split_assignment
from .signals import ending_in_order
from .status import STOPPED_SHORT, SUCCESS


def solve(arguments: Namespace) -> int:
    clock = Clock(arguments.started)
    file = ProblemFile(arguments.problem, MPI.COMM_WORLD)
    problem, options = file.problem(overrides(arguments)), file.options | solver_options(arguments)
    run = Run(problem, options, clock, arguments.out, arguments.resume, arguments.overwrite)
    with ending_in_order(clock.interrupt):
        with console.output_to_stderr() if arguments.json else nullcontext():
            state = in_own_process(run)
        record = state.record
        print(json.dumps(record, indent=2) if arguments.json else summary(record), flush=True)
    return SUCCESS if state.converged else STOPPED_SHORT


def overrides(arguments: Namespace) -> dict[str, float]:
    return {name: parse_number(value) for name, value in map(split_assignment, arguments.set)}


def in_own_process(run: Run, initial: State | None = None) -> State:
    """Solve, with the liberties that the library may not take."""
    with ExitStack() as stack:
        stack.enter_context(reusing_memory())
        if run.comm.rank == 0 and console.is_terminal():
            stack.enter_context(console.live_line(lambda: activity(run.clock)))
        return run.solve(initial)
