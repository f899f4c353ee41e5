"""A computed state: its numbers, its function, and saving and loading it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from ..fem.evaluation import values_at
from ..fem.space import Space
from ..model.problem import Problem
from ..output import run_folder
from ..output.checkpoint import read_checkpoint
from ..output.locks import claiming
from ..output.record import ComponentRecord, Record, Vortex
from ..output.snapshot import Snapshot, bloch_phase
from ..output.summary import html_table, state_rows
from ..runtime import parallel
from ..runtime.errors import InputError
from ..runtime.failures import all_or_none

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


class Recorded(Generic[T]):
    """An attribute that reads the record's field of the same name; None if there is none."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, owner: type) -> T:
        return self if result is None else result.record.get(self._name)  # type: ignore[return-value]


class State:
    """What `ground_state` and `load` return. Look at `converged` before quoting its numbers.

    Attributes:
        record: The result record, from which the attributes below are read.
        snapshot: The function as plain arrays, which is all that a state keeps of it.
        identity: What a run recognises its problem by.
        problem: The problem itself, unless the state was loaded.
    """

    problem: Problem | None = None
    _assigned: dolfinx.fem.Function | None = None
    energy = Recorded[float]()
    chemical_potential = Recorded[float]()
    eigenvalue = Recorded[float]()
    error_estimate = Recorded[float]()
    converged = Recorded[bool]()
    stop_reason = Recorded[str]()
    energy_parts = Recorded[dict[str, float]]()
    rms_radius = Recorded[float]()
    peak_density = Recorded[float]()
    dofs = Recorded[int]()
    degree = Recorded[int]()
    levels = Recorded[list[dict[str, Any]]]()
    warnings = Recorded[list[str]]()
    angular_momentum = Recorded[float | None]()
    vortices = Recorded[list[Vortex] | None]()
    dimension = Recorded[int | None]()
    unique = Recorded[bool | None]()
    metastable = Recorded[bool | None]()
    symmetry = Recorded[list[str] | None]()
    components = Recorded[list[ComponentRecord] | None]()
    checks = Recorded[Any]()
    lower_bound = Recorded[float | None]()
    index = Recorded[int | None]()
    norm = Recorded[float | None]()
    magnetisation = Recorded[float | None]()
    folder: Path | None = None  # from which it was loaded

    def __init__(
        self, space: Space, values: np.ndarray, record: Record, identity: dict[str, Any]
    ) -> None:
        self.snapshot = Snapshot.of(space, values, len(record.get("components", [])) or 1)
        self.record, self.identity = record, identity

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot, record: Record, identity: dict[str, Any]) -> "State":
        state = cls.__new__(cls)
        state.snapshot, state.record, state.identity = snapshot, record, identity
        return state

    @property
    def u(self) -> dolfinx.fem.Function:
        """The state on its mesh: each component's value, or with rotation its real and imaginary
        parts. Under axial symmetry the mesh is the half-plane of ρ (and z). Collective."""
        return self.snapshot.function() if self._assigned is None else self._assigned

    @u.setter
    def u(self, function: dolfinx.fem.Function) -> None:
        """It changes nothing else of the state."""
        self._assigned = function

    @u.deleter
    def u(self) -> None:
        self._assigned = None

    @property
    def bounds(self) -> np.ndarray:
        """The domain's bounding box, of shape (dim, 2). Collective."""
        return self.snapshot.bounds()

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """The values at points of shape (..., dim), and zero beyond the walls. They are complex
        with rotation, a winding or a quasimomentum, whose phase they include. A mixture's
        components make a last axis. Collective."""
        snapshot = self.snapshot

        def at(rows: np.ndarray) -> np.ndarray:
            values = values_at(*snapshot.on_mesh(), snapshot.species, rows)
            return values * bloch_phase(self.record, rows)

        return sampled(snapshot, points, at)

    def plot(self, kind: str = "density") -> "Figure":
        """A Matplotlib figure of the "density", "phase", "mesh" or "convergence". Collective."""
        from ..output.plots import draw

        with all_or_none(self.snapshot.comm):
            return draw(self.snapshot, self.record, kind)

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the record, the history, the fields and the exact state. Collective."""
        comm = self.snapshot.comm
        with all_or_none(comm), claiming(comm, Path(folder)):
            run_folder.prepare(comm, Path(folder), overwrite)
            run_folder.discard_results(comm, Path(folder))
            run_folder.write_run(Path(folder), self.snapshot, self.record, self.identity)

    def __repr__(self) -> str:
        return (
            f"State(energy={self.energy!r}, error_estimate={self.error_estimate:.1e}, "
            f"converged={self.converged}, dofs={self.dofs})"
        )

    def _repr_html_(self) -> str:
        return html_table(state_rows(self.record), self.warnings)


def load(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> State:
    """The state saved in a folder, or the last checkpoint of a run that was killed. Collective."""
    with all_or_none(comm):
        state = State.from_snapshot(*read_checkpoint(comm, Path(folder) / run_folder.CHECKPOINT))
    state.folder = Path(folder).absolute()
    return state


def sampled(
    snapshot: Snapshot, points: ArrayLike, at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """At points as users give them, from a function of rows of points. Collective."""
    dim, species = snapshot.symmetry.dim, snapshot.species
    with all_or_none(snapshot.comm):
        with parallel.together(snapshot.comm):
            rows = _as_rows(points, dim)
        values = at(rows.reshape(-1, dim))
    return values.reshape(rows.shape[:-1] + (species,) * (species > 1))


def _as_rows(points: ArrayLike, dim: int) -> np.ndarray:
    try:
        rows = np.asarray(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be an array of numbers: {error}") from None
    if not np.isfinite(rows).all():
        raise InputError("some points are NaN or infinite")
    if dim == 1 and rows.ndim < 2:
        return rows[..., None]
    if rows.shape[-1:] == (dim,):
        return rows
    if rows.shape[-1:] == (3,) and not rows[..., dim:].any():  # as DOLFINx pads them
        return rows[..., :dim]
    if rows.shape[:1] == (dim,):  # as a potential receives them
        return np.moveaxis(rows, 0, -1)
    raise InputError(f"points must have the shape (..., {dim}), not {rows.shape}")
