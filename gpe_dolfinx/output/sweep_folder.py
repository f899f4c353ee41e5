"""The folder of a saved sweep: its table, and a run for each value."""

import csv
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..runtime.errors import InputError
from .atomic import reporting
from .run_folder import discard_run

TABLE = "sweep.csv"
PICTURE = "sweep.png"

Table = dict[float, dict[str, Any]]  # the rows by their swept value


def run_name(name: str, value: float) -> str:
    return f"{name}={repr(value).removesuffix('.0')}"


def read_table(folder: Path) -> tuple[str, Table]:
    """What was swept, and the rows, whose entries are text."""
    try:
        with open(folder / TABLE, encoding="utf-8-sig", newline="") as file:
            reader = csv.DictReader(file)
            name, *_ = reader.fieldnames or ()
            return name, {float(row[name]): row for row in reader}
    except (TypeError, ValueError, OSError, csv.Error):
        raise InputError(f"{folder / TABLE} is not the table of a sweep") from None


def row_order(earlier: Sequence[float], listed: Sequence[float]) -> list[float]:
    """As listed; or, if an earlier table has other values too, sorted in its direction."""
    if set(earlier) <= set(listed):
        return list(listed)
    falling = len(earlier) > 1 and list(earlier) == sorted(earlier, reverse=True)
    return sorted({*earlier, *listed}, reverse=falling)


def discard_earlier_sweep(folder: Path, name: str, keep: str) -> None:
    """Remove the runs of the table's sweep and of any in `name`, but for the one to `keep`."""
    names = {name}
    with suppress(InputError):
        names.add(read_table(folder)[0])
    for run in _runs(folder, names):
        if run.name != keep:
            discard_run(run)
    with reporting(folder / PICTURE):
        (folder / PICTURE).unlink(missing_ok=True)


def _runs(folder: Path, names: set[str]) -> Iterable[Path]:
    for path in sorted(folder.iterdir()):
        name, _, value = path.name.partition("=")
        with suppress(ValueError):
            is_ours = name in names and path.name == run_name(name, float(value))
            if is_ours and path.is_dir() and not path.is_symlink():
                yield path
