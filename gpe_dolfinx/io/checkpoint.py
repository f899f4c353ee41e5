"""The exact state in one file, which all ranks write and read in parts. See docs/formats.md."""

import json
import math
import os
import struct
import zlib
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..fem.meshes import balanced, build_mesh
from ..fem.space import Space
from ..geometry.user_mesh import mesh_arrays
from ..runtime import parallel
from ..runtime.errors import InputError
from .atomic import draft_of, publish, reporting

FORMAT = 1
_MAGIC = b"GPECHKPT"
_PREAMBLE = struct.Struct("<8sIIQ")  # the magic, the format, the header's CRC-32 and its length
_TYPES = {"vertices": "<f8", "cells": "<i8", "values": "<f8"}


def write_checkpoint(
    path: Path, space: Space, u: np.ndarray, record: dict[str, Any], identity: dict[str, Any]
) -> None:
    """Collective. If it fails, the file is as it was."""
    comm, layout, pieces, end = space.comm, {}, [], 0
    for name, array in zip(_TYPES, (*mesh_arrays(space.mesh), space.cell_values(u)), strict=True):
        array = np.ascontiguousarray(array, dtype=_TYPES[name])
        first, shape = (
            parallel.offset(comm, array.size),
            [sum(comm.allgather(len(array))), *array.shape[1:]],
        )
        layout[name] = {"shape": shape, "checksum": _checksum(comm, array, first)}
        pieces.append((end + 8 * first, array))
        end += 8 * math.prod(shape)
    content = {"degree": space.degree, "arrays": layout, "identity": identity, "record": record}
    header = comm.bcast(json.dumps(content).encode() if comm.rank == 0 else None)
    header = _PREAMBLE.pack(_MAGIC, FORMAT, zlib.crc32(header), len(header)) + header

    with parallel.together(comm), reporting(path):
        if comm.rank == 0:
            draft_of(path).write_bytes(header)
    with parallel.together(comm), reporting(path), open(draft_of(path), "r+b") as file:
        for position, array in pieces:
            file.seek(len(header) + position)
            file.write(array.reshape(-1).view(np.uint8).data)
        file.flush()
        os.fsync(file.fileno())
    with parallel.together(comm), reporting(path):
        if comm.rank == 0:
            publish(path)


def read_checkpoint(
    comm: MPI.Comm, path: Path
) -> tuple[Space, np.ndarray, dict[str, Any], dict[str, Any]]:
    """The space, the function, the record and the problem's identity. Collective."""
    content, position = parallel.on_root(comm, lambda: _read_header(path))
    arrays = []
    for name, kind in _TYPES.items():
        rows, *rest = content["arrays"][name]["shape"]
        first, end = (
            rows * rank // comm.size * math.prod(rest) for rank in (comm.rank, comm.rank + 1)
        )
        with parallel.together(comm):
            array = np.fromfile(path, kind, count=end - first, offset=position + 8 * first)
        if _checksum(comm, array, first) != content["arrays"][name]["checksum"]:
            raise _damaged(path, f"its {name} do not match their checksum")
        arrays.append(array.reshape(-1, *rest))
        position += 8 * rows * math.prod(rest)
    mesh, values = balanced(*build_mesh(comm, *arrays), always=True)
    space = Space(mesh, content["degree"], values.shape[2])
    return space, space.from_cell_values(values), content["record"], content["identity"]


def read_identity(path: Path) -> dict[str, Any]:
    """That of the checkpoint's problem, without reading the state."""
    return _read_header(path)[0]["identity"]


def _read_header(path: Path) -> tuple[dict[str, Any], int]:
    """The header, and where the arrays begin."""
    try:
        size = path.stat().st_size
        with open(path, "rb") as file:
            if size < _PREAMBLE.size:
                raise _damaged(path, "it is truncated")
            magic, version, crc, length = _PREAMBLE.unpack(file.read(_PREAMBLE.size))
            header = file.read(min(length, size))
    except OSError as error:
        raise InputError(
            f"{path.parent} holds no saved run: {path.name}: {error.strerror}"
        ) from None
    if magic != _MAGIC:
        raise _damaged(path, "it does not begin as a checkpoint does")
    if version > FORMAT:
        raise InputError(
            f"the checkpoint {path} has format {version}, which needs a newer gpe_dolfinx"
        )
    if zlib.crc32(header) != crc:
        raise _damaged(path, "it is truncated" if len(header) < length else "its header is corrupt")
    content, start = json.loads(header), _PREAMBLE.size + length
    expected = start + 8 * sum(math.prod(array["shape"]) for array in content["arrays"].values())
    if size < expected:
        raise _damaged(path, f"it is truncated, with {size} of {expected} bytes")
    return content, start


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"the checkpoint {path} is damaged: {cause}")


def _checksum(comm: MPI.Comm, array: np.ndarray, first: int) -> int:
    """Σ (2i + 1)·word_i mod 2⁶⁴, which does not depend on how the ranks divide the array."""
    words = array.reshape(-1).view("<u8")
    weights = np.arange(2 * first + 1, 2 * (first + len(words)) + 1, 2, dtype=np.uint64)
    return sum(comm.allgather(int(words @ weights))) % 2**64
