"""The folder of a saved run."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..fem.space import Space
from ..model.changed_defaults import changed_defaults
from ..model.identity import differences, identity
from ..model.problem import Problem
from ..runtime import parallel
from ..runtime.errors import InputError
from .atomic import draft_of, reporting, write_text
from .checkpoint import write_checkpoint
from .fields import pieces_of, write_fields
from .locks import locked
from .record import Record
from .snapshot import Snapshot

CHECKPOINT = "checkpoint.gpe"
RESULT = "result.json"
HISTORY = "history.csv"
FIELDS = "fields.pvtu"
MODES = "modes.gpe"
MODES_RESULT = "modes.json"

MODE_PICTURES = ("spectrum.png", "modes.png")
_PICTURES = ("density.png", "mesh.png", "convergence.png", "phase.png", *MODE_PICTURES)
_RESULTS = (RESULT, FIELDS, MODES, MODES_RESULT, *_PICTURES)
_HISTORY_COLUMNS = ("level", "dofs", "cells", "steps", "energy", "error_estimate", "seconds")


def check_resume(folder: object | None, resume: bool, overwrite: bool) -> None:
    if resume and folder is None:
        raise InputError("resume needs an output folder (--out)")
    if resume and overwrite:
        raise InputError("resume excludes overwrite")


def check_same_problem(folder: Path | None, problem: Problem, stored: dict[str, Any]) -> None:
    """Refuse to resume unless the problem has this identity."""
    if different := differences(identity(problem), stored):
        raise InputError(
            f"cannot resume: {folder} holds a different problem, with another "
            + " and ".join(different)
            + changed_defaults(problem, stored)
        )


def prepare(comm: MPI.Comm, folder: Path, overwrite: bool, resume: bool = False) -> bool:
    """Make sure that a run may be saved in this claimed folder. Returns whether it has a
    checkpoint. Collective."""

    def inspect() -> bool:
        present = [
            name for name in (CHECKPOINT, RESULT, HISTORY, FIELDS) if (folder / name).exists()
        ]
        if present and not (overwrite or (resume and CHECKPOINT in present)):
            if resume:
                raise InputError(f"cannot resume: {folder} holds {present[0]} but no {CHECKPOINT}")
            raise InputError(
                f"{folder} already holds a run; choose another folder, continue that run with "
                "--resume, or replace it with --overwrite (in Python: overwrite=True)"
            )
        return CHECKPOINT in present

    return parallel.on_root(comm, inspect)


def csv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any]], header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    if header:
        writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def write_progress(
    folder: Path, snapshot: Snapshot, record: Record, identity: dict[str, Any]
) -> None:
    """The checkpoint and the history. Collective."""
    write_checkpoint(folder / CHECKPOINT, snapshot, record, identity)
    rows = [{"level": number, **entry} for number, entry in enumerate(record["levels"])]
    parallel.on_root(
        snapshot.comm, lambda: write_text(folder / HISTORY, csv_text(_HISTORY_COLUMNS, rows))
    )


def discard_results(comm: MPI.Comm, folder: Path) -> None:
    """Remove what would pass for the results of the run that is taking the folder over."""
    parallel.on_root(comm, lambda: remove(folder / name for name in _RESULTS))


def discard_run(folder: Path) -> None:
    """Remove a run's files, and then its folder unless the user keeps more there."""
    with locked(folder):
        names = (*_RESULTS, HISTORY, CHECKPOINT)
        paths = [*(folder / name for name in names), *pieces_of(folder / FIELDS)]
        remove([*paths, *map(draft_of, paths)])
    with suppress(OSError):
        folder.rmdir()


def remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with reporting(path):
            path.unlink(missing_ok=True)


def write_run(
    folder: Path,
    snapshot: Snapshot,
    record: Record,
    identity: dict[str, Any],
    space: Space | None = None,
) -> None:
    """Everything, what matters most coming first. Collective.

    `space`, if the one that the snapshot was taken in is at hand, saves making it again.
    """
    write_progress(folder, snapshot, record, identity)
    write_json(snapshot.comm, folder / RESULT, record)
    space, u = (space, space.from_cell_values(snapshot.values)) if space else snapshot.on_mesh()
    write_fields(folder / FIELDS, space, u, snapshot.species, record)


def write_json(comm: MPI.Comm, path: Path, record: Mapping[str, Any]) -> None:
    parallel.on_root(comm, lambda: write_text(path, json.dumps(record, indent=2) + "\n"))
