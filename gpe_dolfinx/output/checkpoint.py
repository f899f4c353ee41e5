"""The exact state in one file. See docs/formats.md.

Rank 0 alone writes, from blocks that the others send it in turn. Several writers would spoil each
other's bytes on NFS, whose clients write whole pages.
"""

import json
import math
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np

from ..fem.meshes import Frame
from ..geometry.boundary import Boundary, Cells
from ..geometry.symmetry import Symmetry
from ..runtime import communicators, parallel
from ..runtime.errors import InputError
from .atomic import replacing
from .snapshot import Snapshot

FORMAT = 3
_MAGIC = b"GPECHKPT"
_PREAMBLE = struct.Struct("<8sIIQ")  # the magic, the format, the header's CRC-32 and its length
_TYPES = {"vertices": "<f8", "cells": "<i8", "maps": "<f8", "values": "<f8"}  # in the file's order
_WORD = np.dtype("<u8")
_BLOCK = 1 << 20  # words: the most that rank 0 holds of the others' data


def write_checkpoint(path: Path, snapshot: Snapshot, record: Any, identity: dict[str, Any]) -> None:
    """Collective. If it fails, the file is as it was."""
    comm, layout, parts = snapshot.comm, {}, []
    for (name, kind), given in zip(_TYPES.items(), [*snapshot.cells, snapshot.values], strict=True):
        array = np.ascontiguousarray(given, dtype=kind)
        share = _checksum(array, parallel.offset(comm, array.size))
        layout[name] = {
            "shape": [sum(comm.allgather(len(array))), *array.shape[1:]],
            "checksum": sum(comm.allgather(share)) % 2**64,
        }
        parts.append((array.reshape(-1).view(np.uint8), comm.allgather(array.nbytes)))
    content = {"degree": snapshot.degree, "species": snapshot.species, **asdict(snapshot.frame)}
    content |= {"arrays": layout, "identity": identity, "record": record}

    blocks, failure = _blocks_on_root(comm, parts), None
    try:
        if comm.rank == 0:
            with replacing(path) as draft:
                _write(draft, content, blocks)
                _verify(draft)
    except OSError as error:
        failure = error
    for _ in blocks:  # the other ranks send theirs even if the disk is full
        pass
    with parallel.together(comm):
        if failure:
            raise failure


def _blocks_on_root(
    comm: MPI.Comm, parts: list[tuple[np.ndarray, list[int]]]
) -> Iterator[np.ndarray]:
    """Each part is an array's bytes, and how many each rank has. Rank 0 gets all in file order."""
    step = _BLOCK * _WORD.itemsize
    for data, sizes in parts:
        if comm.rank > 0:
            for first in range(0, len(data), step):
                comm.Ssend(data[first : first + step], 0)
            continue
        yield data
        for rank, size in enumerate(sizes[1:], start=1):
            for first in range(0, size, step):
                block = np.empty(min(step, size - first), dtype=np.uint8)
                comm.Recv(block, rank)
                yield block


def _write(path: Path, content: dict[str, Any], blocks: Iterable[np.ndarray]) -> None:
    header = json.dumps(content).encode()
    with open(path, "wb") as file:
        file.write(_PREAMBLE.pack(_MAGIC, FORMAT, zlib.crc32(header), len(header)) + header)
        for block in blocks:
            file.write(block.data)
        file.flush()
        os.fsync(file.fileno())


