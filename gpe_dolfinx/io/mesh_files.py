"""Meshes from files, through meshio."""

import contextlib
import io
import logging
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.triangulation import Triangulation
from ..runtime.errors import InputError
from .text import decode, plain, read_bytes

logger = logging.getLogger(__name__)

MAX_BYTES = 1_000_000_000
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


def read_mesh(path: Path, source: str, join: bool | None = None) -> Triangulation:
    try:
        return _simplices(_read(path), source)
    except InputError as error:
        raise InputError(f"the mesh file {path}: {error}") from None


def _read(path: Path) -> Any:
    import meshio

    data, suffix, chatter = read_bytes(path, MAX_BYTES), path.suffix.lower(), io.StringIO()
    try:
        # meshio prints its complaints, and exits if no reader fits.
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
            if suffix == ".msh":
                with tempfile.NamedTemporaryFile() as copy:
                    copy.write(_bare_gmsh(data))
                    copy.flush()
                    return meshio.gmsh.read(copy.name)
            return _read_xdmf(path, data) if suffix in (".xdmf", ".xmf") else meshio.read(path)
    except (Exception, SystemExit) as error:
        detail = chatter.getvalue() if isinstance(error, SystemExit) else str(error)
        detail = " ".join(detail.split()) or "it is not in the format that its name says"
        raise InputError(f"cannot read it: {detail}") from None


def _bare_gmsh(data: bytes) -> bytes:
    """Without physical groups, on which meshio fails if only some entities have one."""
    if not re.match(rb"\s*\$MeshFormat\s+\S+ 1 ", data):  # text
        lines = (line.strip() for line in plain(decode(data)).split("\n"))
        data = "".join(f"{line}\n" for line in lines if line).encode()
    if not re.search(rb"\$EndNodes.*\$EndElements", data, flags=re.DOTALL):
        raise InputError("it lacks complete $Nodes and $Elements sections; is it truncated?")
    return re.sub(rb"\$(Entities|PhysicalNames)\r?\n.*?\$End\1\r?\n", b"", data, flags=re.DOTALL)


def _read_xdmf(path: Path, data: bytes) -> Any:
    """The first grid. meshio takes no more than one, but DOLFINx adds one for each set of tags."""
    from xml.etree import ElementTree

    import meshio

    root = ElementTree.fromstring(data)
    for domain in root:
        for extra in list(domain)[1:]:
            if extra.tag == "Grid" and extra is not domain.find("Grid"):
                domain.remove(extra)
    reader = meshio.xdmf.main.XdmfReader(path)  # which finds the heavy data beside the file
    return (
        reader.read_xdmf2(root) if root.get("Version", "")[:1] == "2" else reader.read_xdmf3(root)
    )


def _simplices(mesh: Any, source: str) -> Triangulation:
    """The cells of the highest dimension. The others mark boundaries and points."""
    blocks = [block for block in mesh.cells if len(block.data)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError("the domain is empty: there are no cells")
    blocks = [block for block in blocks if block.dim == dim]
    for block in blocks:
        if not re.search(_SIMPLICES[dim] + "|curve", block.type.lower()):
            raise InputError(f"it has {block.type} cells, but only simplices can be refined")
    cells = np.concatenate([block.data[:, : dim + 1] for block in blocks]).astype(np.int64)
    triangulation = Triangulation(np.reshape(mesh.points, (len(mesh.points), -1)), cells, source)
    if any(block.data.shape[1] > dim + 1 for block in blocks):
        logger.warning("%s has cells of second or higher order; they are straightened", source)
    return triangulation
