"""Time us, another commit and the peers in turn, as whole processes, on an idle machine.

    python -m experiments.benchmark [JOB ...] [--against COMMIT] [--ngsolve ENV/bin/python]

The files *jobs.py state the jobs, with the arguments of the peers in peers/. We stop on our own
estimate.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path

from .jobs import Job
from .timing import Measurement, in_turn, measure, ours

HERE = Path(__file__).parent
JOBS: dict[str, Job] = {
    name: job
    for path in sorted(HERE.glob("*jobs.py"), key=lambda path: path.stem != "jobs")
    for name, job in import_module(f".{path.stem}", __package__).JOBS.items()
}
_PEERS = {
    "ngsolve": "ngsolve_gpe",
    "fourier": "fourier_gpe",
    "spinor": "fourier_spinor",
    "dipolar": "fourier_dipolar",
}
_COLUMNS = (
    "Job",
    "Us, s",
    "Other commit, s",
    "Peer, s",
    "Us ÷ peer",
    "Two ranks ÷ ideal",
    "GB",
    "True error",
)


def compare(job: Job, arguments: argparse.Namespace, folder: Path) -> dict[str, Measurement]:
    problem: str | Path = job.problem
    if "\n" in job.problem:
        (problem := folder / "problem.toml").write_text(job.problem)
    run = partial(ours, job.command, problem, "--tol", job.tol, *job.options.split())
    runs = {"us": run} | ({"other": partial(run, source=folder)} if arguments.against else {})
    for warming in runs.values():  # the compile cache
        warming("--max-seconds", arguments.warm)
    python = arguments.ngsolve if job.peer == "ngsolve" else sys.executable
    if job.peer and python and not arguments.no_peers:
        script = HERE / "peers" / f"{_PEERS[job.peer]}.py"
        trials = [partial(measure, [python, str(script), *words]) for words in job.peer_options]
        runs["peer"] = min(trials, key=lambda trial: trial()["wall"]) if trials[1:] else trials[0]
    if arguments.two_ranks:

        def side_by_side() -> Measurement:
            with ThreadPoolExecutor(2) as pool:
                return max(pool.map(lambda _: run(), range(2)), key=lambda result: result["wall"])

        runs |= {"two": partial(run, ranks=2), "pair": side_by_side}
    return in_turn(runs, arguments.repeats)


def table_row(name: str, job: Job, results: dict[str, Measurement]) -> str:
    us, times = results["us"], {who: result["wall"] for who, result in results.items()}
    outcome = f"E = {us['energy']:.7f}" if "energy" in us else ""
    if job.energy:
        outcome = f"{abs(us['energy'] - job.energy) / us['levels'][-1]['scale'] / job.tol:.2f} tol"
    cells = [
        f"`{name}`",
        *(f"{times[who]:.2f}" if who in times else "" for who in ("us", "other", "peer")),
        f"{times['us'] / times['peer']:.2f}" if "peer" in times else "",
        f"{times['pair'] / 2 / times['two']:.2f}" if "two" in times else "",
        f"{us['memory'] / 1e9:.2f}",
        outcome if us["converged"] else "not converged",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}")
    parser.add_argument("--against", metavar="COMMIT", help="also run this commit of ours")
    parser.add_argument("--ngsolve", metavar="PYTHON", help="a Python that has NGSolve")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--two-ranks", action="store_true", help="against two jobs side by side")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--warm", type=float, default=8, help="seconds for the run that compiles")
    parser.add_argument("--out", type=Path, default=Path("results/benchmark.json"))
    arguments, results = parser.parse_args(), {}
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()}")
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    print(f"| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|")
    with tempfile.TemporaryDirectory() as folder:
        if commit := arguments.against:
            source = subprocess.check_output(
                ["git", "archive", commit, "gpe_dolfinx"], cwd=HERE.parent
            )
            subprocess.run(["tar", "-x"], input=source, cwd=folder, check=True)
            subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        for name in arguments.jobs or JOBS:
            results[name] = compare(JOBS[name], arguments, Path(folder))
            arguments.out.write_text(json.dumps(results, indent=2))
            print(table_row(name, JOBS[name], results[name]), flush=True)


if __name__ == "__main__":
    main()
