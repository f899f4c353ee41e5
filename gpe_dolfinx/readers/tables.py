"""Tables of numbers in text files, as programs and spreadsheets write them."""

import csv
import logging
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..expressions.parser import AXES
from ..runtime.errors import InputError, brief

logger = logging.getLogger(__name__)

VALUE_NAMES = ("v", "potential", "value", "values")
_HEAD = 200  # lines in which the header may stand
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?")
_NO_NUMBER = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|null|none", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#[A-ZÀ-Ý¡¿][A-ZÀ-Ý/0_]+[!?]|#N/?[AVD]\b|#{3,}$|Err:\d+")
_GROUPED = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_Row = tuple[int, list[str]]  # a line's number and its fields


class Table(NamedTuple):
    numbers: np.ndarray
    named: bool  # if so, its columns are the coordinates and then the potential


def plain_name(name: str) -> str:
    """Without a comment mark, a unit or capitals."""
    return re.split(r"\s*[(\[/]|_(?=[uµmn]?m$)", name.strip("#% ").lower())[0]


def read_table(text: str, source: str, value_name: str | None = None) -> Table:
    lines = text.split("\n")
    delimiter = _delimiter(lines)
    head = _split(lines[:_HEAD], delimiter)
    start = next((line for line, fields in head if _is_data(fields)), _HEAD + 1)
    for line, names in head:
        if columns := _columns(names, value_name):
            for number, fields in takewhile(_is_units, (row for row in head if row[0] > line)):
                logger.warning(
                    "%s: line %d, %s, is taken for units, which are not converted; numbers count "
                    "as given",
                    *(source, number, brief(delimiter.join(fields))),
                )
                lines[number - 1] = ""
            if any(re.search(r"[(\[/_]", names[k]) for k in columns):
                logger.warning(
                    "%s: units in the header are not converted; numbers count as given", source
                )
            return Table(_body(lines, line, delimiter, names, columns), named=True)
    titles = [row for row in head if row[0] < start and not _is_comment(row[1])]
    first = next((fields for line, fields in head if line == start), None)
    for row in titles:
        if sum(bool(_NUMBER.fullmatch(field)) for field in row[1]) > 0.6 * len(row[1]):
            _numbers([row], delimiter)  # a damaged row rather than a title, so name its bad cell
    # Above a matrix a title does no harm, but names of columns that we do not know would.
    if first is None or any(len(first) <= 4 or len(row) >= len(first) for _, row in titles):
        opening = delimiter.join(head[0][1]) if head else ""
        raise InputError(
            "it needs a header that names the coordinate columns x (y, z) and the potential's "
            f"column V, or only numbers, but begins with {brief(opening)}"
        )
    return Table(_body(lines, start - 1, delimiter, [""] * len(first), range(len(first))), False)


def _columns(header: list[str], value_name: str | None) -> list[int] | None:
    """Where the coordinates and then the potential stand in the header, if they all do."""
    names = list(map(plain_name, header))
    axes = list(AXES[: sum(axis in names for axis in AXES)])
    others = [name for name in names if name and name not in axes]
    if value_name is not None:
        values = [plain_name(value_name)]
    else:
        values = [name for name in others if name in VALUE_NAMES] or others or axes[1:][-1:]
    wanted = [*(axis for axis in axes if axis not in values), *values]  # x, y, z: z is the height
    if len(wanted) < 2 or len(values) != 1 or any(names.count(name) != 1 for name in wanted):
        return None
    return [names.index(name) for name in wanted]


def _is_comment(fields: list[str]) -> bool:
    error = _SPREADSHEET_ERROR.match(fields[0]) and (len(fields) > 1 or fields[0].strip("#"))
    return fields[0].startswith(("#", "%")) and not error


def _is_data(fields: list[str]) -> bool:
    kinds = (_NUMBER, _NO_NUMBER, _SPREADSHEET_ERROR)
    return not _is_comment(fields) and all(
        not field or any(kind.fullmatch(field) for kind in kinds) for field in fields
    )


def _is_units(row: _Row) -> bool:
    """Whether it has only words, such as um or 1/s, and nothing that may be a damaged number."""
    return not _is_comment(row[1]) and not any(
        _is_data([field]) or re.match(r"[-+.,]*\d(?!\d*[/^])", field) for field in row[1] if field
    )


def _delimiter(lines: list[str]) -> str:
    """Judged by the last rows, since a title may hold anything."""
    last = lines[-_HEAD:]
    rows = [line.strip() for line in last if re.search(r"\d", line) and not re.search("[#%]", line)]
    rows = rows[-20:] or last
    for delimiter in ";\t|":
        if sum(delimiter in row for row in rows) > len(rows) / 2:
            return delimiter
    spaced = sum(bool(re.search(r"\d +[-+.\d]", row)) for row in rows) > len(rows) / 2
    return " " if spaced or not any("," in row for row in rows) else ","


