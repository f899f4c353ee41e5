"""The states in the README's gallery, and in the picture of a mixture's mesh."""

import gpe_dolfinx as gpe

from .study import Row, Study


def states(study: Study) -> list[Row]:
    plane, tol, folder = gpe.free_space(2), 1e-3 if study.quick else 1e-6, study.folder / "states"
    beta, omega, starts = (100, 0.5, 2) if study.quick else (500, 0.75, 8)
    # Degree 2 needs small cells where degree 6 hardly does, which shows the adaptivity better.
    runs = {
        "lattice": (gpe.Problem(plane, "r^2 / 2", beta, omega), {"starts": starts, "tol": tol}),
        "ring": (gpe.read_problem("ring"), {"tol": tol}),
        "mixture": (gpe.read_problem("mixture", b12=20000), {"degree": 2, "tol": 30 * tol}),
        "mode": (gpe.Problem(plane, "r^2 / 2", 100), {"tol": tol}),
    }
    found = {
        name: gpe.ground_state(problem, out=folder / name, overwrite=True, **options)
        for name, (problem, options) in runs.items()
    }
    gpe.modes(found["mode"], 6, tol=tol, out=folder / "mode")
    return [{"name": name, "energy": state.energy} for name, state in found.items()]


def compute(study: Study) -> None:
    study.table("gallery", states, study)


if __name__ == "__main__":
    compute(Study.from_command_line(__doc__))
