"""Time us and the peers in turn, as whole processes. Keep the machine otherwise idle.

    python -m experiments.benchmark [JOB ...] --peer "ENV/bin/python ngsolve_gpe.py" \\
        --fourier "python fourier_gpe.py"

jobs.py has the peers' arguments. Each must print a last line of JSON. A peer that is not named is
left out. We stop on our own estimate.
"""

import argparse
import json
import shlex
import tempfile
from functools import partial
from pathlib import Path

from .jobs import JOBS, Job
from .timing import Measurement, in_turn, measure, ours

_WORTH_TWO_RANKS = 3  # seconds


def compare(job: Job, peer: str | None, repeats: int, folder: Path) -> dict[str, Measurement]:
    problem: str | Path = job.problem
    if "\n" in job.problem:
        (problem := folder / "problem.toml").write_text(job.problem)
    run = partial(ours, job.command, problem, "--tol", job.tol, *job.options.split())
    runs = {"one": run}
    run("--max-seconds", 5)  # warms the compile cache
    if peer:
        trials = [partial(measure, [*shlex.split(peer), *words]) for words in job.peer_options]
        runs["peer"] = min(trials, key=lambda trial: trial()["wall"]) if trials[1:] else trials[0]
    results = in_turn(runs, repeats)
    if results["one"]["wall"] > _WORTH_TWO_RANKS:
        results |= in_turn({"two": partial(run, ranks=2)}, repeats)
    return results


def table_row(name: str, job: Job, results: dict[str, Measurement]) -> str:
    one, times = results["one"], {who: result["wall"] for who, result in results.items()}
    outcome = f"E = {one['energy']:.7f}" if "energy" in one else ""
    if job.energy:
        outcome = f"{abs(one['energy'] / job.energy - 1) / job.tol:.2f} tol"
    cells = [
        f"`{name}`",
        *(f"{times[who]:.2f}" if who in times else "" for who in ("peer", "one", "two")),
        f"{times['one'] / times['peer']:.2f}" if "peer" in times else "",
        f"{one['memory'] / 1e9:.2f}",
        outcome if one["converged"] else "not converged",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}")
    parser.add_argument("--peer", dest="ngsolve", help="the NGSolve peer's command")
    parser.add_argument("--fourier", help="the Fourier peer's command")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results/benchmark.json"))
    arguments, results = parser.parse_args(), {}
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()}")
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    print("| Job | Peer, s | Us, s | Two ranks, s | Us ÷ peer | GB | True error |")
    print("|---" * 7 + "|")
    for name in arguments.jobs or JOBS:
        job = JOBS[name]
        with tempfile.TemporaryDirectory() as folder:
            peer = job.peer and getattr(arguments, job.peer)
            results[name] = compare(job, peer, arguments.repeats, Path(folder))
        arguments.out.write_text(json.dumps(results, indent=2))
        print(table_row(name, job, results[name]), flush=True)


if __name__ == "__main__":
    main()
