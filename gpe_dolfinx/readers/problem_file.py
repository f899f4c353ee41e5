"""Problem files, and the built-in examples, which are problem files too."""

import json
import logging
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..examples import example_path, example_paths
from ..expressions.parser import parse_number
from ..geometry.catalogue import BUILT_IN, DETAILS, built_in_domain
from ..geometry.domains import Domain
from ..model.components import Component
from ..model.grid import Grid
from ..model.potentials import WithGrids
from ..model.problem import Problem
from ..model.spin import SPIN_1_NUMBERS
from ..model.units import Units
from ..runtime import parallel
from ..runtime.errors import InputError, brief, check_names, finite_number, unknown, whole_number
from .grid_files import read_grid
from .mesh_files import read_mesh
from .options import CHOICES, OPTION_NAMES
from .text import decode, plain, read_bytes

logger = logging.getLogger(__name__)

FORMAT = 1
MAX_BYTES = 2_000_000
_OPTIONAL = ("winding", *SPIN_1_NUMBERS, "chemical_potential", "dipolar")
_NUMBERS = ("beta", "omega", "rabi", "self_gravity", *_OPTIONAL)
_VECTORS = {"quasimomentum": 0, "polarisation": 1}  # with the default along z
_ENTRIES = {"": 0, "_x": 0, "_y": 1, "_z": 2}
_PLAIN_KEYS = (
    *_NUMBERS,
    "potential",
    "interaction",
    *("odd", "spin", "spin_orbit"),
    *_VECTORS,
)  # which stand above the tables
_KEYS = ("format", *_PLAIN_KEYS, "parameters", "grids", "components", "domain", "units", "solver")
_SHAPES = (*BUILT_IN, "mesh")
_AXIS_LISTS = {"periodic", "neumann"}
_COMPONENT_KEYS = ("share", "mass", "potential")
_GRID_KEYS = ("file", "array", "extent", "scale", "interpolation", "indexing")
_UNIT_KEYS = [field.name for field in fields(Units)]


def read_problem(
    source: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, **overrides: float
) -> Problem:
    """The problem in a file, or the built-in example of this name. Collective.

    Keywords override its numbers, as `--set` does. The file's [solver] table is not applied.
    """
    return ProblemFile(source, comm).problem(overrides)


