"""The problem of a saved run, with its mesh and grid files wherever they are now."""

import itertools
import os
from collections.abc import Iterator, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..model.identity import differences, identity
from ..model.problem import Problem
from ..runtime import parallel
from ..runtime.errors import InputError
from .problem_file import ProblemFile


def input_files(problem: Problem) -> dict[str, str]:
    """For a record: where each file lies, by the name that the problem has for it."""
    potentials = [problem.potential, *(species.potential for species in problem.species)]
    inputs: list[Any] = [problem.domain, *(grid for p in potentials for grid in p.grids)]
    return {x.source: os.path.realpath(x.path) for x in inputs if getattr(x, "path", None)}


def saved_problem(
    record: Mapping[str, Any], stored: dict[str, Any], folder: Path | None, comm: MPI.Comm
) -> Problem:
    """Of files with the right names, those count that give the `stored` identity. If none do, the
    result has another. `folder` is the run's. Collective."""
    described = deepcopy(record["problem"])
    if not record.keys() & {"interpolation", "components"}:  # before these, grids were splines
        for table in (table for table, key in _file_entries(described) if key == "file"):
            table.setdefault("interpolation", "cubic")
    entries = [(table, key, table[key]) for table, key in _file_entries(described)]
    names, recorded = list(dict.fromkeys(name for *_, name in entries)), record.get("files", {})
    places = parallel.on_root(comm, lambda: [_places(n, recorded.get(n), folder) for n in names])
    first: Problem | InputError | None = None
    for paths in itertools.product(*places):
        for table, key, name in entries:
            table[key] = paths[names.index(name)]
        try:
            problem = ProblemFile(deepcopy(described), comm).problem({})
        except InputError as error:
            first = first or error
            continue
        if not differences(identity(problem), stored):
            return problem
        first = first or problem
    if isinstance(first, InputError):
        raise first
    assert first is not None
    return first


def _file_entries(described: Any) -> Iterator[tuple[dict[str, Any], str]]:
    """The tables that name a file, each with its key for that."""
    if isinstance(described, dict):
        yield from ((described, k) for k in ("file", "mesh") if isinstance(described.get(k), str))
        described = list(described.values())
    if isinstance(described, list):
        for item in described:
            yield from _file_entries(item)


def _places(name: str, recorded: str | None, folder: Path | None) -> list[str]:
    """The files that may be the one of this name, the likeliest first."""
    written = Path(os.path.expanduser(name.strip().replace("\\", "/")))
    above = [] if folder is None else [folder.resolve(), *folder.resolve().parents]
    homes, parts = [*above, Path.cwd()], Path(recorded or written).parts
    # If the run and its files were moved together, some end of the old path leads from above it.
    paths = [
        Path(*parts),
        *(home.joinpath(*parts[k:]) for home in homes for k in range(len(parts))),
    ]
    paths += [home / written for home in homes]
    if recorded is None:  # the problem file may have been in a folder beside the run's
        paths += [beside / written for home in above[1:3] for beside in sorted(home.glob("*"))]
    if not (found := [os.path.realpath(path) for path in paths if os.path.isfile(path)]):
        where = f"at {recorded}" if recorded else "in the working directory"
        raise InputError(f"its file {name} is neither {where} nor near the run's folder")
    return list(dict.fromkeys(found))
