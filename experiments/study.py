"""What the experiments share: their options, their tables, and not computing anything twice."""

import argparse
import csv
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import gpe_dolfinx as gpe

Row = dict[str, Any]
IS_ROOT = MPI.COMM_WORLD.rank == 0


@dataclass
class Study:
    folder: Path
    quick: bool

    @classmethod
    def from_command_line(cls, description: str | None) -> "Study":
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="small sizes, to try things out")
        parser.add_argument("--out", type=Path, default=Path("results/experiments"))
        arguments = parser.parse_args()
        return cls(arguments.out / ("quick" if arguments.quick else "full"), arguments.quick)

    def table(self, name: str, compute: Callable[..., Iterable[Row]], *arguments: Any) -> None:
        """Write the rows that `compute` gives to `name`.csv, unless that file exists."""
        path = self.folder / f"{name}.csv"
        if MPI.COMM_WORLD.bcast(path.exists()):
            return
        if IS_ROOT:
            print(f"computing {path}", flush=True)
        rows = list(compute(*arguments))
        if IS_ROOT:
            write_rows(path, rows)

    def read(self, name: str) -> dict[str, np.ndarray]:
        """A table's columns."""
        with open(self.folder / f"{name}.csv", newline="") as file:
            header, *rows = csv.reader(file)
        return {key: _typed(column) for key, *column in zip(header, *rows, strict=True)}


def write_rows(path: Path, rows: list[Row]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(draft := path.with_suffix(".draft"), "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    draft.replace(path)  # so that an interrupted table is not taken for a finished one


def _typed(column: list[str]) -> np.ndarray:
    try:
        return np.array(column, dtype=float)
    except ValueError:
        return np.array(column)


def level_rows(state: gpe.State, energy: float) -> list[Row]:
    """A row for each level, with its error against the true `energy`."""
    names = ("dofs", "steps", "energy", "error_estimate", "seconds")
    return [
        {name: level[name] for name in names} | {"error": level["energy"] - energy}
        for level in state.levels
    ]


def fitted_slope(dofs: Iterable[float], errors: Iterable[float], span: float = 10) -> float:
    """Of the logarithms, over the last factor of `span` in the unknowns."""
    dofs, errors = np.array(dofs), np.array(errors)
    first = max(np.searchsorted(dofs, dofs[-1] / span, side="right") - 1, 0)
    return float(np.polyfit(np.log(dofs[first:]), np.log(errors[first:]), 1)[0])
