"""The bridge to the C kernels in c/."""

import ctypes
import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.reference import kernel_tables, lagrange
from ...runtime import compiler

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
    if isinstance(value, ctypes.c_void_p):
        return value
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


class Kernels:
    """The kernels for one dimension, degree and number of components."""

    def __init__(self, dim: int, degree: int, components: int) -> None:
        element = lagrange(dim, degree)
        sizes = {
            "DIM": dim,
            "NC": components,
            "NU": element.size,
            "NI": element.interior,
            "NW": math.comb(2 * degree + dim, dim),
            "NG": math.comb(degree - 1 + dim, dim),
        }
        sources = {path.name: path.read_text() for path in Path(__file__).parent.glob("*.[ch]")}
        defines = "".join(f"#define {name} {value}\n" for name, value in sizes.items())
        sources["simplex.h"] = defines + sources["simplex.h"]
        self._library = compiler.compile_library(sources)
        self.tables = Struct(*map(np.ascontiguousarray, kernel_tables(dim, degree).values()))

    def call(self, name: str, *arguments: Any) -> int:
        """Arguments are converted as the fields of a `Struct` are."""
        return getattr(self._library, name)(*map(_to_c, arguments))


@cache
def kernels(dim: int, degree: int, components: int) -> Kernels:
    return Kernels(dim, degree, components)
