"""`gpe plot`."""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from ..io.run_folder import SWEEP_TABLE
from ..runtime import parallel
from ..runtime.errors import InputError
from ..solver.state import load
from .status import SUCCESS


def plot(arguments: Namespace) -> int:
    def draw() -> list[Path]:
        from ..io.plots import plot_run

        if (Path(arguments.folder) / SWEEP_TABLE).exists():
            raise InputError(f"{arguments.folder} holds a sweep; name one of the runs inside it")
        state = load(arguments.folder, MPI.COMM_SELF)
        return plot_run(Path(arguments.folder), state._space, state, state.record)

    print(*parallel.on_root(MPI.COMM_WORLD, draw), sep="\n")
    return SUCCESS
