"""Files named .msh: Gmsh's, FreeFem's, or the Ansys files that meshio writes under that name."""

import re
import struct
import tempfile
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from .parts import Part, from_meshio
from .text import decode, plain

_HOW_TO_SAVE = "in Gmsh, export it as Version 4 ASCII"


def read_msh(data: bytes) -> tuple[Part, int | None]:
    """The mesh; and the dimension of the model that it was made from, if the file tells."""
    import meshio

    if data.lstrip()[:1] == b"(":
        return _through_file(meshio.ansys.read, data), None
    if not (binary := bool(re.match(rb"\s*\$MeshFormat\s+\S+ 1 ", data))):
        lines = [line for line in map(str.strip, plain(decode(data)).split("\n")) if line]
        if lines and re.fullmatch(r"\d+\s+\d+\s+\d+", lines[0]):
            return _freefem(lines), None
        data = "\n".join([*lines, ""]).encode()
    if not (version := re.search(rb"\$MeshFormat\s+(\S+)", data)):
        raise InputError(f"it is neither FreeFem's format nor Gmsh's 2 or 4; {_HOW_TO_SAVE}")
    if not re.search(rb"\$End(Parametric)?Nodes", data) or b"$EndElements" not in data:
        raise InputError("it lacks complete $Nodes and $Elements sections; is it truncated?")
    # The other sections hold physical groups, on which meshio fails if only some entities have one.
    sections = {
        name: data[start.end() : data.index(b"$End" + name, start.end())]
        for name in (b"MeshFormat", b"Entities", b"Nodes", b"ParametricNodes", b"Elements")
        if (start := re.search(rb"\$" + name + rb"\r?\n", data))
    }
    entities, old = sections.pop(b"Entities", None), version[1] in (b"4", b"4.0")
    if old:  # which meshio would take for 4.1
        sections[b"MeshFormat"] = sections[b"MeshFormat"].replace(version[1], b"4.0", 1)
    if b"ParametricNodes" in sections and not binary:
        count, *rows = sections.pop(b"ParametricNodes").splitlines()
        sections[b"Nodes"] = b"\n".join([count, *(_first(4, row) for row in rows), b""])
    elif version[1] == b"4.1" and not binary:
        sections[b"Nodes"] = _without_parameters(sections[b"Nodes"].splitlines())
    bare = b"".join(
        b"$%s\n%s$End%s\n" % (name, sections.get(name, b""), name)
        for name in (b"MeshFormat", b"Nodes", b"Elements")
    )
    try:
        mesh = _through_file(meshio.gmsh.read, bare)
    except KeyError as error:
        raise InputError(
            f"it has elements of a kind that is not supported ({error.args[0]}); in Gmsh, set "
            "Mesh.SecondOrderIncomplete = 0 or Mesh.ElementOrder = 1"
        ) from None
    except Exception as error:
        raise InputError(
            f"it is damaged, or in a rare variant of the format ({error}); {_HOW_TO_SAVE}, without "
            "parametric coordinates"
        ) from None
    if entities is None:
        return mesh, None
    counts = struct.unpack("4Q", entities[:32]) if binary else map(int, entities.split()[:4])
    return mesh, max((dim for dim, count in enumerate(counts) if count), default=None)


def _through_file(read: Any, data: bytes) -> Part:
    """meshio's readers want a real file."""
    with tempfile.NamedTemporaryFile() as copy:
        copy.write(data)
        copy.flush()
        return from_meshio(read(copy.name))


def _first(count: int, row: bytes) -> bytes:
    return b" ".join(row.split()[:count])


def _without_parameters(rows: list[bytes]) -> bytes:
    """Format 4.1 has blocks of a heading, the nodes' numbers and their coordinates."""
    start = 1
    while start < len(rows):
        dim, entity, parametric, count = map(int, rows[start].split())
        places = slice(start + 1 + count, start + 1 + 2 * count)
        if parametric:
            rows[start] = b"%d %d 0 %d" % (dim, entity, count)
            rows[places] = [_first(3, row) for row in rows[places]]
        start = places.stop
    return b"\n".join([*rows, b""])


def _freefem(lines: list[str]) -> Part:
    """Three counts; then vertices and cells, each followed by a label."""
    vertices, cells, _ = map(int, lines[0].split())
    if len(lines) <= vertices + cells or not cells:
        raise InputError(
            "it has fewer vertices and cells than its first line says; is it truncated?"
        )
    points = np.loadtxt(lines[1 : 1 + vertices], ndmin=2)[:, :-1]
    corners = np.loadtxt(lines[1 + vertices : 1 + vertices + cells], dtype=int, ndmin=2)[:, :-1]
    return Part(points, [({3: "triangle", 4: "tetra"}[corners.shape[1]], corners - 1)])
