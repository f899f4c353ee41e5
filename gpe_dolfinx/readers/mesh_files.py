"""Meshes from files: which reader takes a file, and which of its cells make the domain."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from warnings import catch_warnings

import numpy as np

from ..geometry.triangulation import Triangulation
from ..runtime.errors import InputError
from .abaqus_files import read_abaqus
from .msh_files import read_msh
from .parts import SHAPES, Part, from_meshio, merged
from .text import read_bytes
from .vtk_files import listed_files, read_vtk, read_vtu
from .xdmf_files import read_xdmf

MAX_BYTES = 1_000_000_000
_NATIVE = (".inp", ".msh", ".msh2", ".msh4", ".pvd", ".pvtu", ".vtu", ".xdmf", ".xmf")
# What meshio passes over in silence: Nastran's rarer cards, and Tecplot's zones after the first.
_OVERLOOKED = dict.fromkeys(
    (".bdf", ".fem", ".nas"), rb"(?m)^(INCLUDE|CORD[12][RCS]|CQUAD\b|CQUADX|CTRIAX\b|CPLST)"
) | dict.fromkeys((".dat", ".tec"), rb"(?ism)^ *ZONE\b.*?^ *(ZONE)\b")


def read_mesh(path: Path, source: str, join: bool | None = None) -> Triangulation:
    skipped: list[str] = []
    try:
        parts, model_dim = _read(path, skipped)
        whole = merged(parts)
        mesh = _triangulation(whole, source, True if len(parts) > 1 and join is None else join)
    except InputError as error:
        raise InputError(f"the mesh file {path}: {error}") from None
    mesh.path = path.absolute()
    mesh.warnings += [f"a part of {source} was not read: {what}" for what in skipped]
    if model_dim is None:  # lines from a mesh generator are nearly always a boundary
        spread = np.ptp(whole.points, axis=0)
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


def _read(path: Path, skipped: list[str]) -> tuple[list[Part], int | None]:
    """The parts, and the dimension of the model that they were made from if that is known. What is
    left out is added to `skipped`."""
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
        with redirect_stdout(chatter), redirect_stderr(chatter), catch_warnings(action="ignore"):
            if suffix in (".msh", ".msh2", ".msh4"):
                mesh, model_dim = read_msh(data)
                return [mesh], model_dim
            if suffix in (".pvd", ".pvtu"):
                files = listed_files(path, data)
                return [part for file in files for part in _read(file, skipped)[0]], None
            if suffix in (".xdmf", ".xmf"):
                return read_xdmf(path, data, skipped), None
            if suffix == ".vtu":
                return read_vtu(data), None
            if suffix == ".inp":
                return [read_abaqus(path, data)], None
            if suffix == ".vtk" and (part := read_vtk(data)):
                return [part], None
            part = from_meshio(meshio.read(path))
    except (Exception, SystemExit) as error:
        detail = chatter.getvalue() if isinstance(error, SystemExit) else str(error)
        detail = " ".join(detail.split()) or "it is not in the format that its name says"
        if suffix not in _NATIVE and not isinstance(error, InputError):
            detail += "; save the mesh as Gmsh's .msh, XDMF or VTU"
        raise InputError(f"cannot read it: {detail.removeprefix('cannot read it: ')}") from None
    if complaints := " ".join(chatter.getvalue().split()):
        skipped.append(f'meshio says "{complaints[:300]}"')
    if suffix in _OVERLOOKED and (found := re.search(_OVERLOOKED[suffix], data)):
        skipped.append(f"meshio passes over a {found[1].decode()} in it")
    return [part], None


def _triangulation(part: Part, source: str, join: bool | None) -> Triangulation:
    """Of the cells of the highest dimension. The others mark boundaries and points."""
    dim = max((SHAPES[shape].dim for shape, _ in part.blocks), default=0)
    if dim == 0:
        raise InputError("the domain is empty: there are no cells")
    blocks = [(SHAPES[name].corners, rows) for name, rows in part.blocks if SHAPES[name].dim == dim]
    corners = [rows[:, :count] for count, rows in blocks]
    higher_order = any(rows.shape[1] > count for count, rows in blocks)
    nodes = [part.points[rows] for _, rows in blocks] if higher_order else []
    return Triangulation(part.points, corners, dim, source, join, nodes)
