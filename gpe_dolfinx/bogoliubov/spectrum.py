"""Computed modes: their numbers, their functions, and saving and loading them."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ..fem.evaluation import values_at
from ..geometry.symmetry import Symmetry
from ..output.locks import claiming
from ..output.snapshot import Snapshot
from ..output.summary import html_table
from ..runtime.errors import InputError, whole_number
from ..runtime.failures import all_or_none
from ..solver.state import Recorded, State, load, sampled
from .folder import check_room_for_modes, read_modes, write_modes
from .record import ModesRecord, mode_rows
from .wavevectors import folded

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Index = int | tuple[int, int]


class Modes:
    """What `modes` and `load_modes` return. Look at `converged` before quoting its numbers.

    Mode k changes the state by u(k, x)·exp(−iωt) + conj(v(k, x)·exp(−iωt)), where ω is its
    frequency plus i times its growth rate. Along a line of `wavevectors` the arrays have a row for
    each, and k is a pair: the row, and the place in it.

    Attributes:
        state: Whose modes these are.
        record: From which the attributes below are read.
        snapshot: The state on the modes' mesh, and then each mode's u and v.
    """

    converged = Recorded[bool]()
    stop_reason = Recorded[str]()
    stable = Recorded[bool]()
    minimum = Recorded[bool]()
    checks = Recorded[dict[str, bool] | None]()
    dofs = Recorded[int]()
    warnings = Recorded[list[str]]()

    def __init__(self, state: State, snapshot: Snapshot, record: ModesRecord) -> None:
        self.state, self.snapshot, self.record = state, snapshot, record
        self.wavevectors = np.array(record["wavevectors"]) if "wavevectors" in record else None
        self.frequencies = np.array(record["frequencies"])
        self.growth_rates = np.array(record["growth_rates"])
        self.error_estimates = np.array(record["error_estimates"])

    def u(self, number: Index, points: ArrayLike) -> np.ndarray:
        """Of the mode with this index, at points as a `State` takes them. Collective."""
        return self._function(number, 0, points)

    def v(self, number: Index, points: ArrayLike) -> np.ndarray:
        """‖u‖² − ‖v‖² = 1, unless the mode grows; then ‖u‖² + ‖v‖² = 1. Collective."""
        return self._function(number, 1, points)

    def density_change(self, number: Index, points: ArrayLike) -> np.ndarray:
        """The density changes by twice the real part of this times exp(−iωt). Collective."""
        state = self._values(0, self._symmetry, self._quasimomentum, points)
        return state.conj() * self.u(number, points) + state * self.v(number, points)

    def plot(self, kind: str = "spectrum") -> "Figure":
        """A Matplotlib figure of the "spectrum", or of the "modes" themselves. Along a line of wave
        vectors the spectrum is that of the "bands". Collective."""
        from ..output.views import Subject
        from .mode_plots import draw_modes

        with all_or_none(self.snapshot.comm):
            subject = Subject(self.state.snapshot, self.state.record)
            return draw_modes(subject, self.record, self.density_change, kind)

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the modes beside their state, and that too unless it is there. Collective."""
        comm, path = self.snapshot.comm, Path(folder)
        with all_or_none(comm):
            if not check_room_for_modes(comm, path, self.state.record, overwrite):
                self.state.save(path, overwrite)
            with claiming(comm, path):
                write_modes(path, self.snapshot, self.record, self.state.identity)

    def __repr__(self) -> str:
        return (
            f"Modes(frequencies={self.frequencies.round(6).tolist()}, stable={self.stable}, "
            f"converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        return html_table(mode_rows(self.record), self.warnings)

    @property
    def _symmetry(self) -> Symmetry:
        return Symmetry.from_json(self.record["state"]["symmetry"])

    @property
    def _quasimomentum(self) -> np.ndarray:
        return np.array(self.state.record["problem"].get("quasimomentum", [0] * self._symmetry.dim))

    def _function(self, number: Index, part: int, points: ArrayLike) -> np.ndarray:
        record, symmetry, shape = self.record, self._symmetry, self.frequencies.shape
        indices = number if isinstance(number, tuple) else (number,)
        if len(indices) != len(shape):
            raise InputError(
                "a mode's index is a pair along a line of wave vectors, and only there"
            )
        for index, count in zip(indices, shape, strict=True):
            if whole_number("a mode's index", index, -count) >= count:
                raise InputError(f"there are {count} modes, so none has the index {index}")
        *row, k = (int(index) % count for index, count in zip(indices, shape, strict=True))
        odd, azimuthal = (
            of[row[0]][k] if row else of[k] for of in (record["odd"], record["turns"])
        )
        sign, q = 1 - 2 * part, record["wavevectors"][row[0]] if row else record.get("wavevector")
        own = replace(
            symmetry, odd=tuple(map("xyz".index, odd)), winding=azimuthal + sign * symmetry.winding
        )
        wave = sign * self._quasimomentum + ((q and folded(q, self.snapshot.frame.boundary)) or 0)
        return self._values(
            1 + 2 * int(np.ravel_multi_index((*row, k), shape)) + part, own, wave, points
        )

    def _values(
        self, function: int, symmetry: Symmetry, wave: np.ndarray, points: ArrayLike
    ) -> np.ndarray:
        species = self.snapshot.species

        def at(rows: np.ndarray) -> np.ndarray:
            space, columns = self.snapshot.on_mesh()
            u = columns[:, 2 * species * function :][:, : 2 * species]
            return values_at(space, u, species, rows, symmetry) * np.exp(1j * rows @ wave)[:, None]

        return sampled(self.snapshot, points, at)


def load_modes(folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Modes:
    """The modes saved in a folder. Collective."""
    with all_or_none(comm):
        snapshot, record = read_modes(comm, Path(folder))
    return Modes(load(folder, comm), snapshot, record)
