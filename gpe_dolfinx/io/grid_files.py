"""Potentials sampled on a grid, from .npz and CSV files."""

import csv
import logging
import math
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ..expressions.parser import AXES
from ..model.grid import Grid
from ..runtime.errors import InputError, brief
from .text import decode, plain, read_bytes

logger = logging.getLogger(__name__)

MAX_BYTES = 500_000_000
_VALUE_NAMES = ("v", "potential", "value", "values")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_Row = tuple[int, list[str]]  # a line's number and its fields


def read_grid(path: Path, source: str) -> Grid:
    try:
        axes, values = _read_npz(path) if path.suffix.lower() == ".npz" else _read_csv(path)
        return Grid(axes, values, source)
    except InputError as error:
        raise InputError(f"the grid file {path}: {error}") from None


def _columns(names: list[str]) -> list[int] | None:
    """Where the coordinates and then the potential stand among `names`, if they all do."""
    names = [re.split(r"\s*[(\[/]|_(?=[uµmn]?m$)", name.strip("# ").lower())[0] for name in names]
    dim = sum(axis in names for axis in AXES)
    others = [name for name in names if name and name not in AXES]
    values = [name for name in others if name in _VALUE_NAMES] or others
    wanted = [*AXES[:dim], *values]
    if not dim or len(values) != 1 or any(names.count(name) != 1 for name in wanted):
        return None
    return [names.index(name) for name in wanted]


def _read_npz(path: Path) -> tuple[list[np.ndarray], np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"its arrays are larger than the limit of {MAX_BYTES:,} bytes")
        with np.load(path, allow_pickle=False) as arrays:
            names, columns = arrays.files, _columns(arrays.files)
            chosen = [np.asarray(arrays[names[k]]) for k in columns or []]
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read it: {error}") from None
    if not chosen:
        raise InputError(f"it needs arrays named x (y, z) and V, but has {', '.join(names)}")
    if any(array.dtype.kind not in "iuf" for array in chosen):
        raise InputError("its arrays must hold real numbers, not complex ones or text")
    *axes, values = (array.astype(float) for array in chosen)
    if all(axis.shape == values.shape for axis in axes):  # coordinates for every sample
        return _arranged(np.column_stack([array.ravel() for array in (*axes, values)]))
    shape = tuple(axis.size for axis in axes)
    if values.shape != shape or any(axis.ndim != 1 for axis in axes):
        hint = "; transpose it, so that V[i, j] is at (x[i], y[j])" * (values.shape == shape[::-1])
        raise InputError(f"V has the shape {values.shape}, but the axes give {shape}{hint}")
    return axes, values


def _read_csv(path: Path) -> tuple[list[np.ndarray], np.ndarray]:
    lines = plain(decode(read_bytes(path, MAX_BYTES))).split("\n")
    delimiter = _delimiter(lines)
    rows = _split(lines, delimiter)
    header = next((k for k, (_, fields) in enumerate(rows[:200]) if _columns(fields)), None)
    if header is not None:
        names = rows[header][1]
        rows = [row for row in rows[header + 1 :] if row[1] != names and row[1][0][:1] != "#"]
        columns = _columns(names) or []
        if any(re.search(r"[(\[/_]", names[k]) for k in columns):
            logger.warning(
                "%s: units in the header are not converted; numbers count as given", path.name
            )
    else:
        rows = [row for row in rows if row[1][0][:1] != "#"]
        names = rows[0][1] if rows else []
        if not (2 <= len(names) <= 4 and all(map(_NUMBER.fullmatch, names))):
            raise InputError(
                "it needs a header that names the coordinate columns x (y, z) and the potential's "
                f"column V, but begins with {brief(delimiter.join(names))}"
            )
        columns = list(range(len(names)))
    if not rows:
        raise InputError("it has no rows of numbers")
    for line, fields in rows:
        if not max(columns) < len(fields) <= len(names):
            hint = "; with decimal commas, separate columns by ';'" * (len(fields) > len(names))
            raise InputError(f"line {line} has {len(fields)} field(s), not {len(names)}{hint}")
    return _arranged(
        _numbers([(line, [fields[k] for k in columns]) for line, fields in rows], delimiter)
    )


def _delimiter(lines: list[str]) -> str:
    """Judged by the last rows, since a title may hold anything."""
    rows = [line.strip() for line in lines if re.search(r"\d", line) and "#" not in line][
        -20:
    ] or lines
    for delimiter in ";\t|":
        if sum(delimiter in row for row in rows) > len(rows) / 2:
            return delimiter
    spaced = sum(bool(re.search(r"\d +[-+.\d]", row)) for row in rows) > len(rows) / 2
    return " " if spaced or not any("," in row for row in rows) else ","


def _split(lines: list[str], delimiter: str) -> list[_Row]:
    rows = []
    for number, line in enumerate(lines, start=1):
        if delimiter == " ":
            line = re.sub(r"^#\s+", "#", line.strip())
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
        fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            rows.append((number, fields))
    return rows


def _numbers(rows: list[_Row], delimiter: str) -> np.ndarray:
    marked: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
    for line, fields in rows:
        for field in fields:
            if not _NUMBER.fullmatch(field) or field.count(".") + field.count(",") > 1:
                raise InputError(
                    f"line {line}: {brief(field)} is not a plain finite number; leave out units "
                    "and thousands separators"
                )
            if mark := ("." in field and ".") or ("," in field and ","):
                marked[mark].append((line, field))
    if marked["."] and marked[","]:
        (a, first), (b, second) = marked["."][0], marked[","][0]
        raise InputError(f"line {a} has '{first}' and line {b} '{second}'; use one decimal mark")
    suspects = marked[","] or (marked["."] if delimiter == ";" else [])
    if suspects and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text) for _, text in suspects):
        line, text = suspects[0]
        raise InputError(
            f"line {line}: '{text}' may have a decimal mark or a thousands separator; save the "
            "file with commas between columns and decimal points"
        )
    return np.array([[float(field.replace(",", ".")) for field in fields] for _, fields in rows])


def _arranged(table: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Axes and values from rows of coordinates and a value, in any order."""
    if not table.size or not np.isfinite(table).all():
        raise InputError("it is empty, or some of its numbers are NaN or infinite")
    axes, indices = [], []
    for x in table[:, :-1].T:
        distinct = np.unique(x)  # 0.3 and 0.30000000000000004 are one grid line
        axes.append(distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(x)])
        indices.append(np.searchsorted(axes[-1], x, side="right") - 1)
    shape = tuple(map(len, axes))
    if math.prod(shape) > 2 * len(table):
        raise InputError(f"its {len(table)} points do not form a rectangular grid")
    values = np.full(shape, np.nan)
    values[tuple(indices)] = table[:, -1]
    if (clashes := values[tuple(indices)] != table[:, -1]).any():
        raise InputError(f"the point {table[clashes][0, :-1].tolist()} has two different values")
    if len(gaps := np.argwhere(np.isnan(values))):
        point = [float(axis[k]) for axis, k in zip(axes, gaps[0], strict=True)]
        raise InputError(
            f"{len(gaps)} point(s) of the rectangular grid are missing, such as {point}"
        )
    return axes, values
