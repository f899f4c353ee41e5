"""`gpe sweep`: one solve for each value, and a table that grows as they end."""

import csv
import json
import logging
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..expressions.parser import parse_number
from ..io.atomic import write_text
from ..io.checkpoint import read_identity
from ..io.problem_file import ProblemFile
from ..io.run_folder import (
    CHECKPOINT,
    SWEEP_TABLE,
    check_resume,
    check_same_problem,
    csv_text,
    make_writable,
)
from ..model.problem import Problem, identity
from ..runtime import parallel
from ..runtime.clock import Clock
from ..runtime.errors import GPEError, InputError
from ..solver.driver import Run
from ..solver.origins import DEFAULT_STARTS
from ..solver.settings import resolve_settings
from ..solver.state import State
from .arguments import solver_options, split_assignment
from .solve import output_to_stderr, overrides, stopping_on_signals
from .status import BAD_INPUT, FAILED, STOPPED_SHORT, SUCCESS

logger = logging.getLogger(__name__)

_COLUMNS = (
    *("energy", "chemical_potential", "eigenvalue", "error_estimate", "converged", "stop_reason"),
    *("rms_radius", "peak_density", "angular_momentum", "vortex_count", "dofs", "seconds", "error"),
)
_LABORATORY_COLUMNS = (
    "energy_hz",
    "chemical_potential_hz",
    "chemical_potential_nk",
    "rms_radius_um",
)


def sweep(arguments: Namespace) -> int:
    comm = MPI.COMM_WORLD
    file, fixed = ProblemFile(arguments.problem, comm), overrides(arguments)
    name, listed = split_assignment(arguments.values)
    if ":" in listed:
        raise InputError(f"list the values one by one, as in {name}=0,5,10")
    values = [parse_number(text) for text in listed.split(",")]
    if len(set(values)) < len(values):
        raise InputError(f"a value of {name} is listed twice")
    options = file.options | solver_options(arguments)
    has_units = _some_problem(file, fixed, name, values, options).units is not None
    columns = (name, *_COLUMNS, *(_LABORATORY_COLUMNS if has_units else ()))
    folder = None if arguments.out is None else Path(arguments.out)
    table = parallel.on_root(comm, lambda: _claim(folder, name, arguments))
    if folder and arguments.resume:
        for value in dict.fromkeys([*table, *values]):
            _check_earlier_run(file, fixed | {name: value}, folder / _label(name, value))

    records, statuses, last = [], [], None
    if not arguments.json:
        print(csv_text(columns, []), end="", flush=True)
    for value in values:
        label = _label(name, value)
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
        row = record | record.get("laboratory", {}) | {name: value}
        if "vortices" in record:
            row["vortex_count"] = len(record["vortices"])
        if "energy" in row or not table.get(value, {}).get("energy"):  # a failure erases no result
            table[value] = row
        if not arguments.json:
            print(csv_text(columns, [row], header=False), end="", flush=True)
        if folder:
            text = csv_text(columns, table.values())
            parallel.on_root(comm, partial(write_text, folder / SWEEP_TABLE, text))
        if value != values[-1] and (record["stop_reason"] == "time" or clock.stop_reason(comm)):
            statuses.append(STOPPED_SHORT)
            break
    if arguments.json:
        print(json.dumps(records, indent=2), flush=True)
    comm.Barrier()
    return next(
        (status for status in (FAILED, BAD_INPUT, STOPPED_SHORT) if status in statuses), SUCCESS
    )


def _label(name: str, value: float) -> str:
    return f"{name}={repr(value).removesuffix('.0')}"


def _check_earlier_run(file: ProblemFile, values: dict[str, float], run: Path) -> None:
    """The rows of one table must differ in nothing but the swept value."""
    try:
        stored = parallel.on_root(MPI.COMM_WORLD, lambda: read_identity(run / CHECKPOINT))
    except InputError:  # not begun, or damaged, which concerns that value alone
        return
    problem = file.problem(values)
    parallel.on_root(problem.comm, lambda: check_same_problem(run, identity(problem), stored))


def _some_problem(
    file: ProblemFile,
    fixed: dict[str, float],
    name: str,
    values: list[float],
    options: dict[str, Any],
) -> Problem:
    """What is wrong for every value is an error of the whole sweep, and is said once."""
    for value in values[:-1]:
        with suppress(InputError):
            problem = file.problem(fixed | {name: value})
            break
    else:
        problem = file.problem(fixed | {name: values[-1]})
    resolve_settings(options, problem.domain.dim)
    return problem


def _claim(folder: Path | None, name: str, arguments: Namespace) -> dict[float, dict[str, Any]]:
    """Check the folder. Returns the rows, by value, that a resumed sweep keeps."""
    check_resume(folder, arguments.resume, arguments.overwrite)
    if folder is None:
        return {}
    make_writable(folder)
    if arguments.overwrite or not (folder / SWEEP_TABLE).exists():
        return {}
    if not arguments.resume:
        raise InputError(f"{folder} already holds a sweep; choose another, --resume or --overwrite")
    try:
        with open(folder / SWEEP_TABLE, encoding="utf-8-sig", newline="") as file:
            return {float(row[name]): row for row in csv.DictReader(file)}
    except (KeyError, TypeError, ValueError, OSError):
        raise InputError(
            f"cannot resume: {folder / SWEEP_TABLE} is not a sweep of {name}"
        ) from None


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