class ProblemFile:
    """Rank 0 reads the files, and every rank gets the same content or the same error."""

    def __init__(self, source: str | os.PathLike[str] | dict[str, Any], comm: MPI.Comm) -> None:
        """`source` may also be the problem as a record describes it."""
        self._comm = comm
        self._path, self._content = parallel.on_root(
            comm, lambda: _of_record(source) if isinstance(source, dict) else _read(source)
        )

    @property
    def options(self) -> dict[str, Any]:
        """The [solver] table."""
        options = dict(self._content["solver"])
        for name, value in options.items():
            if name in (*CHOICES, "method") and isinstance(value, str):
                options[name] = value.strip().lower()
            elif name not in ("petsc", "near"):
                options[name] = _numbers(value, {})
        return options

    def check_settable(self, name: str) -> None:
        if name in OPTION_NAMES and name not in self._content["parameters"]:
            raise InputError(f"{name} is a solver option: give it as --{name.replace('_', '-')}")
        content, units = self._content, _UNIT_KEYS if "units" in self._content else []
        numbered = [
            f"{key}{j + 1}" for j in range(len(content["components"])) for key in ("share", "mass")
        ]
        sizes = [kind for kind in ("disc", "ball") if kind in content["domain"]]
        entries = [vector + end for vector in _VECTORS for end in _ENTRIES]
        if isinstance(orbit := content.get("spin_orbit"), dict):
            entries += [f"spin_orbit_{key.strip().lower()}" for key in orbit]
        known = [*_NUMBERS, *entries, *content["parameters"], *units, *numbered, *sizes]
        check_names("name to set", [name], known)

    def problem(self, overrides: Mapping[str, float]) -> Problem:
        content = self._content
        for name in overrides:
            self.check_settable(name)
        parameters: dict[str, float] = {}
        for name, value in content["parameters"].items():
            value = _numbers(overrides.get(name, value), parameters)
            parameters[name] = finite_number(f"the parameter {name}", value)
        overrides = {name: overrides[name] for name in overrides.keys() - parameters.keys()}

        def given(name: str, table: Mapping[str, Any] = content, default: Any = None) -> Any:
            return _numbers(overrides.get(name, table.get(name, default)), parameters)

        def vector(name: str) -> Any:
            """Its entries can be set as name_x and so on, and the first by the name alone."""
            changes = {
                k: overrides[name + end] for end, k in _ENTRIES.items() if name + end in overrides
            }
            if not changes:
                return given(name)
            stated = np.ravel(
                _numbers(content.get(name, [0, 0, _VECTORS[name]][: domain.dim]), parameters)
            ).tolist()
            return [
                changes.get(k, entry)
                for k, entry in enumerate(stated + [0] * (1 + max(changes) - len(stated)))
            ]

        def potential(stated: Any) -> Any:
            return parallel.on_root(self._comm, lambda: self._potential(stated, parameters))

        units = None
        if "units" in content:
            stated = {name: given(name, content["units"]) for name in _UNIT_KEYS}
            for field in fields(Units):
                if field.default is MISSING and stated[field.name] is None:
                    raise InputError(f"the [units] table needs {field.name}")
            units = Units(**{name: value for name, value in stated.items() if value is not None})
        components = [
            Component(
                given(f"share{j}", default=table.get("share")),
                given(f"mass{j}", default=table.get("mass")),
                potential(table.get("potential")),
            )
            for j, table in enumerate(content["components"], start=1)
        ]
        if isinstance(orbit := content.get("spin_orbit"), dict):
            orbit = {key.strip().lower(): value for key, value in orbit.items()}
            orbit = {key: given(f"spin_orbit_{key}", default=c) for key, c in orbit.items()}
        shape = content["domain"] | {k: overrides[k] for k in content["domain"] if k in overrides}
        domain = parallel.on_root(self._comm, lambda: self._domain(shape, parameters))
        return Problem(
            domain,
            potential(content.get("potential", 0.0)),
            overrides.get("beta", content.get("beta")),
            given("omega", default=0.0),
            interaction=content.get("interaction"),
            components=components or None,
            rabi=given("rabi", default=0.0),
            spin=given("spin", default=0),
            spin_orbit=orbit,
            self_gravity=given("self_gravity", default=0.0),
            **{name: given(name) for name in _OPTIONAL},
            odd=content.get("odd", ()),
            **{name: vector(name) for name in _VECTORS},
            parameters=parameters,
            units=units,
            comm=self._comm,
        )

    def _domain(self, table: Mapping[str, Any], parameters: Mapping[str, float]) -> Domain:
        kinds = [kind for kind in _SHAPES if kind in table]
        if len(kinds) != 1:
            raise InputError(f"the [domain] table needs exactly one of {', '.join(_SHAPES)}")
        if "holes" in table and kinds != ["polygon"]:
            raise InputError("holes need a polygon; write the outline as one")
        if "join" in table and (kinds != ["mesh"] or not isinstance(table["join"], bool)):
            raise InputError("join applies to a mesh file, and is true or false")
        if kinds == ["mesh"]:
            if "cells" in table:
                raise InputError("cells does not apply to a mesh file, which is the first mesh")
            return read_mesh(self._beside(table["mesh"]), table["mesh"], table.get("join"))
        numbers = {key: _numbers(table[key], parameters) for key in table.keys() - _AXIS_LISTS}
        return built_in_domain({**table, **numbers})

    def _potential(self, potential: Any, parameters: Mapping[str, float]) -> Any:
        known = self._content["grids"]
        if isinstance(potential, dict) and "expression" in potential:  # as a record has it
            potential, known = potential["expression"], potential.get("grids", {})
        elif isinstance(potential, dict):
            return self._grid("potential", potential, parameters)
        tables = {name: table for name, table in known.items() if name in _words(potential)}
        if tables:
            grids = {name: self._grid(f"grids.{name}", tables[name], parameters) for name in tables}
            return WithGrids(potential, grids)
        return potential

    def _grid(self, name: str, table: Any, parameters: Mapping[str, float]) -> Grid:
        options = _table(name, {"file": table} if isinstance(table, str) else table, _GRID_KEYS)
        if (file := options.pop("file", None)) is None:
            raise InputError(f'{name} needs a file, as in {{ file = "measured.csv" }}')
        for key in options.keys() & {"extent", "scale"}:
            options[key] = _numbers(options[key], parameters)
        return read_grid(self._beside(file), str(file), **options)

    def _beside(self, name: Any) -> Path:
        if not isinstance(name, str):
            raise InputError(f"a file's name must be text in quotes, not {brief(name)}")
        return self._path.parent / os.path.expanduser(name.strip().replace("\\", "/"))


