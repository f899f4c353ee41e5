"""Time us and a peer in turn, as whole processes. Keep the machine otherwise idle.

    python -m experiments.benchmark --peer "ENV/bin/python ngsolve_gpe.py"

The peer is called as `PEER CASE --error E --degree P ...`, and must print a last line of JSON with
`dofs`, `error` and `seconds`. It is told the exact energy; we stop on our own estimate.
"""

import argparse
import json
import os
import shlex
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from .energies import ENERGIES

Measurement = dict[str, Any]


class Job(NamedTuple):
    case: str
    error: float
    ours: str
    peer: list[str]  # its options: each is tried once, and the fastest is kept


DEGREES = [f"--degree {p}" for p in (4, 5, 6, 7, 8)]
JOBS = [
    Job("harmonic", 1e-6, "--method paper", ["--multigrid --max-dofs 1e7"]),
    Job("lattice", 1e-7, "", DEGREES[1:]),
    *(Job(case, 1e-9, "", DEGREES) for case in ("harmonic", "stirrer", "lshape")),
]


def measure(command: list[str]) -> Measurement:
    """The JSON that a command prints last, with its wall time and the peak memory of a process."""
    start = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    record = json.loads(output[output.rfind("\n{") + 1 :])
    return record | {"wall": time.perf_counter() - start, "memory": usage.ru_maxrss * 1024}


def ours(arguments: str, ranks: int = 1) -> Measurement:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return measure(
        [*launcher, sys.executable, "-m", "gpe_dolfinx", "solve", *arguments.split(), "--json"]
    )


def median(runs: list[Measurement], key: str) -> float:
    return statistics.median(run[key] for run in runs)


def compare(job: Job, peer: list[str], repeats: int) -> Measurement:
    def theirs(options: str, error: float = job.error) -> Measurement:
        return measure([*peer, job.case, "--error", str(error), *options.split()])

    best = (
        min(job.peer, key=lambda options: theirs(options)["wall"]) if job.peer[1:] else job.peer[0]
    )
    arguments = f"{job.case} {job.ours} --tol {job.error / ENERGIES[job.case]}"
    ours(f"{arguments} --max-dofs 10")  # warms the compile cache
    runs: dict[str, list[Measurement]] = {"peer": [], "idle": [], "one": [], "two": []}
    for _ in range(repeats):
        runs["peer"].append(theirs(best))
        runs["idle"].append(theirs("--degree 1", error=1e9))  # little but its imports
        runs["one"].append(ours(arguments))
        runs["two"].append(ours(arguments, ranks=2))
    last = runs["one"][-1]
    return {
        "job": f"{job.case} {job.ours} to {job.error:g}",
        "peer_options": best,
        "peer_dofs": runs["peer"][-1]["dofs"],
        "peer_after_imports": median(runs["peer"], "seconds") - median(runs["idle"], "seconds"),
        **{
            f"{who}_{key}": median(runs[who], key)
            for who in ("peer", "one", "two")
            for key in ("wall", "memory")
        },
        **{f"{who}_after_imports": median(runs[who], "seconds") for who in ("one", "two")},
        "dofs": last["dofs"],
        "error": last["energy"] - ENERGIES[job.case],
        "converged": last["converged"],
        "imbalance": runs["two"][-1]["levels"][-1]["imbalance"],
        "shares": {phase: seconds / last["seconds"] for phase, seconds in last["timings"].items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--peer", required=True, help="the peer's command")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results/benchmark.json"))
    arguments, results = parser.parse_args(), []
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    for job in JOBS:
        results.append(result := compare(job, shlex.split(arguments.peer), arguments.repeats))
        arguments.out.write_text(json.dumps(results, indent=2))
        print(f"{result['job']}: error {result['error']:.1e}, converged {result['converged']}")
        for who, name in [
            ("peer", f"peer, {result['peer_options']}"),
            ("one", "one rank"),
            ("two", "two ranks"),
        ]:
            wall, net, memory = (
                result[f"{who}_{key}"] for key in ("wall", "after_imports", "memory")
            )
            print(
                f"  {name:36}{wall:7.2f} s {net:7.2f} s after imports {memory / 1e9:6.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
