"""`gpe solve`."""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from mpi4py import MPI

from ..expressions.parser import parse_number
from ..output.summary import Rows, state_rows, text_table
from ..readers.problem_file import ProblemFile
from ..runtime.clock import Clock
from ..runtime.memory import reusing_memory
from ..runtime.progress import activity
from ..states.ground_state import StateRun
from . import console
from .arguments import solver_options, split_assignment
from .signals import ending_in_order
from .status import STOPPED_SHORT, SUCCESS


def solve(arguments: Namespace) -> int:
    clock = Clock(arguments.started)
    file = ProblemFile(arguments.problem, MPI.COMM_WORLD)
    problem, options = file.problem(overrides(arguments)), file.options | solver_options(arguments)
    run = StateRun(problem, options, clock, arguments.out, arguments.resume, arguments.overwrite)
    with ending_in_order(clock.interrupt):
        with progress_aside(arguments), own_process(clock):
            state = run.solve()
        show(arguments, state.record, state_rows(state.record))
    return SUCCESS if state.converged else STOPPED_SHORT


def overrides(arguments: Namespace) -> dict[str, float]:
    return {name: parse_number(value) for name, value in map(split_assignment, arguments.set)}


def progress_aside(arguments: Namespace) -> AbstractContextManager[None]:
    return console.output_to_stderr() if arguments.json else nullcontext()


def show(arguments: Namespace, record: object, rows: Rows) -> None:
    print(json.dumps(record, indent=2) if arguments.json else text_table(rows), flush=True)


@contextmanager
def own_process(clock: Clock) -> Iterator[None]:
    """The liberties that the library may not take."""
    with ExitStack() as stack:
        stack.enter_context(reusing_memory())
        if MPI.COMM_WORLD.rank == 0 and console.is_terminal():
            stack.enter_context(console.live_line(lambda: activity(clock)))
        yield
