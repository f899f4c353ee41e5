"""The result record, which is JSON as it stands. docs/formats.md describes its fields."""

from typing import Any, NotRequired, TypedDict

FORMAT = 1
UNFINISHED = "unfinished"  # the stop reason in the checkpoint of a run that goes on


class Vortex(TypedDict):
    position: list[float]
    winding: int
    component: NotRequired[int]


class StartRecord(TypedDict):
    energy: float
    error_estimate: float
    dofs: int
    collapsed: NotRequired[bool]
    angular_momentum: NotRequired[float]
    vortex_count: NotRequired[int]


class ComponentRecord(TypedDict):
    share: float
    chemical_potential: float
    rms_radius: float
    peak_density: float
    laboratory: NotRequired[dict[str, float]]


class Record(TypedDict):
    format: int
    energy: float
    chemical_potential: float
    eigenvalue: float
    error_estimate: float
    converged: bool
    stop_reason: str
    energy_parts: dict[str, float]
    rms_radius: float
    peak_density: float
    dofs: int
    degree: int
    ranks: int
    preconditioner: str
    warnings: list[str]
    levels: list[dict[str, Any]]
    problem: dict[str, Any]
    settings: dict[str, Any]
    versions: dict[str, str]
    seconds: NotRequired[float]
    timings: NotRequired[dict[str, float]]
    checks: NotRequired[dict[str, bool]]
    dimension: NotRequired[int]
    unique: NotRequired[bool]
    metastable: NotRequired[bool]
    beyond_barrier: NotRequired[str]
    lower_bound: NotRequired[float]
    index: NotRequired[int]
    branch: NotRequired[str]
    norm: NotRequired[float]
    magnetisation: NotRequired[float]
    symmetry: NotRequired[list[str]]
    interpolation: NotRequired[str]
    files: NotRequired[dict[str, str]]
    components: NotRequired[list[ComponentRecord]]
    angular_momentum: NotRequired[float]
    vortices: NotRequired[list[Vortex]]
    starts: NotRequired[list[StartRecord]]
    start_count: NotRequired[int]
    laboratory: NotRequired[dict[str, float]]
