"""Meshes from files, through meshio."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.triangulation import Triangulation
from ..runtime.errors import InputError
from .msh_files import read_msh
from .text import read_bytes
from .xml_meshes import listed_files, read_vtu, read_xdmf

MAX_BYTES = 1_000_000_000
_NATIVE = (".msh", ".msh2", ".msh4", ".pvd", ".pvtu", ".vtu", ".xdmf", ".xmf")
_CORNERS = {
    **{"line": 2, "curve": 2, "triangle": 3, "quad": 4},
    **{"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8},
}


def read_mesh(path: Path, source: str, join: bool | None = None) -> Triangulation:
    try:
        parts, model_dim = _read(path)
        points = np.concatenate([np.reshape(part.points, (len(part.points), -1)) for part in parts])
        mesh = _triangulation(
            points, parts, source, True if len(parts) > 1 and join is None else join
        )
    except InputError as error:
        raise InputError(f"the mesh file {path}: {error}") from None
    if model_dim is None:  # lines from a mesh generator are nearly always a boundary
        spread = np.ptp(points, axis=0)
        model_dim = max((spread > 1e-10 * spread.max()).sum(), 2 * (path.suffix.lower() == ".msh"))
    if model_dim > mesh.dim:
        mesh.warnings.append(
            f"{source} has only {mesh.dim}D cells, so the problem is solved in {mesh.dim}D, but it "
            f"seems to come from a {model_dim}D model. If any physical group exists, Gmsh saves "
            "only the cells that are in one: add a group for the inside, and mesh it"
        )
    if (rank := re.fullmatch(r"(.*)_p\d+(_\d+\.vtu)", path.name)) and path.with_name(
        f"{rank[1]}_p1{rank[2]}"
    ).exists():
        mesh.warnings.append(f"{source} is one rank's part of a mesh; the .pvd file has all of it")
    return mesh


def _read(path: Path) -> tuple[list[Any], int | None]:
    """meshio's meshes, and the dimension of the model that they were made from if that is known."""
    import meshio

    data, suffix, chatter = read_bytes(path, MAX_BYTES), path.suffix.lower(), io.StringIO()
    if suffix in (".geo", ".step", ".stp", ".brep", ".edp"):
        raise InputError("it describes a shape, and is no mesh; mesh it, and name the saved mesh")
    if suffix in (".unv", ".ply2"):
        raise InputError("that format is not read; save the mesh as Gmsh's .msh, XDMF or VTU")
    if suffix in (".h5", ".bp"):
        raise InputError("it holds bare arrays; save the mesh as XDMF, and name the .xdmf file")
    try:
        # meshio prints its complaints, and exits if no reader fits.
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
            if suffix in (".msh", ".msh2", ".msh4"):
                mesh, model_dim = read_msh(data)
                return [mesh], model_dim
            if suffix in (".pvd", ".pvtu"):
                return [part for file in listed_files(path, data) for part in _read(file)[0]], None
            if suffix in (".xdmf", ".xmf"):
                return read_xdmf(path, data), None
            return [read_vtu(data) if suffix == ".vtu" else meshio.read(path)], None
    except (Exception, SystemExit) as error:
        detail = chatter.getvalue() if isinstance(error, SystemExit) else str(error)
        detail = " ".join(detail.split()) or "it is not in the format that its name says"
        if suffix not in _NATIVE:
            detail += "; save the mesh as Gmsh's .msh, XDMF or VTU"
        raise InputError(f"cannot read it: {detail.removeprefix('cannot read it: ')}") from None


def _triangulation(
    points: np.ndarray, parts: list[Any], source: str, join: bool | None
) -> Triangulation:
    """Of the cells of the highest dimension. The others mark boundaries and points."""
    dim = max((block.dim for part in parts for block in part.cells if len(block)), default=0)
    if dim == 0:
        raise InputError("the domain is empty: there are no cells")
    kinds: dict[tuple[str, int], list[np.ndarray]] = {}
    first = 0
    for part in parts:
        for block in part.cells:
            if block.dim == dim and len(block):
                _corner_count(block.type, len(block.data[0]))
                rows = block.data.astype(np.int64) + first
                kinds.setdefault((block.type, rows.shape[1]), []).append(rows)
        first += len(part.points)
    blocks = {kind: np.concatenate(rows) for kind, rows in kinds.items()}
    if any(rows.min() < 0 or rows.max() >= len(points) for rows in blocks.values()):
        raise InputError("a cell refers to a node that does not exist")
    corners = [rows[:, : _corner_count(*kind)] for kind, rows in blocks.items()]
    higher_order = any(count > _corner_count(name, count) for name, count in blocks)
    nodes = [points[rows] for rows in blocks.values()] if higher_order else []
    return Triangulation(points, corners, dim, source, join, nodes)


def _corner_count(cell_type: str, nodes: int) -> int:
    if cell_type == "polygon" and nodes <= 4:
        return nodes
    for name, count in _CORNERS.items():
        if name in cell_type.lower():
            return count
    raise InputError(
        f"it has {cell_type} cells, which cannot be split; save it with triangles, quadrilaterals, "
        "tetrahedra, pyramids, prisms or hexahedra"
    )
