"""Time, memory and CG iterations per unknown as a run grows, up to the paper's 10⁷ unknowns.

    python -m experiments.scaling harmonic --max-dofs 8e6

One process, one row per level. Times count from the start, and memory is the peak so far.
"""

import argparse
import resource
from pathlib import Path

import gpe_dolfinx as gpe

from .accuracy import REFERENCES
from .study import write_rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=REFERENCES)
    parser.add_argument("--max-dofs", type=float, default=8e6)
    parser.add_argument("--out", type=Path, default=Path("results/scaling"))
    arguments, rows = parser.parse_args(), []
    reference = REFERENCES[arguments.problem]

    def note(state: gpe.State) -> None:
        level, memory = state.levels[-1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        rows.append(
            {
                "dofs": state.dofs,
                "energy": state.energy,
                "error": state.energy - reference.energy,
                "cg_iterations": level["linear_iterations"],
                "seconds": round(level["seconds"], 2),
                "gigabytes": round(memory / 1e9, 2),
                "microseconds_per_dof": round(1e6 * level["seconds"] / state.dofs, 1),
                "bytes_per_dof": round(memory / state.dofs),
            }
        )
        print(*rows[-1].values(), flush=True)
        write_rows(
            arguments.out / f"{arguments.problem}-{state.record['preconditioner']}.csv", rows
        )

    gpe.ground_state(
        reference.problem(), method="paper", tol=1e-12, max_dofs=arguments.max_dofs, callback=note
    )


if __name__ == "__main__":
    main()
