"""Count the busiest rank's messages, bytes and global operations on each level of a P1 run.

    mpicc -shared -fPIC experiments/count_messages.c -o count.so
    mpiexec -n 4 env LD_PRELOAD=$PWD/count.so python -m experiments.traffic

Use Open MPI: with MPICH, mpi4py and PETSc call the large-count functions, which are not counted.
"""

import ctypes

from mpi4py import MPI

import numpy as np

import gpe_dolfinx as gpe

from .study import IS_ROOT


def main() -> None:
    counters = (ctypes.c_double * 3).in_dll(ctypes.CDLL(None), "traffic")

    def note(state: gpe.State) -> None:
        messages, size, collectives = np.max(MPI.COMM_WORLD.allgather(list(counters)), axis=0)
        if IS_ROOT:
            print(f"{state.dofs:9d}{messages:10.0f}{size:12.0f}{collectives:13.0f}", flush=True)
        counters[:] = [0, 0, 0]

    if IS_ROOT:
        print(" unknowns  messages       bytes  collectives")
    gpe.ground_state(gpe.read_problem("harmonic"), method="paper", max_dofs=2e5, callback=note)


if __name__ == "__main__":
    main()
