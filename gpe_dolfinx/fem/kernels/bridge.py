"""The bridge to the C files in this folder."""

import ctypes
import math
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ...runtime import compiler

Sizes = tuple[tuple[str, int], ...]

_HEADERS = ("lanes.h", "simplex.h")
_SCALARS: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}


@cache
def _layout(types: tuple[Any, ...]) -> Any:
    fields = [(f"field{k}", kind) for k, kind in enumerate(types)]
    return type("Layout", (ctypes.Structure,), {"_fields_": fields})


def _to_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("kernels take C-contiguous arrays")
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, Struct):
        return ctypes.c_void_p(ctypes.addressof(value.memory))
    return ctypes.c_void_p() if value is None else _SCALARS[type(value)](value)


class Struct:
    """A C structure with these fields in order: arrays, structures and None become pointers,
    int becomes int64_t and float double. It keeps what it points to alive."""

    def __init__(self, *fields: Any) -> None:
        self._fields = fields
        values = [_to_c(field) for field in fields]
        self.memory = _layout(tuple(map(type, values)))(*values)


class Library:
    """Some of the C files, compiled with these sizes and this text for density.h."""

    def __init__(self, files: tuple[str, ...], sizes: Sizes, density: str) -> None:
        sources = {name: (Path(__file__).parent / name).read_text() for name in (*_HEADERS, *files)}
        sources["sizes.h"] = "".join(f"#define {name} {value}\n" for name, value in sizes)
        self._library = compiler.compile_library(sources | {"density.h": density})

    def call(self, name: str, *arguments: Any) -> int:
        """Arguments are converted as the fields of a `Struct` are."""
        return getattr(self._library, name)(*map(_to_c, arguments))


_library = cache(Library)


def library(comm: MPI.Comm, files: tuple[str, ...], density: str = "", **sizes: int) -> Library:
    """Collective."""
    return compiler.root_first(comm, lambda: _library(files, tuple(sizes.items()), density))


def mesh_kernels(comm: MPI.Comm, dim: int) -> Library:
    """Those that do not depend on the energy or the degree. Collective."""
    return library(comm, ("sparse.c", "children.c", "neighbours.c"), DIM=dim, SINGLE=0)


def aligned(dtype: type, *shape: int) -> np.ndarray:
    """An empty array that vector registers can be loaded from."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, dtype=np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
