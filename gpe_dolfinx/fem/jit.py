"""Compiling, with a cache that kills, races and unlike processors cannot spoil.

Each entry is built in a private folder and renamed into place, so there are no locks to leave
behind. Entries built for one processor are keyed by its features.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ufl

from .. import parallel
from ..errors import SolverError

T = TypeVar("T")
_SOURCES = Path(__file__).parent / "c"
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
def cache_root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("GPE_CACHE_DIR") or Path(home, "gpe_dolfinx")).absolute()
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError:
        pass
    else:
        if os.access(root, os.W_OK):
            return root
    return Path(_scratch().name)


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    """For users without a home to write to. It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="gpe_dolfinx-")


def _entry(key: object, build: Callable[[Path], object]) -> Path:
    entry = cache_root() / hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    if not entry.is_dir():
        private = Path(tempfile.mkdtemp(dir=cache_root(), prefix="building-"))
        try:
            build(private)
            try:
                private.rename(entry)
            except OSError:
                if not entry.is_dir():  # otherwise another process was faster
                    raise
        finally:
            shutil.rmtree(private, ignore_errors=True)
    return entry


@cache
def _processor_features() -> str:
    """Empty if unknown, and then code is compiled for any processor of the family."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return ""


def compile_library(sizes: Mapping[str, int]) -> ctypes.CDLL:
    """The kernels in c/, with `sizes` as their compile-time constants."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    flags = ["-O3", "-ffp-contract=fast", "-fno-strict-aliasing", "-fPIC", "-shared", "-w"]
    flags += [f"-D{name}={value}" for name, value in sizes.items()]
    if _processor_features():
        flags.append("-march=native" if platform.machine() == "x86_64" else "-mcpu=native")

    def build(folder: Path) -> None:
        files = [str(path) for path in sorted(_SOURCES.glob("*.c"))]
        command = [*compiler, *flags, *files, "-o", str(folder / "kernels.so")]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            detail = getattr(error, "stderr", None) or error
            raise SolverError(f"compiling failed; is gcc or clang installed?\n{detail}") from error

    sources = [path.read_bytes() for path in sorted(_SOURCES.glob("*.[ch]"))]
    key = (sources, compiler, flags, _processor_features(), platform.libc_ver())
    return ctypes.CDLL(str(_entry(key, build) / "kernels.so"))


def compile_form(form: ufl.Form) -> Any:
    """A form compiled on this rank alone, ready to be bound to any mesh."""

    def load(folder: Path) -> Any:
        options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O2", "-g0"]}
        return dolfinx.fem.compile_form(MPI.COMM_SELF, form, dict(_FORM_OPTIONS), options)

    versions = (ffcx.__version__, basix.__version__, sys.version, platform.machine())
    return load(_entry((form.signature(), ffcx.get_options(_FORM_OPTIONS), versions), load))