def _verify(path: Path) -> None:
    """Read the file back: from the disk and not from memory, where the system allows."""
    with open(path, "rb") as file:
        with suppress(AttributeError, OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        try:
            layout = _read_header(file)["arrays"]
            for name in _TYPES:
                size, checksum = math.prod(layout[name]["shape"]), 0
                for first in range(0, size, _BLOCK):
                    checksum += _checksum(_read_words(file, min(_BLOCK, size - first)), first)
                _compare(file, name, checksum, layout)
        except InputError as error:
            raise OSError(f"it does not read back as it was written ({error})") from None


def read_checkpoint(comm: MPI.Comm, path: Path) -> tuple[Snapshot, Any, dict[str, Any]]:
    """The function, the record and the problem's identity. Collective."""
    comm, arrays = communicators.lasting(comm), {}
    with ExitStack() as stack:
        with parallel.together(comm):  # just once, as a running job may replace the file
            file = stack.enter_context(_open(path))
        content, position = parallel.on_root(comm, lambda: (_read_header(file), file.tell()))
        for name, kind in _TYPES.items():
            rows, *rest = content["arrays"][name]["shape"]
            ends = [rows * rank // comm.size for rank in (comm.rank, comm.rank + 1)]
            first, end = (row * math.prod(rest) for row in ends)
            with parallel.together(comm):
                file.seek(position + _WORD.itemsize * first)
                words = _read_words(file, end - first)
            _compare(file, name, sum(comm.allgather(_checksum(words, first))), content["arrays"])
            arrays[name] = words.view(kind).reshape(ends[1] - ends[0], *rest)
            position += _WORD.itemsize * rows * math.prod(rest)
    *cells, values = arrays.values()
    snapshot = Snapshot(
        comm,
        content["degree"],
        content["species"],
        _frame(content),
        Cells(*cells),
        values,
        compact=False,
    )
    return snapshot, content["record"], content["identity"]


def _frame(content: dict[str, Any]) -> Frame:
    stretch = content["stretch"] and tuple(content["stretch"])
    return Frame(
        Symmetry.from_json(content["symmetry"]), stretch, Boundary.from_json(content["boundary"])
    )


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """It has one species, straight cells and no symmetry."""
    arrays = content["arrays"]
    dim = arrays["vertices"]["shape"][1]
    arrays["maps"] = {"shape": [arrays["cells"]["shape"][0], 0, dim], "checksum": 0}
    return content | {"species": 1, "symmetry": {"dim": dim}, "stretch": None}


def _from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """All its faces are walls or planes of symmetry."""
    return content | {"boundary": asdict(Boundary())}


def read_header(path: Path) -> dict[str, Any]:
    """It has the "record" and the "identity" of the problem."""
    with _open(path) as file:
        return _read_header(file)


def _open(path: Path) -> BinaryIO:
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(
            f"{path.parent} holds no saved run: {path.name}: {error.strerror}"
        ) from None


def _read_header(file: BinaryIO) -> dict[str, Any]:
    """It leaves the file where the arrays begin."""
    size = os.fstat(file.fileno()).st_size
    if size < _PREAMBLE.size:
        raise _damaged(file, "it is truncated")
    magic, version, crc, length = _PREAMBLE.unpack(file.read(_PREAMBLE.size))
    if magic != _MAGIC:
        raise _damaged(file, "it does not begin as a checkpoint does")
    if version > FORMAT:
        raise InputError(
            f"the checkpoint {file.name} has format {version}, which needs a newer gpe_dolfinx"
        )
    header = file.read(min(length, size))
    if zlib.crc32(header) != crc:
        raise _damaged(file, "it is truncated" if len(header) < length else "its header is corrupt")
    content = json.loads(header)
    for migrated in (_from_format_1, _from_format_2)[version - 1 :]:
        content = migrated(content)
    words = sum(math.prod(array["shape"]) for array in content["arrays"].values())
    if size < (expected := file.tell() + _WORD.itemsize * words):
        raise _damaged(file, f"it is truncated, with {size} of {expected} bytes")
    return content


def _read_words(file: BinaryIO, count: int) -> np.ndarray:
    return np.fromfile(file, _WORD, count)


def _compare(file: BinaryIO, name: str, checksum: int, layout: dict[str, Any]) -> None:
    if checksum % 2**64 != layout[name]["checksum"]:
        raise _damaged(file, f"its {name} do not match their checksum")


def _damaged(file: BinaryIO, cause: str) -> InputError:
    return InputError(f"the checkpoint {file.name} is damaged: {cause}")


def _checksum(array: np.ndarray, first: int) -> int:
    """The share in Σ (2i + 1)·word_i mod 2⁶⁴ of words that begin at i = `first`."""
    words = array.reshape(-1).view(_WORD)
    return int(words @ np.arange(2 * first + 1, 2 * (first + len(words)) + 1, 2, dtype=np.uint64))
