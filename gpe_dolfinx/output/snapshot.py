"""A finite element function as plain arrays, and the DOLFINx objects made from them on demand."""

import weakref
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..fem.meshes import Frame, balanced, bounds_of, build_mesh, cells_of
from ..fem.space import Space
from ..geometry.boundary import Cells, all_reflecting
from ..geometry.domains import reflected
from ..geometry.symmetry import Symmetry
from ..runtime import communicators, parallel

_MOST_LIVE = 8  # for each set of ranks: enough to compare a few states, with some 100 communicators


@dataclass
class _Live:
    """A snapshot's function on a DOLFINx mesh."""

    space: Space
    values: np.ndarray
    function: dolfinx.fem.Function | None = None


@dataclass(eq=False)
class Snapshot:
    """This rank's share of a function and its mesh. It is what a checkpoint stores."""

    comm: MPI.Comm  # a lasting one
    degree: int
    species: int
    frame: Frame
    cells: Cells  # whose simplices are rows of all ranks' vertices, taken in rank order
    values: np.ndarray  # (cell, node, component)
    compact: bool = True  # whether each rank's cells lie together
    _live: _Live | None = field(default=None, init=False, repr=False)
    _given_out: weakref.ref[dolfinx.fem.Function] | None = field(
        default=None, init=False, repr=False
    )

    @classmethod
    def of(cls, space: Space, u: np.ndarray, species: int) -> "Snapshot":
        """Collective."""
        comm, cells = communicators.lasting(space.comm), cells_of(space.mesh)
        cells = cells._replace(vertices=cells.vertices.copy())  # a view would keep the mesh alive
        return cls(comm, space.degree, species, space.mesh.frame, cells, space.cell_values(u))

    @classmethod
    def spread(cls, comm: MPI.Comm, owner: int, whole: "Snapshot | None") -> "Snapshot":
        """From the `whole` one that the rank `owner` has for itself. Collective."""
        if comm.rank == owner:
            assert whole is not None
            none = Cells(*(array[:0] for array in whole.cells))
            comm.bcast((whole.degree, whole.species, whole.frame, none, whole.values[:0]), owner)
            return replace(whole, comm=communicators.lasting(comm), compact=False)
        degree, species, frame, cells, values = comm.bcast(None, owner)
        return cls(communicators.lasting(comm), degree, species, frame, cells, values, False)

    @property
    def symmetry(self) -> Symmetry:
        return self.frame.symmetry

    def bounds(self) -> np.ndarray:
        """Of the whole domain, with the shape (dim, 2). Collective."""
        vertices, _, maps = self.cells
        return self.symmetry.whole(bounds_of(self.comm, maps if maps.shape[1] else vertices))

    def on_mesh(self) -> tuple[Space, np.ndarray]:
        """Collective."""
        live = self._alive()
        return live.space, live.values

    def _alive(self) -> _Live:
        """Collective. Whenever it is made, it numbers the cells and nodes in the same way."""
        if self._live is None:
            queue = _queues[self.comm.py2f()]
            if len(queue) == _MOST_LIVE and (oldest := queue.popleft()()):
                oldest._live = None
            self._live = _bring_to_life(self)
            queue.append(weakref.ref(self))
        return self._live

    def function(self) -> dolfinx.fem.Function:
        """With the mirror images, and cut open at the periods' ends. Collective. It is the same
        object for as long as the user holds it, its space, its mesh or a measure on that mesh, on
        all ranks."""
        live = self._alive()
        if live.function is None:
            earlier = self._given_out() if self._given_out else None
            if parallel.anywhere(self.comm, earlier is None) or earlier is None:
                earlier = _unfolded(live.space, live.values)
                # All of these hold the UFL domain, and so the function through it.
                earlier.function_space.mesh.ufl_domain().state_function = earlier
                weakref.finalize(self, _untie, weakref.ref(earlier))
            live.function, self._given_out = earlier, weakref.ref(earlier)
        return live.function


# All ranks must agree on which snapshots are live. So the oldest goes first, however much it is
# used, and one that has died keeps its place, since ranks collect garbage at different times.
_queues: dict[int, deque[weakref.ref[Snapshot]]] = defaultdict(deque)


def bloch_phase(record: Mapping[str, Any], points: np.ndarray) -> np.ndarray:
    """exp(ik·x), which turns u into ψ, as a column for rows of points. It is real if k = 0."""
    k = record.get("problem", {}).get("quasimomentum", ())
    return np.exp(1j * points @ k)[:, None] if any(k) else np.ones((len(points), 1))


def _untie(given_out: weakref.ref[dolfinx.fem.Function]) -> None:
    """With its snapshot gone, the function need not wait for the garbage collector."""
    if (function := given_out()) is not None:
        del function.function_space.mesh.ufl_domain().state_function


def _bring_to_life(snapshot: Snapshot) -> _Live:
    communicators.require_headroom(snapshot.comm)
    mesh, values = build_mesh(snapshot.comm, snapshot.cells, snapshot.frame, snapshot.values)
    if not snapshot.compact:
        mesh, values = balanced(mesh, values, always=True)
    space = Space(mesh, snapshot.degree, values.shape[2])
    return _Live(space, space.from_cell_values(values))


def _unfolded(space: Space, u: np.ndarray) -> dolfinx.fem.Function:
    boundary = space.mesh.frame.boundary
    if not (space.symmetry.mirrors or boundary.periods):
        return space.curved_function(u)
    corners, values = space.mesh.straight_corners(), space.cell_values(u)
    cells = boundary.cut_open(cells_of(space.mesh), corners)
    for axis, sign in space.symmetry.reflections:
        cells = reflected(cells, axis, corners[:, :, axis] == 0)
        corners, values = np.tile(corners, (2, 1, 1)), np.concatenate([values, sign * values])
    frame = Frame(replace(space.symmetry, mirrors=(), odd=()), None, all_reflecting(space.dim))
    mesh, values = build_mesh(space.comm, cells, frame, values)
    whole = Space(mesh, space.degree, space.components)
    return whole.curved_function(whole.from_cell_values(values))
