"""Time the solver on measured potentials: noise, masks and a large table.

    python -m experiments.rough_data [JOB ...]

The data are generated from a fixed seed. Times are CPU seconds, with reading the file.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

import gpe_dolfinx as gpe


def noisy_trap(r: np.ndarray) -> np.ndarray:
    return r**2 / 2 + 0.1 * np.random.default_rng(0).normal(size=r.shape)


def round_mask(r: np.ndarray) -> np.ndarray:
    return 100.0 * (r > 4)


class Job(NamedTuple):
    potential: Callable[[np.ndarray], np.ndarray]  # of the distance from the centre
    shape: tuple[int, ...]
    beta: float
    tol: float | None
    suffix: str = ".npz"


JOBS = {
    "noisy128": Job(noisy_trap, (128, 128), 100, 1e-5),
    "noisy512": Job(noisy_trap, (512, 512), 100, 1e-5),
    "noisy2048": Job(noisy_trap, (2048, 2048), 100, None),
    "mask512": Job(round_mask, (512, 512), 500, 1e-5),
    "noisy96^3": Job(noisy_trap, (96, 96, 96), 100, 1e-3),
    "mask96^3": Job(round_mask, (96, 96, 96), 500, None),
    "table": Job(lambda r: r**2 / 2, (1000, 1000), 100, None, ".csv"),
}


def write_problem(job: Job, folder: Path) -> Path:
    axes = [np.linspace(-6, 6, count) for count in job.shape]
    x = np.meshgrid(*axes, indexing="ij")
    values, grid = job.potential(np.linalg.norm(x, axis=0)), folder / f"grid{job.suffix}"
    if job.suffix == ".csv":
        rows = np.column_stack([array.ravel() for array in (*x, values)])
        np.savetxt(grid, rows, delimiter=",", header="x,y,V")
    else:
        np.savez(grid, V=values, **dict(zip("xyz", axes, strict=False)))
    path = folder / "problem.toml"
    path.write_text(
        f'beta = {job.beta}\npotential = {{ file = "{grid.name}", indexing = "ij" }}\n'
        f"[domain]\nbox = {[[-6, 6]] * len(axes)}\n"
    )
    return path


def main() -> None:
    print("| Job | Interpolation | Tolerance | E | Estimate | Unknowns | Reading | In all |")
    print("|---" * 8 + "|")
    for name in sys.argv[1:] or JOBS:
        with tempfile.TemporaryDirectory() as folder:
            path = write_problem(JOBS[name], Path(folder))
            start = time.process_time()
            problem = gpe.read_problem(path, MPI.COMM_SELF)
        reading = time.process_time() - start
        state = gpe.ground_state(problem, tol=JOBS[name].tol, max_seconds=600)
        tol = state.record["settings"]["tol"]
        print(
            f"| {name} | {problem.potential.interpolation} | {tol:.0e} | {state.energy:.7f} "
            f"| {state.error_estimate:.1e}{'' if state.converged else ', not converged'} "
            f"| {state.dofs:,} | {reading:.1f} s | {time.process_time() - start:.1f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
