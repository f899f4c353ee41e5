"""`gpe modes`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..bogoliubov.record import mode_rows, without_modes
from ..bogoliubov.run import OPTIONS, ModesRun, NoModes, check_request, problem_of
from ..bogoliubov.wavevectors import wavevectors_of
from ..output.run_folder import CHECKPOINT, check_resume
from ..readers.problem_file import ProblemFile
from ..runtime import parallel
from ..runtime.clock import Clock
from ..runtime.errors import InputError, StoppedShort
from ..solver.state import State, load
from ..states.ground_state import StateRun
from .arguments import solver_options
from .mode_options import OF_MODES
from .signals import ending_in_order
from .solve import overrides, own_process, progress_aside, show
from .status import STOPPED_SHORT, SUCCESS


def modes(arguments: Namespace) -> int:
    comm, clock, out = MPI.COMM_WORLD, Clock(arguments.started), arguments.out
    options = {name: value for name, value in solver_options(arguments).items() if name in OPTIONS}
    check_request(arguments.count, options)
    check_resume(out, arguments.resume, arguments.overwrite)
    request = options | {name: getattr(arguments, name, None) for name in OF_MODES}
    is_saved = parallel.on_root(comm, (Path(arguments.problem) / CHECKPOINT).exists)
    source = _saved_state(arguments) if is_saved else _run_for_state(arguments, clock)
    problem = source.task.problem if isinstance(source, StateRun) else problem_of(source, None)
    wavevectors_of(problem, request["wavevector"], request["points"])
    with ending_in_order(clock.interrupt):
        of_state: Any = {}
        try:
            with progress_aside(arguments), own_process(clock):
                state = source.solve() if isinstance(source, StateRun) else source
                of_state = state.record
                if not (is_saved or state.converged):
                    raise StoppedShort(
                        f"the state did not converge ({state.stop_reason}), so it has no modes"
                    )
                files = out, arguments.resume, arguments.overwrite
                result = ModesRun(state, problem, request, clock, *files).solve()
        except (StoppedShort, InputError) as error:
            has_fallen_short = isinstance(error, StoppedShort) or of_state.get("converged") is False
            if arguments.json and has_fallen_short:
                reason = of_state.get("stop_reason", "interrupted" if clock.interrupted else "time")
                reason = error.args[0] if isinstance(error, NoModes) else reason
                record = without_modes(reason, of_state, comm.size)
                record["warnings"], record["seconds"] = [str(error)], clock.seconds
                show(arguments, record, iter(()))
            raise
        show(arguments, result.record, mode_rows(result.record))
    return SUCCESS if result.converged else STOPPED_SHORT


def _saved_state(arguments: Namespace) -> State:
    of_state = [name for name in solver_options(arguments) if name not in OPTIONS]
    if flags := of_state + ["set"] * bool(arguments.set):
        raise InputError(f"--{flags[0]} is for solving, but {arguments.problem} is a saved run")
    return load(arguments.problem)


def _run_for_state(arguments: Namespace, clock: Clock) -> StateRun:
    """--tol is the frequencies', so the state gets that of its file, or the default."""
    file = ProblemFile(arguments.problem, MPI.COMM_WORLD)
    given = {name: value for name, value in solver_options(arguments).items() if name != "tol"}
    problem, options = file.problem(overrides(arguments)), file.options | given
    return StateRun(problem, options, clock, arguments.out, arguments.resume, arguments.overwrite)