def _read(source: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    path = Path(source)
    if not os.path.exists(path) or (os.path.isdir(path) and str(source) in example_paths()):
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"the problem file {path} does not exist")
        path = example_path(str(source))
    try:
        content = _table("", _parse(decode(read_bytes(path, MAX_BYTES))), _KEYS)
        if (version := whole_number("format", content.get("format", FORMAT), 1)) > FORMAT:
            raise InputError(f"it has format {version}, which needs a newer gpe_dolfinx")
        content["domain"] = _table(
            "domain",
            content.get("domain", {}),
            [*_SHAPES, *DETAILS, "join"],
        )
        content["solver"] = _table("solver", content.get("solver", {}), OPTION_NAMES)
        if not isinstance(components := content.get("components", []), list):
            raise InputError("begin each component with a line [[components]], in double brackets")
        content["components"] = [_table("[components]", c, _COMPONENT_KEYS) for c in components]
        if "units" in content:
            content["units"] = _table("units", content["units"], _UNIT_KEYS)
        for name in ("parameters", "grids"):
            if not isinstance(content.setdefault(name, {}), dict):
                raise InputError(f"[{name}] must be a table")
        for name in content["grids"]:
            if name in ("beta", "omega", "potential"):
                raise _misplaced(name, "grids")
            if name not in _words([content.get("potential"), content["components"]]):
                logger.warning("%s: the potential does not use the grid %s", path, name)
        for name in content["parameters"]:
            if name.lower() in ("beta", "omega", "potential") and name not in ("Omega", "Beta"):
                raise _misplaced(name, "parameters")
        words = _words(content)
        for name in (name for name in content["parameters"] if name not in words):
            if name in _PLAIN_KEYS:
                raise _misplaced(name, "parameters")
            if name in OPTION_NAMES:
                raise InputError(f"'{name}' belongs in the [solver] table")
            logger.warning("%s: nothing uses the parameter %s", path, name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return path, content


def _of_record(described: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
    """Its files' paths must be absolute."""
    if "terms" in described or re.search(
        '"(python_function|dolfinx_mesh|grid)":', json.dumps(described)
    ):
        raise InputError("a part of it was given in Python")
    content: dict[str, Any] = {"grids": {}, "components": []} | described
    content["domain"] = {
        key: value for key, value in content["domain"].items() if value is not None
    }
    if "units" in content:  # which determine the rest
        del content["beta"]
        content.pop("beta_spin", None)
        if "dipolar_length_a0" in content["units"]:
            content.pop("dipolar", None)
        content["components"] = [{"potential": c["potential"]} for c in content["components"]]
    return Path("record"), content


def _words(content: Any) -> set[str]:
    """Those in its expressions."""

    def texts(value: Any, depth: int = 0) -> Iterator[str]:
        if isinstance(value, str):
            yield value
        elif isinstance(value, dict | list) and depth < 5:
            for item in value.values() if isinstance(value, dict) else value:
                yield from texts(item, depth + 1)

    return set(re.findall(r"\w+", re.sub("[²³]", " ", " ".join(texts(content)))))


def _parse(text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(plain(text))
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hint = "; write decimals with a point" if re.search(r"= *-?\d+,\d", line) else ""
        if "Invalid value" in str(error) and not re.search("[\"']", line):
            hint = "; put expressions and names in quotes"
        raise InputError(
            f"it is not valid TOML: {error}" + (f": {brief(line)}{hint}" if line else "")
        ) from None


def _table(name: str, table: Any, known: Any) -> dict[str, Any]:
    """The table with its keys in lower case, all of them known."""
    if not isinstance(table, dict):
        raise InputError(f"[{name}] must be a table, not {brief(table)}")
    result = {}
    for written, value in table.items():
        key = written.strip().lower().replace("-", "_")
        if key in result:
            raise InputError(f"'{key}' is given twice")
        if key not in known:
            if name and key in _KEYS:
                raise _misplaced(key, name)
            if not name and key in OPTION_NAMES:
                raise InputError(f"'{key}' belongs in the [solver] table")
            raise unknown(f"key in [{name}]" if name else "key", written, known)
        result[key] = value
    return result


def _misplaced(key: str, table: str) -> InputError:
    return InputError(f"'{key}' stands under [{table}]; move it above the first table")


def _numbers(value: Any, parameters: Mapping[str, float], depth: int = 0) -> Any:
    """Wherever a number stands, an expression such as "2*pi" may."""
    if isinstance(value, list) and depth < 3:
        return [_numbers(item, parameters, depth + 1) for item in value]
    return parse_number(value, parameters) if isinstance(value, str) else value
