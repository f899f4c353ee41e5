"""The software that we run on: finding it, describing it, and holding it to one thread."""

import importlib
import os
import platform
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from .version import __version__

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_HOW_TO_INSTALL = (
    "gpe_dolfinx needs DOLFINx 0.9 to 0.11 with real, double-precision PETSc. Load your cluster's "
    "module, install fenics-dolfinx from conda-forge or python3-dolfinx from Debian 13, or, with "
    "Python 3.12 or later, run `pip install dolfinx-solver-real==0.11.0.post0` (the `wheel` extra)."
)


def require_dolfinx() -> None:
    try:
        importlib.import_module("mpi4py.MPI")  # first, or the binary wheel does not find libmpi
        dolfinx = importlib.import_module("dolfinx")
        scalar = importlib.import_module("petsc4py.PETSc").ScalarType.__name__
    except ImportError as error:
        raise ImportError(f"{error}. {_HOW_TO_INSTALL}") from error
    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 9) or scalar != "float64":
        raise ImportError(f"found DOLFINx {dolfinx.__version__} with {scalar}. {_HOW_TO_INSTALL}")


def versions() -> dict[str, str]:
    from mpi4py import MPI

    import dolfinx
    import numpy
    from petsc4py import PETSc

    return {
        "gpe_dolfinx": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": numpy.__version__,
        "python": platform.python_version(),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()),
    }


def _user_chose_threads() -> bool:
    return any(os.environ.get(name) for name in _THREAD_VARIABLES)


def default_to_one_thread() -> None:
    """For a process of our own, before any BLAS is loaded."""
    if not _user_chose_threads():
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def one_thread() -> AbstractContextManager[Any]:
    """For the length of a solve in the user's process."""
    if _user_chose_threads():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
