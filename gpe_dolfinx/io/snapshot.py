"""A finite element function as plain arrays, and the DOLFINx objects made from them on demand."""

import weakref
from collections import defaultdict, deque
from dataclasses import dataclass, field

from mpi4py import MPI

import dolfinx
import numpy as np

from ..fem.meshes import balanced, build_mesh
from ..fem.space import Space
from ..geometry.user_mesh import mesh_arrays
from ..runtime import communicators, parallel

_MOST_LIVE = 8  # for each set of ranks: enough to compare a few states, with some 100 communicators


@dataclass
class Live:
    """A snapshot's function on a DOLFINx mesh."""

    space: Space
    values: np.ndarray
    function: dolfinx.fem.Function | None = None


@dataclass(eq=False)
class Snapshot:
    """This rank's share of a function and its mesh. It is what a checkpoint stores."""

    comm: MPI.Comm  # a lasting one
    degree: int
    vertices: np.ndarray  # (vertex, dim)
    cells: np.ndarray  # (cell, corner): rows of all ranks' vertices, taken in rank order
    values: np.ndarray  # (cell, node, component)
    compact: bool = True  # whether each rank's cells lie together
    _live: Live | None = field(default=None, init=False, repr=False)
    _given_out: weakref.ref[dolfinx.fem.Function] | None = field(
        default=None, init=False, repr=False
    )

    @classmethod
    def of(cls, space: Space, u: np.ndarray) -> "Snapshot":
        """Collective."""
        vertices, cells = mesh_arrays(space.mesh)
        comm = communicators.lasting(space.comm)
        # A view of the vertices would keep the mesh alive.
        return cls(comm, space.degree, vertices.copy(), cells, space.cell_values(u))

    @property
    def dim(self) -> int:
        return self.vertices.shape[1]

    def bounds(self) -> np.ndarray:
        """Of shape (dim, 2). Collective."""
        comm = self.comm
        return np.array(
            [[parallel.smallest(comm, x), parallel.largest(comm, x)] for x in self.vertices.T]
        )

    def live(self) -> Live:
        """Collective. Whenever it is made, it numbers the cells and nodes in the same way."""
        if self._live is None:
            queue = _queues[self.comm.py2f()]
            if len(queue) == _MOST_LIVE and (oldest := queue.popleft()()):
                oldest._live = None
            self._live = _bring_to_life(self)
            queue.append(weakref.ref(self))
        return self._live

    def function(self) -> dolfinx.fem.Function:
        """Collective. It is the same object for as long as the user holds it on all ranks."""
        live = self.live()
        if live.function is None:
            earlier = self._given_out() if self._given_out else None
            gone = parallel.anywhere(self.comm, earlier is None)
            live.function = live.space.function(live.values) if gone else earlier
            self._given_out = weakref.ref(live.function)
        return live.function


# All ranks must agree on which snapshots are live. So the oldest goes first, however much it is
# used, and one that has died keeps its place, since ranks collect garbage at different times.
_queues: dict[int, deque[weakref.ref[Snapshot]]] = defaultdict(deque)


def _bring_to_life(snapshot: Snapshot) -> Live:
    communicators.require_headroom(snapshot.comm)
    mesh, values = build_mesh(snapshot.comm, snapshot.vertices, snapshot.cells, snapshot.values)
    if not snapshot.compact:
        mesh, values = balanced(mesh, values, always=True)
    space = Space(mesh, snapshot.degree, values.shape[2])
    return Live(space, space.from_cell_values(values))
