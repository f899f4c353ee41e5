"""`gpe sweep`: one solve for each value, and a table that grows as they end."""

import json
import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .. import parallel
from ..clock import Clock
from ..driver import Run
from ..errors import GPEError, InputError
from ..io.atomic import write_text
from ..io.problem_file import ProblemFile
from ..io.run_folder import csv_text, make_writable
from ..model.expressions import parse_number
from ..origins import DEFAULT_STARTS
from ..settings import resolve_settings
from ..state import State
from .arguments import solver_options, split_assignment
from .commands import output_to_stderr, overrides, stopping_on_signals
from .status import BAD_INPUT, FAILED, STOPPED_SHORT, SUCCESS

logger = logging.getLogger(__name__)

TABLE = "sweep.csv"
_COLUMNS = (
    *("energy", "chemical_potential", "eigenvalue", "error_estimate", "converged", "stop_reason"),
    *("rms_radius", "peak_density", "angular_momentum", "vortex_count", "dofs", "seconds", "error"),
)


def sweep(arguments: Namespace) -> int:
    comm = MPI.COMM_WORLD
    file, fixed = ProblemFile(arguments.problem, comm), overrides(arguments)
    name, listed = split_assignment(arguments.values)
    values = [parse_number(text) for text in listed.split(",")]
    if len(set(values)) < len(values):
        raise InputError(f"a value of {name} is listed twice")
    options = file.options | solver_options(arguments)
    _check_some_value_works(file, fixed, name, values, options)
    folder = parallel.on_root(comm, lambda: _claim(arguments))

    columns, rows, records, statuses, last = (name, *_COLUMNS), [], [], [], None
    if not arguments.json:
        print(csv_text(columns, []), end="", flush=True)
    for value in values:
        label = f"{name}={repr(value).removesuffix('.0')}"
        logger.info(label)
        clock = Clock(arguments.started)
        try:
            with stopping_on_signals(clock), output_to_stderr():
                last = _solve(
                    arguments,
                    file,
                    fixed | {name: value},
                    options,
                    clock,
                    folder and folder / label,
                    last,
                )
            record = last.record
            statuses.append(SUCCESS if last.converged else STOPPED_SHORT)
        except GPEError as error:
            logger.warning("%s failed: %s", label, error)
            record = {"converged": False, "stop_reason": "error", "error": str(error)}
            statuses.append(BAD_INPUT if isinstance(error, InputError) else FAILED)
        records.append(record | {"sweep": {name: value}})
        rows.append(
            record
            | {name: value}
            | ({"vortex_count": len(record["vortices"])} if "vortices" in record else {})
        )
        if not arguments.json:
            print(csv_text(columns, rows[-1:], header=False), end="", flush=True)
        if folder:
            parallel.on_root(comm, lambda: write_text(folder / TABLE, csv_text(columns, rows)))
        if len(rows) < len(values) and (record["stop_reason"] == "time" or clock.stop_reason(comm)):
            statuses.append(STOPPED_SHORT)
            break
    if arguments.json:
        print(json.dumps(records, indent=2), flush=True)
    comm.Barrier()
    return next(
        (status for status in (FAILED, BAD_INPUT, STOPPED_SHORT) if status in statuses), SUCCESS
    )


def _check_some_value_works(
    file: ProblemFile,
    fixed: dict[str, float],
    name: str,
    values: list[float],
    options: dict[str, Any],
) -> None:
    """What is wrong for every value is an error of the whole sweep, and is said once."""
    for value in values:
        try:
            resolve_settings(options, file.problem(fixed | {name: value}).domain.dim)
            return
        except InputError:
            if value == values[-1]:
                raise


def _claim(arguments: Namespace) -> Path | None:
    if arguments.resume and (arguments.out is None or arguments.overwrite):
        raise InputError("resume needs an output folder (--out), and excludes overwrite")
    if arguments.out is None:
        return None
    folder = Path(arguments.out)
    make_writable(folder)
    if (folder / TABLE).exists() and not (arguments.resume or arguments.overwrite):
        raise InputError(
            f"{folder} already holds a sweep; choose another folder, or ask to resume or overwrite"
        )
    return folder


def _solve(
    arguments: Namespace,
    file: ProblemFile,
    values: dict[str, float],
    options: dict[str, Any],
    clock: Clock,
    out: Path | None,
    last: State | None,
) -> State:
    problem = file.problem(values)
    if last and problem.omega and "starts" not in options:
        # The last state alone would never gain a vortex, so the seeded starts compete with it.
        options = options | {"starts": DEFAULT_STARTS + 1}
    return Run(problem, options, clock, out, arguments.resume, arguments.overwrite).solve(last)
