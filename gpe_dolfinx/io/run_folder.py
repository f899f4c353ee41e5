"""The folder of a saved run."""

import csv
import io
import json
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..fem.space import Space
from ..model.problem import differences
from ..runtime import parallel
from ..runtime.errors import InputError
from .atomic import reporting, write_text
from .checkpoint import write_checkpoint
from .fields import write_fields

CHECKPOINT = "checkpoint.gpe"
RESULT = "result.json"
HISTORY = "history.csv"
FIELDS = "fields.pvtu"
SWEEP_TABLE = "sweep.csv"

_PICTURES = ("density.png", "mesh.png", "convergence.png", "phase.png")
_HISTORY_COLUMNS = ("level", "dofs", "cells", "steps", "energy", "error_estimate", "seconds")


def check_resume(folder: object | None, resume: bool, overwrite: bool) -> None:
    if resume and folder is None:
        raise InputError("resume needs an output folder (--out)")
    if resume and overwrite:
        raise InputError("resume excludes overwrite")


def check_same_problem(folder: Path | None, ours: dict[str, Any], stored: dict[str, Any]) -> None:
    """Refuse to resume unless these identities agree."""
    if different := differences(ours, stored):
        raise InputError(
            f"cannot resume: {folder} holds a different problem, with another "
            + " and ".join(different)
        )


def make_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to the output folder {folder}: {error.strerror}") from None


def prepare(comm: MPI.Comm, folder: Path, overwrite: bool, resume: bool = False) -> bool:
    """Make sure that a run can be saved here. Returns whether there is a checkpoint. Collective."""

    def inspect() -> bool:
        make_writable(folder)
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
    folder: Path, space: Space, u: np.ndarray, record: dict[str, Any], identity: dict[str, Any]
) -> None:
    """The checkpoint and the history. Collective."""
    write_checkpoint(folder / CHECKPOINT, space, u, record, identity)
    rows = [{"level": number, **entry} for number, entry in enumerate(record["levels"])]
    parallel.on_root(
        space.comm, lambda: write_text(folder / HISTORY, csv_text(_HISTORY_COLUMNS, rows))
    )


def discard_results(comm: MPI.Comm, folder: Path) -> None:
    """Remove what would pass for the results of the run that is taking the folder over."""

    def remove() -> None:
        for path in (folder / name for name in (RESULT, FIELDS, *_PICTURES)):
            with reporting(path):
                path.unlink(missing_ok=True)

    parallel.on_root(comm, remove)


def write_run(
    folder: Path, space: Space, u: np.ndarray, record: dict[str, Any], identity: dict[str, Any]
) -> None:
    """Everything, what matters most coming first. Collective."""
    write_progress(folder, space, u, record, identity)
    parallel.on_root(
        space.comm, lambda: write_text(folder / RESULT, json.dumps(record, indent=2) + "\n")
    )
    write_fields(folder / FIELDS, space, u)
