"""Compiling C and UFL forms. Code built for one processor is cached by its features."""

import ctypes
import os
import platform
import shlex
import subprocess
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ufl

from . import parallel
from .cache import cached
from .errors import SolverError

T = TypeVar("T")
# FFCx's default rounds table entries within 1e-9 of 0 or ±1, which shows at high degree.
_FORM_OPTIONS = {"scalar_type": "float64", "table_rtol": 1e-14, "table_atol": 1e-15}


def root_first(comm: MPI.Comm, build: Callable[[], T]) -> T:
    """Call `build` on rank 0 and then on all, so that a shared cache is filled once."""
    with parallel.together(comm):
        if comm.rank == 0:
            build()
    with parallel.together(comm):
        result = build()
    return result


@cache
def _processor_features() -> str:
    """Empty if unknown, and then code is compiled for any processor of the family."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return ""


def compile_library(sources: Mapping[str, str]) -> ctypes.CDLL:
    """One library from C files and their headers, given as text by name."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    flags = ["-O3", "-ffp-contract=fast", "-fno-strict-aliasing", "-fPIC", "-shared", "-w"]
    flags.append("-fno-math-errno")  # or sqrt is not vectorised
    if _processor_features():
        flags.append("-march=native" if platform.machine() == "x86_64" else "-mcpu=native")

    def build(folder: Path) -> None:
        for name, text in sources.items():
            (folder / name).write_text(text, encoding="utf-8")
        files = [str(folder / name) for name in sources if name.endswith(".c")]
        command = [*compiler, *flags, *files, "-lm", "-o", str(folder / "kernels.so")]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            detail = getattr(error, "stderr", None) or error
            raise SolverError(f"compiling failed; is gcc or clang installed?\n{detail}") from error

    key = (sorted(sources.items()), compiler, flags, _processor_features(), platform.libc_ver())
    return ctypes.CDLL(str(cached(key, build) / "kernels.so"))


def compile_form(form: ufl.Form) -> Any:
    """A form compiled on this rank alone, ready to be bound to any mesh."""

    def load(folder: Path) -> Any:
        options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O2", "-g0"]}
        return dolfinx.fem.compile_form(MPI.COMM_SELF, form, dict(_FORM_OPTIONS), options)

    versions = (ffcx.__version__, basix.__version__, sys.version, platform.machine())
    return load(cached((form.signature(), ffcx.get_options(_FORM_OPTIONS), versions), load))
