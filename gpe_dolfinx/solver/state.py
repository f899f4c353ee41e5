"""A computed state: its numbers, its function, and saving and loading it."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from ..fem.evaluation import evaluate
from ..fem.space import Space
from ..io import run_folder
from ..io.checkpoint import read_checkpoint
from ..runtime import parallel
from ..runtime.errors import InputError

T = TypeVar("T")


class _Recorded(Generic[T]):
    """An attribute that reads the record's field of the same name; None if there is none."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, state: "State", owner: type) -> T:
        return self if state is None else state.record.get(self._name)  # type: ignore[return-value]


class State:
    """What `ground_state` and `load` return. Look at `converged` before quoting its numbers.

    Attributes:
        record: The result record, from which the attributes below are read.
    """

    energy = _Recorded[float]()
    chemical_potential = _Recorded[float]()
    eigenvalue = _Recorded[float]()
    error_estimate = _Recorded[float]()
    converged = _Recorded[bool]()
    stop_reason = _Recorded[str]()
    energy_parts = _Recorded[dict[str, float]]()
    rms_radius = _Recorded[float]()
    peak_density = _Recorded[float]()
    dofs = _Recorded[int]()
    degree = _Recorded[int]()
    levels = _Recorded[list[dict[str, Any]]]()
    warnings = _Recorded[list[str]]()
    angular_momentum = _Recorded[float | None]()
    vortices = _Recorded[list[dict[str, Any]] | None]()

    def __init__(
        self, space: Space, values: np.ndarray, record: dict[str, Any], identity: dict[str, Any]
    ) -> None:
        self._space, self._values, self._identity = space, values, identity
        self.record = record

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """The state on its mesh; with rotation, its real and imaginary parts. Collective."""
        return self._space.function(self._values)

    @property
    def bounds(self) -> np.ndarray:
        """The domain's bounding box, of shape (dim, 2). Collective."""
        comm, axes = self._space.comm, self._space.corners.T
        return np.array([[parallel.smallest(comm, x), parallel.largest(comm, x)] for x in axes])

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """The values at points of shape (..., dim): complex with rotation, and zero outside the
        domain. Collective."""
        with parallel.together(self._space.comm):
            rows = _as_rows(points, self._space.dim)
        values = evaluate(self._space, self._values, rows.reshape(-1, self._space.dim))
        return values.reshape(rows.shape[:-1])

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the record, the history, the fields and the exact state. Collective."""
        run_folder.prepare(self._space.comm, Path(folder), overwrite)
        run_folder.discard_results(self._space.comm, Path(folder))
        run_folder.write_run(Path(folder), self._space, self._values, self.record, self._identity)

    def __repr__(self) -> str:
        return (
            f"State(energy={self.energy!r}, error_estimate={self.error_estimate:.1e}, "
            f"converged={self.converged}, dofs={self.dofs})"
        )


def load(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> State:
    """The state saved in a folder, or the last checkpoint of a run that was killed. Collective."""
    return State(*read_checkpoint(comm, Path(folder) / run_folder.CHECKPOINT))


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
