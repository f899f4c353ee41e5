"""Meshes in XDMF. meshio refuses those with tags or a time series."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..runtime.errors import InputError
from .binary import open_hdf5, read_dataset
from .parts import SHAPES, Block, Part, pieces_of_chains, polygons, unsupported

# By how a topology's name begins. It ends with the number of nodes, if there are more than corners.
_NAMES = {"polyv": "vertex", "polyl": "line", "edge": "line", "tri": "triangle", "quad": "quad"}
_NAMES |= {"tet": "tetra", "pyr": "pyramid", "wedge": "wedge", "hex": "hexahedron"}
_MIXED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri", 5: "quad", 6: "tet", 7: "pyr"}
_MIXED |= {8: "wedge", 9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8"}
_MIXED |= {38: "tet_10", 39: "pyr_13", 40: "wedge_15", 41: "wedge_18", 48: "hex_20", 50: "hex_27"}
_MIXED |= {48 + side - 1: f"hex_{side**3}" for side in range(4, 10)}


def read_xdmf(path: Path, data: bytes, skipped: list[str]) -> list[Part]:
    """The parts of the first mesh. Time series and tags are further grids that refer to it."""
    root = ElementTree.fromstring(data)
    meshes = [grids for grid in root.iterfind("Domain/Grid") if (grids := _pieces(grid))]
    if not meshes:
        raise InputError("it has no grid with both a geometry and a topology")
    if others := [grids for grids in meshes[1:] if grids[0].find("Attribute") is None]:
        skipped.append(f"it has {len(others)} more mesh(es), and only the first counts")
    parts = []
    for grid in meshes[0]:
        geometry, topology = grid.findall("Geometry")[0], grid.findall("Topology")[0]
        layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
        if layout.upper() not in ("X", "XY", "XYZ"):
            raise InputError(f"its geometry is of the type {layout}; save an unstructured grid")
        points, cells = (
            _numbers(path, root, node.findall("DataItem")[0]) for node in (geometry, topology)
        )
        kind = (topology.get("TopologyType") or topology.get("Type", "")).lower()
        cells, base = cells.astype(int), int(topology.get("BaseOffset", 0))
        if kind == "mixed":
            blocks = list(_mixed(cells.ravel().tolist()))
        else:
            size = int(topology.get("NodesPerElement", 0)) if kind.startswith("poly") else 0
            blocks = [_block(kind, cells.reshape(-1, size or _size(kind)))]
        parts.append(
            Part(points.reshape(-1, len(layout)), [(s, rows - base) for s, rows in blocks])
        )
    return parts


def _pieces(grid: Element) -> list[Element]:
    """The grids that together make this one, at its first time."""
    if all(grid.find(f"{tag}/DataItem") is not None for tag in ("Geometry", "Topology")):
        return [grid]
    children = [pieces for child in grid.findall("Grid") if (pieces := _pieces(child))]
    count = 1 if grid.get("CollectionType") == "Temporal" else None
    return [piece for pieces in children[:count] for piece in pieces]


def _numbers(path: Path, root: Element, item: Element) -> np.ndarray:
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if reference := item.get("Reference"):
        target = (text if reference == "XML" else reference).removeprefix("/Xdmf")
        return _numbers(path, root, root.findall(f".{target}")[0])
    if item.get("ItemType", "Uniform") != "Uniform":
        raise InputError(f"it has data of the type {item.get('ItemType')}; save plain arrays")
    if storage == "XML":
        return np.array(text.split(), dtype=float)
    if storage == "HDF":
        name, _, dataset = text.rpartition(":")
        with open_hdf5(path.resolve().parent / name) as file:
            return read_dataset(file[dataset])
    kind = (item.get("DataType") or item.get("NumberType", "Float"))[0].lower()
    dtype = (">" if item.get("Endian") == "Big" else "<") + kind + item.get("Precision", "4")
    count = np.prod([int(n) for n in item.attrib["Dimensions"].split()])
    file = path.parent / text if (path.parent / text).exists() else text
    return np.fromfile(file, dtype, count, offset=int(item.get("Seek", 0))).reshape(count)


def _shape(kind: str) -> str:
    for start, shape in _NAMES.items():
        if kind.startswith(start) and "spectral" not in kind:
            return shape
    raise unsupported(f"the type {kind}")


def _size(kind: str) -> int:
    return int(kind.partition("_")[2] or SHAPES[_shape(kind)].corners)


def _block(kind: str, rows: np.ndarray) -> Block:
    if kind == "polygon":
        return polygons(rows)
    return _shape(kind), pieces_of_chains(rows, 2) if kind == "polyline" else rows


def _mixed(stream: list[int]) -> Iterator[Block]:
    rows: dict[tuple[str, int], list[list[int]]] = {}
    start = 0
    while start < len(stream):
        if (kind := _MIXED.get(stream[start])) is None:
            raise unsupported(f"XDMF's type {stream[start]}")
        if kind.startswith("poly"):  # these state their length
            start += 1
        size = max(stream[start], 0) if kind.startswith("poly") else _size(kind)
        rows.setdefault((kind, size), []).append(stream[start + 1 : start + 1 + size])
        start += 1 + size
    return (_block(kind, np.array(block)) for (kind, _), block in rows.items())
