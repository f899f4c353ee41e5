"""What a run remembers of each level."""

from dataclasses import dataclass

from ..adapt.estimate import Estimate
from ..flow.base import Flow
from ..runtime.clock import Clock


@dataclass
class LevelEntry:
    """One of the record's `levels`. docs/formats.md describes the fields."""

    dofs: int
    cells: int
    energy: float
    error_estimate: float
    error_parts: dict[str, float]
    scale: float
    steps: int
    initial_energy: float
    energies: list[float]
    linear_iterations: int
    imbalance: float
    seconds: float


History = list[LevelEntry]


def level_entry(flow: Flow, estimate: Estimate, clock: Clock) -> LevelEntry:
    """Collective."""
    space = flow.energy.space
    cells = space.comm.allgather(space.cell_count)
    parts = (
        "discretisation",
        "quadrature",
        "iteration",
        "round_off",
        "domain",
        *["field"] * bool(estimate.field),
    )
    return LevelEntry(
        dofs=space.unknowns,
        cells=sum(cells),
        energy=float(flow.energies[-1]),
        error_estimate=float(estimate.total),
        error_parts={name: float(getattr(estimate, name)) for name in parts},
        scale=float(flow.iterate.scale),
        steps=len(flow.energies) - 1,
        initial_energy=float(flow.energies[0]),
        energies=[float(value) for value in flow.energies[1:]],
        linear_iterations=flow.riesz.iterations,
        imbalance=max(cells) * len(cells) / sum(cells),
        seconds=space.comm.bcast(clock.seconds),
    )
