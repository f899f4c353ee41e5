"""Section 4 of Heid, Stamm and Wihler, with the method as published."""

from collections.abc import Iterator

import gpe_dolfinx as gpe

from .references import PAPER
from .study import Row, Study, level_rows

SPACES = 15


def convergence(study: Study, name: str, refinement: str, gamma: float) -> list[Row]:
    """The error on each level. The standard run also saves two states, for pictures."""
    pictures = {"mesh": 1000 if study.quick else 3000, "state": 1500 if study.quick else 30_000}

    def save(state: gpe.State) -> None:
        for kind, dofs in list(pictures.items()):
            if state.dofs >= dofs:
                state.save(study.folder / "states" / f"{name}-{kind}", overwrite=True)
                del pictures[kind]

    state = gpe.ground_state(
        PAPER[name].problem(),
        method="paper",
        gamma=gamma,
        refinement=refinement,
        max_dofs=2000 if study.quick else 1e6,
        callback=save if (refinement, gamma) == ("adaptive", 0.1) else None,
    )
    return [
        row | {"step_energies": " ".join(map(repr, [level["initial_energy"], *level["energies"]]))}
        for row, level in zip(level_rows(state, PAPER[name].energy), state.levels, strict=True)
    ]


def flow_steps(name: str, spaces: int) -> Iterator[Row]:
    """The paper's tables: steps on each of the first spaces, for several β."""
    for beta in (0, 200, 400, 600, 800):
        state = gpe.ground_state(
            gpe.read_problem(name, beta=beta),
            method="paper",
            callback=lambda state: len(state.levels) == spaces,
        )
        yield {"beta": beta} | {f"X{n}": level["steps"] for n, level in enumerate(state.levels)}


def compute(study: Study) -> None:
    for name in PAPER:
        for refinement in ("adaptive", "uniform"):
            study.table(f"{name}-{refinement}", convergence, study, name, refinement, 0.1)
    for name in ("wells", "lattice"):
        study.table(f"{name}-gamma0.5", convergence, study, name, "adaptive", 0.5)
    for name in ("harmonic", "stirrer"):
        study.table(f"{name}-steps", flow_steps, name, 6 if study.quick else SPACES)


if __name__ == "__main__":
    compute(Study.from_command_line(__doc__))
