"""Meshes in XDMF and in VTK's XML formats, with the variants that meshio alone would refuse."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..runtime.errors import InputError
from .msh_files import through_file


def read_vtu(data: bytes) -> Any:
    import meshio

    # DOLFINx states a version that meshio does not know, but uses nothing new.
    data = re.sub(rb"""(<VTKFile[^>]*\sversion=["'])[\d.]+""", rb"\g<1>1.0", data, count=1)
    mesh = through_file(meshio.vtu.read, data)
    stated = sum(map(int, re.findall(rb"""NumberOfCells=["']\s*(\d+)""", data)))
    if sum(map(len, mesh.cells)) < stated:
        raise InputError(
            "it has several pieces, or cells such as voxels or strips; in ParaView, apply "
            "Tetrahedralize and save the result"
        )
    return mesh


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


def read_xdmf(path: Path, data: bytes) -> list[Any]:
    """The parts of the first mesh. Time series and tags are further grids that refer to it."""
    import meshio

    root = ElementTree.fromstring(data)
    reader = meshio.xdmf.main.XdmfReader(path)  # which finds the heavy data beside the file

    def numbers(grid: ElementTree.Element, tag: str) -> np.ndarray:
        item = grid.findall(f"{tag}/DataItem")[0]
        if item.get("Format", "XML") == "XML" and "Reference" not in item.attrib:
            flat = np.array((item.text or "").split(), dtype=float)
            return flat.reshape([int(n) for n in item.attrib["Dimensions"].split()])
        return reader._read_data_item(item, root)

    def is_mesh(grid: ElementTree.Element) -> bool:
        return all(grid.find(f"{tag}/DataItem") is not None for tag in ("Geometry", "Topology"))

    for grid in root.iter("Grid"):
        parts = grid.findall("Grid") if grid.get("CollectionType") == "Spatial" else [grid]
        if parts and all(map(is_mesh, parts)):
            break
    else:
        raise InputError("it has no grid with both a geometry and a topology")
    meshes = []
    for part in parts:
        layout, kind = (
            (node := part.findall(tag)[0]).get(f"{tag}Type") or node.get("Type", "XYZ")
            for tag in ("Geometry", "Topology")
        )
        if layout.upper() not in ("X", "XY", "XYZ"):
            raise InputError(f"its geometry is of the type {layout}; save an unstructured grid")
        points = numbers(part, "Geometry").reshape(-1, len(layout))
        meshes.append(meshio.Mesh(points, _cells(kind, numbers(part, "Topology").astype(int))))
    return meshes


def _cells(kind: str, numbers: np.ndarray) -> list[tuple[str, np.ndarray]]:
    from meshio._common import num_nodes_per_cell
    from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

    if kind.lower() != "mixed":
        names = {name.lower(): ours for name, ours in xdmf_to_meshio_type.items()}
        if (name := names.get(kind.lower(), "")) not in num_nodes_per_cell:
            raise InputError(f"its cells, of the type {kind}, are not supported")
        return [(name, numbers.reshape(-1, num_nodes_per_cell[name]))]
    rows: dict[str, list[list[int]]] = {}
    stream, start = numbers.ravel().tolist(), 0
    while start < len(stream):
        if (name := xdmf_idx_to_meshio_type.get(stream[start], "")) not in num_nodes_per_cell:
            raise InputError(f"its cells of XDMF's type {stream[start]} are not supported")
        size = count = num_nodes_per_cell[name]
        if name in ("vertex", "line"):  # these are chains, which state their length
            start += 1
            count = max(stream[start], 0)
        chain = stream[start + 1 : start + 1 + count]
        rows.setdefault(name, []).extend(chain[k : k + size] for k in range(count - size + 1))
        start += 1 + count
    return [(name, np.array(block)) for name, block in rows.items()]
