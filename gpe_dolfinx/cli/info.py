"""`gpe info`."""

from argparse import Namespace

from mpi4py import MPI

from ..fem.riesz import multigrid_name
from ..runtime.cache import cache_root
from ..runtime.environment import versions, warn_of_lone_tasks
from .status import SUCCESS


def info(arguments: Namespace) -> int:
    warn_of_lone_tasks()
    facts = versions() | {
        "ranks": MPI.COMM_WORLD.size,
        "hypre": "yes" if multigrid_name() == "hypre" else "no, so multigrid is by GAMG",
        "cache": cache_root(),
    }
    print(*(f"{name:13}{value}" for name, value in facts.items()), sep="\n")
    return SUCCESS
