"""VTK's unstructured grids. meshio skips some of their cells and pieces, and fails on others."""

import base64
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..runtime.errors import InputError
from .parts import Block, Part, pieces_of_chains, polygons, unsupported
from .text import decode, plain

_TYPES = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 69),
    "quad": (9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27, 74),
}
_SHAPE_OF = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_CONVERTED: dict[int, Callable[[np.ndarray], Block]] = {
    4: lambda polylines: ("line", pieces_of_chains(polylines, 2)),
    6: lambda strips: ("triangle", pieces_of_chains(strips, 3)),
    7: polygons,
    8: lambda pixels: ("quad", pixels[:, [0, 1, 3, 2]]),
    11: lambda voxels: ("hexahedron", voxels[:, [0, 1, 3, 2, 4, 5, 7, 6]]),
}
_DECOMPRESSORS: dict[str | None, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
_LEGACY_TYPES = {"float": "f4", "double": "f8", "int": "i4", "long": "i8", "vtkidtype": "i4"}


def _blocks(nodes: np.ndarray, ends: np.ndarray, types: np.ndarray) -> Iterator[Block]:
    """`ends` says where in `nodes` each cell ends."""
    ends = ends.astype(np.int64)
    sizes = np.diff(ends, prepend=0)
    if len(ends) != len(types) or sizes.sum() != len(nodes):
        raise InputError("its lists of cells differ in length; is it truncated?")
    for kind, size in np.unique(np.column_stack([types, sizes])[types != 0], axis=0).tolist():
        rows = nodes[ends[(types == kind) & (sizes == size), None] + np.arange(-size, 0)]
        if kind not in _SHAPE_OF | _CONVERTED:
            raise unsupported(f"VTK's type {kind}" + " (polyhedra)" * (kind == 42))
        yield _CONVERTED[kind](rows) if kind in _CONVERTED else (_SHAPE_OF[kind], rows)


def listed_files(path: Path, data: bytes) -> list[Path]:
    """The parts that a .pvtu file names, or those of the first time in a .pvd file."""
    root = ElementTree.fromstring(data)
    steps = list(root.iter("DataSet"))
    names = [s.attrib["file"] for s in steps if s.get("timestep") == steps[0].get("timestep")]
    names += [piece.attrib["Source"] for piece in root.iter("Piece")]
    files = [path.parent / name for name in names]
    if not files or any(
        file.suffix not in (".pvtu", ".vtu") or file.suffix == path.suffix for file in files
    ):
        raise InputError("it does not list .vtu files")
    return files


def read_vtu(data: bytes) -> list[Part]:
    appended, is_raw = b"", False
    if start := re.search(rb"<AppendedData([^>]*)>\s*_", data):  # which need not be XML
        appended, is_raw = data[start.end() : data.rindex(b"</AppendedData")], b"raw" in start[1]
        data = data[: start.start()] + b"</VTKFile>"
    root = ElementTree.fromstring(data)
    if root.get("type") != "UnstructuredGrid":
        raise InputError("it is no unstructured grid of VTK's")
    order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"
    word = np.dtype(root.get("header_type", "UInt32").lower()).newbyteorder(order)
    offsets = [int(item.get("offset", 0)) for item in root.iter("DataArray")]

    def numbers(piece: Any, where: str) -> np.ndarray:
        if (item := piece.find(where)) is None:
            raise InputError(f"it lacks {where}")
        dtype = np.dtype(item.get("type").lower())
        text = "".join([item.text or "", *(child.tail or "" for child in item)])
        if item.get("format", "ascii") == "ascii":
            return np.array(text.split(), dtype=dtype if dtype.kind == "f" else np.int64)
        if item.get("format") == "appended":
            first = int(item.get("offset"))
            stored = appended[first : min((k for k in offsets if k > first), default=None)]
            stored = stored if is_raw else _from_base64(stored)
        else:
            stored = _from_base64(text.encode())
        return np.frombuffer(
            _unpacked(stored, word, root.get("compressor")), dtype.newbyteorder(order)
        )

    parts = []
    for piece in root.iter("Piece"):
        if int(piece.attrib["NumberOfCells"]):
            names = ("connectivity", "offsets", "types")
            cells = [numbers(piece, f"Cells/DataArray[@Name='{name}']") for name in names]
            points = numbers(piece, "Points/DataArray")
            parts.append(
                Part(points.reshape(int(piece.attrib["NumberOfPoints"]), -1), list(_blocks(*cells)))
            )
    return parts


def _from_base64(text: bytes) -> bytes:
    """A header and its data may be encoded one by one."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


def _unpacked(stored: bytes, word: np.dtype, compressor: str | None) -> bytes:
    """The header has the length; or the count of compressed blocks, two sizes and their lengths."""
    first = int(np.frombuffer(stored, word, 1)[0])
    if not compressor:
        return stored[word.itemsize : word.itemsize + first]
    if compressor not in _DECOMPRESSORS:
        raise InputError(f"it is compressed by {compressor}; save it with ZLib or none")
    lengths = np.frombuffer(stored, word, 3 + first)[3:].tolist()
    ends = itertools.accumulate(lengths, initial=(3 + first) * word.itemsize)
    return b"".join(_DECOMPRESSORS[compressor](stored[a:b]) for a, b in itertools.pairwise(ends))


def read_vtk(data: bytes) -> Part | None:
    """The legacy format; None unless the grid is unstructured."""
    if not (is_binary := bool(re.search(rb"(?im)^\s*BINARY\s+DATASET", data[:1000]))):
        data = plain(decode(data)).encode()
    if not (opening := re.search(rb"(?i)DATASET\s+UNSTRUCTURED_GRID", data[:1000])):
        return None
    data = data[opening.end() :]

    def heading(name: str) -> Any:
        found = re.search(rb"(?i)%s[ \t]+(\w+)[ \t]*(\w*)[ \t\r]*\n" % name.encode(), data)
        if found is None:
            raise InputError(f"it lacks {name}; is it truncated?")
        return found

    def numbers(found: Any, count: int, kind: bytes = b"int") -> np.ndarray:
        name, rest = kind.decode().lower(), data[found.end() :]
        dtype = np.dtype(_LEGACY_TYPES.get(name) or name.removeprefix("vtktype"))
        if is_binary:
            return np.frombuffer(rest, dtype.newbyteorder(">"), count)
        return np.array(rest.split(maxsplit=count)[:count], dtype=dtype).reshape(count)

    points, cells, types = map(heading, ("POINTS", "CELLS", "CELL_TYPES"))
    if b"OFFSETS" in data[cells.end() :][:20].upper():  # since version 5
        offsets, connectivity = heading("OFFSETS"), heading("CONNECTIVITY")
        ends = numbers(offsets, int(cells[1]), offsets[1])[1:]
        nodes = numbers(connectivity, int(cells[2]), connectivity[1])
    else:  # each cell begins with its length
        stream, heads = numbers(cells, int(cells[2])), [0]
        for _ in range(int(cells[1])):
            heads.append(heads[-1] + 1 + int(stream[heads[-1]]))
        ends, nodes = np.cumsum(np.diff(heads) - 1), np.delete(stream, heads[:-1])
    blocks = list(_blocks(nodes, ends, numbers(types, int(types[1]))))
    return Part(numbers(points, 3 * int(points[1]), points[2]).reshape(-1, 3), blocks)