def _split(lines: list[str], delimiter: str, skipped: int = 0) -> list[_Row]:
    rows = []
    for number, line in enumerate(lines, start=skipped + 1):
        if delimiter == " ":
            line = re.sub(r"^([#%])\s+", r"\1", line.strip().replace("\t", " "))
            line = re.sub(r"(?<=[^\W\d]) +(?=[(\[])", "", line)  # "x (um)" names one column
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


def _body(
    lines: list[str], skipped: int, delimiter: str, names: list[str], columns: Sequence[int]
) -> np.ndarray:
    lines = lines[skipped:]
    if (numbers := _tidy_body(lines, delimiter, len(names))) is not None:
        return numbers[:, columns]
    rows = _split(lines, delimiter, skipped)
    rows = [(line, fields) for line, fields in rows if fields != names and not _is_comment(fields)]
    if not rows:
        raise InputError("it has no rows of numbers")
    needed = max(columns) + 1
    for line, fields in rows:
        if (
            len(fields) < needed
            and delimiter != " "
            and lines[line - skipped - 1].count(delimiter) >= needed - 1
        ):
            raise InputError(f"line {line} has an empty cell")
        if not needed <= len(fields) <= len(names):
            hint = "; with decimal commas, separate columns by ';'" * (len(fields) > len(names))
            raise InputError(f"line {line} has {len(fields)} field(s), not {len(names)}{hint}")
    return _numbers([(line, [fields[k] for k in columns]) for line, fields in rows], delimiter)


def _tidy_body(lines: list[str], delimiter: str, width: int) -> np.ndarray | None:
    """The numbers at NumPy's speed; None if anything in them needs a closer look."""
    # Should the rows between be spelt otherwise, NumPy fails on them.
    ends = "\n".join(lines[:_HEAD] + lines[-_HEAD:])
    commas = delimiter != "," and "," in ends
    marked = re.findall(r"[^\s;|]*[.,][^\s;|]*", ends) if commas or delimiter == ";" else []
    if not re.search(r"\d", ends) or (commas and any("." in line for line in lines)):
        return None
    if (commas or delimiter == ";") and all(re.fullmatch(_GROUPED, field) for field in marked):
        return None  # 1,234 and 1.234 are in doubt
    if commas or re.search("[dD]", ends):
        spelling = str.maketrans("dD,", "ee." if commas else "ee,")
        lines = "\n".join(lines).translate(spelling).split("\n")
    if ends.strip().endswith(delimiter):
        lines = [line.rstrip().removesuffix(delimiter) for line in lines]
    try:
        separator = None if delimiter == " " else delimiter
        numbers = np.loadtxt(lines, delimiter=separator, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return numbers if numbers.shape[1] == width and np.isfinite(numbers).all() else None


def _numbers(rows: list[_Row], delimiter: str) -> np.ndarray:
    marked: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
    for line, fields in rows:
        for field in fields:
            if not _NUMBER.fullmatch(field) or field.count(".") + field.count(",") > 1:
                raise _no_number(line, field)
            if mark := ("." in field and ".") or ("," in field and ","):
                marked[mark].append((line, field))
    if marked["."] and marked[","]:
        (a, first), (b, second) = marked["."][0], marked[","][0]
        raise InputError(f"line {a} has '{first}' and line {b} '{second}'; use one decimal mark")
    suspects = marked[","] or (marked["."] if delimiter == ";" else [])
    if suspects and all(re.fullmatch(_GROUPED, text) for _, text in suspects):
        line, text = suspects[0]
        raise InputError(
            f"line {line}: '{text}' may have a decimal mark or a thousands separator; save the "
            "file with commas between columns and decimal points"
        )
    spelling = str.maketrans("dD,", "ee.")
    return np.array([[float(field.translate(spelling)) for field in fields] for _, fields in rows])


def _no_number(line: int, field: str) -> InputError:
    if not field:
        return InputError(f"line {line} has an empty cell")
    if _SPREADSHEET_ERROR.match(field):
        cause = "is a spreadsheet's error value; mend the formula in that cell"
    elif _NO_NUMBER.fullmatch(field):
        cause = "is NaN or infinite, and every sample needs a finite value"
    else:
        cause = "is not a plain finite number; leave out units and thousands separators"
    return InputError(f"line {line}: {brief(field)} {cause}")
