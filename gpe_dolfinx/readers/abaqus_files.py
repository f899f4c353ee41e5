"""Abaqus input files. meshio knows neither parts nor instances, and keeps one block of nodes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError
from .binary import MAX_BYTES
from .parts import Block, Part, merged, unsupported
from .text import decode, plain, read_bytes

# An element's name begins with its family, which its number of nodes follows.
_FAMILIES = {
    r"(?:D?C|AC|EMC|FC|COH)3D|SC": {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron"}
    | {10: "tetra", 15: "wedge", 20: "hexahedron", 27: "hexahedron"},
    r"CPS|CPEG?|[AD]?CAX|(?:DC|AC|EMC)2D|(?:SF)?M3D|R3D|STRI|D?S": {3: "triangle", 4: "quad"}
    | {6: "triangle", 65: "triangle", 8: "quad", 9: "quad"},
}
_LINES = r"[TR]2D|T3D|B[23]|[AD]C1D"
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")
_MOST_NESTED = 5  # files within files, as in Abaqus


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


def read_abaqus(path: Path, data: bytes) -> Part:
    """Each instance in its place; or without instances, the parts as they are defined."""
    model: list[_Card] = []
    parts: dict[str, list[_Card]] = {}
    instances, scope = [], model
    for card in _cards(_lines(path, data)):
        if card.keyword in _GENERATORS and (card.rows or card.keyword != "SYSTEM"):
            raise InputError(f"it makes or moves nodes or cells with *{card.keyword}; list them")
        if card.keyword == "PART":
            scope = parts[card.options["NAME"]] = []
        elif card.keyword == "INSTANCE":
            if (name := card.options.get("PART", "")) not in parts:
                raise InputError(f"an instance is of the part '{name}', which it does not define")
            instances.append((card, scope := list(parts[name])))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            scope = model
        else:
            scope.append(card)
    placed = [_placed(_part(cards), card.rows) for card, cards in instances]
    # Nodes without cells are reference points.
    return merged([p for p in [_part(model), *(placed or map(_part, parts.values()))] if p.blocks])


def _lines(path: Path, data: bytes, depth: int = 0) -> Iterator[str]:
    """Without comments, and with the files that it names in their places."""
    if depth > _MOST_NESTED:
        raise InputError("its files include one another too deeply")
    text = re.sub(r"(?m)^( *\*[^*\n].*,) *\n(?= *[A-Za-z])", r"\1", plain(decode(data)))
    for line in map(str.strip, text.split("\n")):
        if not line or line.startswith("**"):
            continue
        if not line.upper().startswith("*INCLUDE"):
            yield line
        if named := re.match(r"(?i)\*(?:INCLUDE|NODE|ELEMENT) *,.*\bINPUT *=([^,]+)", line):
            file = path.parent / named[1].strip(' "').replace("\\", "/")
            try:
                included = read_bytes(file, MAX_BYTES)
            except InputError as error:
                raise InputError(f"it includes {file}: {error}") from None
            yield from _lines(file, included, depth + 1)


def _cards(lines: Iterator[str]) -> list[_Card]:
    cards = [_Card("", {}, [])]
    for line in lines:
        if line.startswith("*"):
            keyword, *options = re.sub(r'[\s"]', "", line[1:].upper()).split(",")
            cards.append(_Card(keyword, dict(option.partition("=")[::2] for option in options), []))
        else:
            cards[-1].rows.append(line.rstrip(", ").split(","))
    return cards


def _floats(fields: list[str], count: int) -> list[float]:
    """Those left out are zero."""
    return [
        float(text.strip().upper().replace("D", "E") or 0)
        for text in (fields + [""] * count)[:count]
    ]


def _part(cards: list[_Card]) -> Part:
    nodes: dict[int, list[float]] = {}
    blocks = []
    for card in cards:
        if card.keyword == "NODE":
            if card.options.get("SYSTEM", "R") != "R":
                raise InputError("its nodes are in cylindrical or spherical coordinates")
            nodes |= {int(row[0]): _floats(row[1:], 3) for row in card.rows}
        elif card.keyword == "ELEMENT" and card.rows:
            blocks.append(_elements(card.options.get("TYPE", ""), card.rows))
    labels = np.array(sorted(nodes))
    if not all(np.isin(rows, labels).all() for _, rows in blocks):
        raise InputError("a cell refers to a node that does not exist")
    points = np.reshape([nodes[label] for label in labels], (-1, 3))
    return Part(points, [(shape, np.searchsorted(labels, rows)) for shape, rows in blocks])


def _elements(kind: str, rows: list[list[str]]) -> Block:
    if re.match(_LINES, kind):  # a middle node stands between the ends
        return "line", np.array([[int(row[1]), int(row[-1])] for row in rows])
    for family, shapes in _FAMILIES.items():
        if (name := re.match(rf"(?:{family})(\d+)", kind)) and int(name[1]) in shapes:
            count = 6 if kind == "STRI65" else int(name[1])
            numbers = np.array([int(field) for row in rows for field in row])
            if len(numbers) % (1 + count):
                raise InputError(f"some of its {kind} elements do not have {count} nodes")
            return shapes[int(name[1])], numbers.reshape(-1, 1 + count)[:, 1:]
    raise unsupported(f"the type {kind}")


def _placed(part: Part, rows: list[list[str]]) -> Part:
    """An instance is shifted, and then turned by some degrees about the line through two points."""
    from scipy.spatial.transform import Rotation

    points = part.points
    for row in rows:
        if len(row) <= 3:
            points = points + _floats(row, 3)
        elif (numbers := np.array(_floats(row, 7)))[6]:
            start, axis = numbers[:3], numbers[3:6] - numbers[:3]
            turn = Rotation.from_rotvec(np.radians(numbers[6]) * axis / np.linalg.norm(axis))
            points = start + turn.apply(points - start)
    return Part(points, part.blocks)
