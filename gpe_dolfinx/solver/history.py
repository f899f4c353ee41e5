"""What a run remembers of each level."""

from dataclasses import dataclass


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
