"""Timing whole processes, ours and the peers'."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Measurement = dict[str, Any]


def measure(command: list[str], folder: Path | None = None) -> Measurement:
    """The JSON that a command prints last, with its wall time and the peak memory of a process."""
    start = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, cwd=folder
    ) as process:
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    record = json.loads(output[output.rfind("\n{") + 1 :] or "{}")
    return record | {"wall": time.perf_counter() - start, "memory": usage.ru_maxrss * 1024}


def ours(*words: object, ranks: int = 1, source: Path | None = None) -> Measurement:
    """`source` is a folder with another version of the package."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return measure(
        [*launcher, sys.executable, "-m", "gpe_dolfinx", *map(str, words), "--json"], source
    )


def in_turn(runs: dict[str, Callable[[], Measurement]], repeats: int) -> dict[str, Measurement]:
    """Each one's last measurement, with the median of its wall times."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(repeats)]
    return {
        name: rounds[-1][name] | {"wall": statistics.median(row[name]["wall"] for row in rounds)}
        for name in runs
    }
