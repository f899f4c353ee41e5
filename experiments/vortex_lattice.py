"""A rapidly rotating condensate, for the picture of a vortex lattice on its adapted mesh."""

import gpe_dolfinx as gpe

from .study import Row, Study


def vortices(study: Study) -> list[Row]:
    beta, omega, starts = (100, 0.5, 2) if study.quick else (500, 0.75, 8)
    problem = gpe.Problem(gpe.box((-10, 10), (-10, 10)), "r^2 / 2", beta, omega)
    state = gpe.ground_state(problem, tol=1e-4 if study.quick else 1e-6, starts=starts)
    # Degree 2 needs small cells where degree 6 hardly does, which shows the adaptivity better.
    state = gpe.ground_state(problem, initial=state, degree=2, tol=1e-3 if study.quick else 1e-4)
    state.save(study.folder / "states" / "vortex-lattice", overwrite=True)
    return [
        {"x": vortex["position"][0], "y": vortex["position"][1], "winding": vortex["winding"]}
        for vortex in state.vortices
    ]


def compute(study: Study) -> None:
    study.table("vortex-lattice", vortices, study)


if __name__ == "__main__":
    compute(Study.from_command_line(__doc__))
