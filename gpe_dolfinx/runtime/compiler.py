"""Compiling C and UFL forms. Code built for one processor is cached by its features."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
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
from .errors import GPEError, SolverError

T = TypeVar("T")
# FFCx's default rounds table entries within 1e-9 of 0 or ±1, which shows at high degree.
_FORM_OPTIONS = {"scalar_type": "float64", "table_rtol": 1e-14, "table_atol": 1e-15}
_JIT_OPTIONS: dict[str, Any] = {"cffi_extra_compile_args": ["-O2", "-g0"]}
_BUILD_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")  # which setuptools reads
_LINES_OF_COMPLAINT = 10  # of a compiler's, the first say what is wrong


def root_first(comm: MPI.Comm, build: Callable[[], T]) -> T:
    """Call `build` on rank 0 and then on all, so that a shared cache is filled once."""
    with parallel.together(comm):
        if comm.rank == 0:
            build()
    with parallel.together(comm):
        result = build()
    return result


def _platform() -> tuple[str, tuple[str, str]]:
    """Code that was built on one cannot be loaded on another."""
    return platform.machine(), platform.libc_ver()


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
        _require_compiler(compiler[0])
        for name, text in sources.items():
            (folder / name).write_text(text, encoding="utf-8")
        files = [str(folder / name) for name in sources if name.endswith(".c")]
        command = [*compiler, *flags, *files, "-lm", "-o", str(folder / "kernels.so")]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise _failure(getattr(error, "stderr", None) or error) from None

    key = (sorted(sources.items()), compiler, flags, _platform(), _processor_features())
    return ctypes.CDLL(str(cached(key, build) / "kernels.so"))


def compile_form(form: ufl.Form) -> Any:
    """A form compiled on this rank alone, ready to be bound to any mesh."""

    variables = {name: os.environ.get(name) for name in _BUILD_VARIABLES}

    def load(folder: Path) -> Any:
        options = _JIT_OPTIONS | {"cache_dir": folder}
        return dolfinx.fem.compile_form(MPI.COMM_SELF, form, dict(_FORM_OPTIONS), options)

    def build(folder: Path) -> None:
        _require_compiler(shlex.split(variables["CC"] or sysconfig.get_config_var("CC"))[0])
        try:
            load(folder)
        except GPEError:
            raise
        except Exception as error:  # CFFI and setuptools have many kinds
            raise _failure(f"{error}\nForms need Python's headers too (python3-dev).") from None

    key = (
        form.signature(),
        ffcx.get_options(_FORM_OPTIONS),
        dolfinx.jit.get_options(_JIT_OPTIONS | {"cache_dir": ""}),
        (ffcx.__version__, basix.__version__, sys.version, *_platform()),
        (variables, sysconfig.get_config_vars("CFLAGS", "SOABI")),
        _processor_features() if "native" in str(variables) else "",
    )
    return load(cached(key, build))


def _require_compiler(program: str) -> None:
    if shutil.which(program) is None:
        raise SolverError(
            f"the C compiler '{program}' was not found; install gcc or clang, or name one in CC"
        )


def _failure(complaint: object) -> SolverError:
    lines = str(complaint).strip().splitlines()[:_LINES_OF_COMPLAINT]
    return SolverError("compiling failed: " + "\n".join(lines))
