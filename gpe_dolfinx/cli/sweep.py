"""`gpe sweep`: one solve for each value, and a table that grows as they end."""

import json
import logging
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..expressions.parser import parse_number
from ..flow.starts import default_count
from ..model.problem import Problem
from ..output import sweep_folder
from ..output.atomic import write_text
from ..output.checkpoint import read_header
from ..output.locks import claiming
from ..output.run_folder import CHECKPOINT, check_resume, check_same_problem, csv_text
from ..output.sweep_folder import TABLE, Table, run_name
from ..readers.problem_file import ProblemFile
from ..runtime import parallel
from ..runtime.clock import Clock
from ..runtime.environment import warn_of_lone_tasks
from ..runtime.errors import GPEError, InputError
from ..runtime.failures import all_or_none
from ..solver.settings import resolve_settings
from ..solver.state import State
from ..states.ground_state import StateRun
from ..states.stationary import END_OF_BRANCH
from . import console
from .arguments import solver_options, split_assignment
from .branch import Branch
from .signals import ending_at_once, ending_in_order
from .solve import overrides, own_process
from .status import BAD_INPUT, FAILED, STOPPED_SHORT, SUCCESS, status_of

logger = logging.getLogger(__name__)

_COLUMNS = (
    *("energy", "chemical_potential", "eigenvalue", "error_estimate", "converged", "stop_reason"),
    *("rms_radius", "peak_density", "angular_momentum", "vortex_count", "dofs", "seconds", "error"),
)
_COMPONENT_COLUMNS = ("share", "chemical_potential", "rms_radius")
_LABORATORY_COLUMNS = (
    "energy_hz",
    "chemical_potential_hz",
    "chemical_potential_nk",
    "rms_radius_um",
)


def sweep(arguments: Namespace) -> int:
    job = _Sweep(arguments)
    warn_of_lone_tasks()
    with claiming(job.comm, job.folder):
        job.take_up_folder()
        return job.run()


