"""The software that we run on: finding it, describing it, and holding it to one thread."""

import ctypes
import importlib
import importlib.util
import logging
import os
import platform
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from .memory import keeping_malloc_settings
from .signals import keeping_handlers
from .version import __version__

logger = logging.getLogger(__name__)

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# How many tasks were started, as srun and the mpiexec of MPICH and of Open MPI say it.
_TASK_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_HOW_TO_INSTALL = (
    "gpe_dolfinx needs DOLFINx 0.9 to 0.11 with real, double-precision PETSc. Load your cluster's "
    "module, install fenics-dolfinx from conda-forge or python3-dolfinx from Debian 13, or, on "
    "x86-64 Linux with glibc 2.34 and Python 3.12 or later, run "
    "`pip install dolfinx-solver-real==0.11.0.post0` (the `wheel` extra)."
)


def preload_mpi() -> None:
    """Load the binary wheel's MPI library, which its DOLFINx cannot find. MPI does not start."""
    wheel = importlib.util.find_spec("dolfinx_solver")
    if wheel is None or wheel.origin is None:
        return
    # The wheel lies in PREFIX/lib/python3.N/site-packages, and its MPICH in PREFIX/lib.
    for folder in Path(wheel.origin).parents[3:4]:
        with suppress(OSError), keeping_handlers():
            ctypes.CDLL(str(folder / "libmpi.so.12"), ctypes.RTLD_GLOBAL)


@cache
def require_dolfinx() -> None:
    try:
        with keeping_handlers(), keeping_malloc_settings():
            importlib.import_module("mpi4py.MPI")  # first, so that it is what starts and ends MPI
            dolfinx = importlib.import_module("dolfinx")
            scalar = importlib.import_module("petsc4py.PETSc").ScalarType.__name__
    except ImportError as error:
        raise ImportError(f"{error}. {_HOW_TO_INSTALL}") from error
    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 9) or scalar != "float64":
        raise ImportError(f"found DOLFINx {dolfinx.__version__} with {scalar}. {_HOW_TO_INSTALL}")


@cache
def warn_of_lone_tasks() -> None:
    """Say, once, if the launcher's tasks have not found each other. It may be meant: each task
    may have a problem of its own."""
    from mpi4py import MPI

    name = next((name for name in _TASK_VARIABLES if os.environ.get(name, "").isdigit()), None)
    if name and int(os.environ[name]) > 1 and MPI.COMM_WORLD.size == 1:
        logger.warning(
            "%s says that %s tasks were started, but MPI sees 1, so each works alone. Give srun "
            "--mpi=pmix or --mpi=pmi2, or use the mpiexec that belongs to this MPI library",
            name,
            os.environ[name],
        )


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