class _Sweep:
    """Creating one checks the input."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.comm = arguments, MPI.COMM_WORLD
        self.file, self.fixed = ProblemFile(arguments.problem, self.comm), overrides(arguments)
        self.name, self.values = _swept(arguments.values)
        self.options = self.file.options | solver_options(arguments)
        problem = self._some_problem()
        parts = [
            f"{name}{j + 1}"
            for j in range(len(problem.species) * problem.is_mixture)
            for name in _COMPONENT_COLUMNS
        ]
        laboratory = _LABORATORY_COLUMNS if problem.units else ()
        parts += ["norm"] * (problem.chemical_potential is not None)
        parts += ["magnetisation"] * bool(problem.spin)
        parts += ["lower_bound"] * bool(self.options.get("certify"))
        self.branch = None
        if not resolve_settings(problem, self.options)[0].seeks_minimum:
            self.branch, parts = Branch(self.name, self._problem), [*parts, "index", "note"]
        self.columns = tuple(dict.fromkeys((self.name, *_COLUMNS, *laboratory, *parts)))
        self.folder = None if arguments.out is None else Path(arguments.out)
        check_resume(self.folder, arguments.resume, arguments.overwrite)
        self.table: Table = {}
        self.order = self.values  # of the table's rows
        self.records: list[dict[str, Any]] = []
        self.last: State | None = None
        self._replaces_a_sweep = False
        self._last_words = self._print_records if arguments.json else None

    def _problem(self, value: float) -> Problem:
        problem = self.file.problem(self.fixed | {self.name: value})
        resolve_settings(problem, self.options)
        return problem

    def _some_problem(self) -> Problem:
        """What is wrong for every value is an error of the whole sweep, and is said once."""
        for value in self.values[:-1]:
            with suppress(InputError):
                return self._problem(value)
        return self._problem(self.values[-1])

    def take_up_folder(self) -> None:
        """Keep the rows of a sweep that is resumed."""
        if (folder := self.folder) is None:
            return
        self._replaces_a_sweep = self.arguments.overwrite
        if not self.arguments.overwrite:
            self.table = parallel.on_root(self.comm, lambda: self._earlier_table(folder))
        self.order = sweep_folder.row_order(list(self.table), self.values)
        if self.arguments.resume:
            for value in self.order:
                self._check_earlier_run(value, folder / run_name(self.name, value))

    def _earlier_table(self, folder: Path) -> Table:
        if not (folder / TABLE).exists():
            return {}
        if not self.arguments.resume:
            raise InputError(
                f"{folder} already holds a sweep; choose another, --resume or --overwrite"
            )
        name, table = sweep_folder.read_table(folder)
        if name != self.name:
            raise InputError(f"cannot resume: {folder / TABLE} is not a sweep of {self.name}")
        return table

    def _check_earlier_run(self, value: float, run: Path) -> None:
        """The rows of one table must differ in nothing but the swept value."""
        try:
            stored = parallel.on_root(self.comm, lambda: read_header(run / CHECKPOINT)["identity"])
        except InputError:  # not begun, or damaged, which concerns that value alone
            return
        problem = self._problem(value)
        parallel.on_root(self.comm, lambda: check_same_problem(run, problem, stored))

    def run(self) -> int:
        statuses = set()
        if not self.arguments.json:
            print(csv_text(self.columns, []), end="", flush=True)
        with ending_at_once(self._last_words):
            for value in self.values:
                logger.info(run_name(self.name, value))
                clock = Clock(self.arguments.started)
                with ending_in_order(clock.interrupt):
                    record, status = self._attempt(value, clock)
                    self._enter(value, record)
                statuses.add(status)
                late = record["stop_reason"] == "time" or clock.stop_reason(self.comm)
                if late and value != self.values[-1]:
                    statuses.add(STOPPED_SHORT)
                    break
        self._print_records()
        return next((s for s in (FAILED, BAD_INPUT, STOPPED_SHORT) if s in statuses), SUCCESS)

    def _print_records(self) -> None:
        if self.arguments.json:
            print(json.dumps(self.records, indent=2), flush=True)

    def _attempt(self, value: float, clock: Clock) -> tuple[dict[str, Any], int]:
        """The value's record and exit status."""
        if self.branch and (record := self.branch.beyond_its_end(value)):
            return record, STOPPED_SHORT
        try:
            with all_or_none(self.comm):  # we may go on only after an error that all ranks have
                self.last = self._solve(value, clock)
        except GPEError as error:
            logger.warning("%s failed: %s", run_name(self.name, value), error)
            record = {"converged": False, "stop_reason": "error", "error": str(error)}
            return record, status_of(error)
        record = dict(self.last.record)
        if self.branch:
            record["note"] = self.branch.enter(value, self.last)
        if self.last.stop_reason == END_OF_BRANCH:  # its numbers are those of no state
            record = {name: record[name] for name in ("converged", "stop_reason", "note")}
        return record, SUCCESS if self.last.converged else STOPPED_SHORT

    def _solve(self, value: float, clock: Clock) -> State:
        with ending_at_once(self._last_words):  # reading a grid can take long
            problem, options = self._problem(value), self.options
        functional = problem.functional(resolve_settings(problem, options)[1])
        last = None if self.last is None or self.last.stop_reason == "collapse" else self.last
        if last and not (self.branch or functional.is_convex or "starts" in options):
            # The last state alone would never gain a vortex, so the seeded starts compete with it.
            options = options | {"starts": default_count(functional) + 1}
        out = self.folder and self.folder / run_name(self.name, value)
        run = StateRun(
            problem, options, clock, out, self.arguments.resume, self.arguments.overwrite
        )
        with console.output_to_stderr(), own_process(clock):
            return run.solve(self.branch.initial(value, run.task) if self.branch else last)

    def _enter(self, value: float, record: dict[str, Any]) -> None:
        self.records.append(record | {"sweep": {self.name: value}})
        row = record | record.get("laboratory", {})
        for number, component in enumerate(record.get("components", []), start=1):
            row |= {f"{name}{number}": component[name] for name in _COMPONENT_COLUMNS}
        row[self.name] = value
        if "vortices" in record:
            row["vortex_count"] = len(record["vortices"])
        # A failure erases no result.
        if "energy" in row or not self.table.get(value, {}).get("energy"):
            self.table[value] = row
        if folder := self.folder:
            parallel.on_root(self.comm, lambda: self._save(folder, value))
        if not self.arguments.json:
            print(csv_text(self.columns, [row], header=False), end="", flush=True)

    def _save(self, folder: Path, value: float) -> None:
        """A sweep that is overwritten stays whole until we have a result to put in its place."""
        if self._replaces_a_sweep and self.last is not None:
            sweep_folder.discard_earlier_sweep(folder, self.name, run_name(self.name, value))
            self._replaces_a_sweep = False
        if not (self._replaces_a_sweep and (folder / TABLE).exists()):
            rows = [self.table[known] for known in self.order if known in self.table]
            write_text(folder / TABLE, csv_text(self.columns, rows))


def _swept(text: str) -> tuple[str, list[float]]:
    name, listed = split_assignment(text)
    if ":" in listed:
        raise InputError(f"list the values one by one, as in {name}=0,5,10")
    values = [parse_number(word) for word in listed.split(",")]
    if len(set(values)) < len(values):
        raise InputError(f"a value of {name} is listed twice")
    return name, values
