"""One species' a_u as PETSc gets it: as a matrix, or as a function that applies it.

Boundary nodes are left out. The real and imaginary parts of a function share the one real matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from ..runtime import parallel
from ..runtime.errors import InputError
from .energy import Energy
from .kernels.bridge import mesh_kernels
from .space import Space, added_up

_BLOCK = 200_000  # matrix entries at a time

SolveRows = Callable[[np.ndarray], np.ndarray]


class _Rows:
    """A row for each of the cells' first `width` nodes. Its methods are collective.

    Attributes:
        nodes: The node of each of this rank's rows.
        petsc: The matrix, which whoever creates it must `close`.
        coarse: The matrix for P1, unless PETSc can work that out.
    """

    petsc: Any
    coarse: "MetricMatrix | None" = None

    def __init__(self, space: Space, species: int, width: int) -> None:
        self._space, self._species, self.width = space, species, width
        self._dofs = np.ascontiguousarray(space.dofs[:, :width])
        self._numbers, owned = space.number(self._dofs)
        self._kept = np.flatnonzero(self._numbers >= 0)  # owned nodes come before ghosts
        self.nodes, self.size = self._kept[:owned], int(parallel.total(space.comm, owned))

    def solve(self, f: np.ndarray, solve_rows: SolveRows) -> np.ndarray:
        """Solve a_u(w, ·) = f for each column of f, given a solver for the rows."""
        w = self._space.zeros()
        for c in range(f.shape[1] if self.size else 0):
            w[:, c][self.nodes] = solve_rows(f[:, c][self.nodes])
        return self._space.update_ghosts(w)[:, : f.shape[1]]

    def close(self) -> None:
        self.petsc.destroy()
        if self.coarse:
            self.coarse.close()

    def linear_embedding(self) -> Any:
        """A new PETSc matrix that maps P1 functions to these rows."""
        space, vertices = self._space, self._space.dim + 1
        numbers, count = space.number(space.dofs[:, :vertices])
        place = np.zeros(len(numbers), dtype=np.int64)
        place[self._dofs.ravel()] = np.arange(self._dofs.size)
        cells, nodes = np.divmod(place[self.nodes], self.width)
        weights = space.element.nodes.take(nodes, axis=0)
        columns = numbers[space.dofs[:, :vertices]].take(cells, axis=0)
        sizes = ((len(cells), self.size), (count, PETSc.DECIDE))
        kept = np.flatnonzero((columns >= 0) & (weights > 1e-12))
        starts = np.searchsorted(kept, vertices * np.arange(len(cells) + 1))
        rows = (starts.astype(PETSc.IntType), columns.take(kept).astype(PETSc.IntType))
        return PETSc.Mat().createAIJ(sizes, csr=(*rows, weights.take(kept)), comm=space.comm)


class MetricOperator(_Rows):
    """No entries are stored. At a high degree in 3D that is the faster way, and the leaner."""

    def __init__(self, space: Space, species: int) -> None:
        super().__init__(space, species, space.element.size)
        self.coarse = MetricMatrix(space, species, linear=True)
        self._v, self._image = space.scalar_vector(), space.scalar_vector()
        sizes = ((len(self.nodes), self.size),) * 2
        self.petsc = PETSc.Mat().createPython(sizes, self, comm=space.comm)
        self.petsc.setUp()

    def assemble(self, energy: Energy, u: np.ndarray, shift: np.ndarray) -> None:
        assert self.coarse
        self._apply, self._image.array[:], linear = energy.unassembled_metric(
            u, shift, self._species
        )
        self._diagonal = added_up(self._image)[self.nodes]
        self.coarse.fill(lambda start, end: linear[start:end])
        self.petsc.assemble()

    def mult(self, _: Any, v: Any, image: Any) -> None:
        """PETSc calls this, and the next."""
        self._v.array[self.nodes], self._image.array[:] = v.array_r, 0
        self._v.scatter_forward()
        self._apply(self._v.array, self._image.array)
        self._image.scatter_reverse(dolfinx.la.InsertMode.add)
        self._image.array.take(self.nodes, out=image.array_w)

    def getDiagonal(self, _: Any, diagonal: Any) -> None:
        diagonal.array_w[:] = self._diagonal


class MetricMatrix(_Rows):
    """The nodes inside cells are eliminated cell by cell. If `linear`, it is for P1."""

    def __init__(self, space: Space, species: int, linear: bool = False) -> None:
        interior = 0 if linear else space.element.interior
        super().__init__(space, species, space.dim + 1 if linear else space.element.size - interior)
        self._kernels, kept = mesh_kernels(space.comm, space.dim), self._kept
        local = np.full(len(self._numbers), -1, dtype=np.int32)
        local[kept] = np.arange(len(kept))
        self._rows = local.take(self._dofs)
        self._starts, self._columns, self._places = self._pattern(len(kept))
        self.petsc = self._allocate(kept)
        self._inverse = np.empty((space.cell_count, interior, interior))
        self._extension = np.empty((space.cell_count, interior, self.width))

    def assemble(self, energy: Energy, u: np.ndarray, shift: np.ndarray) -> None:
        self.fill(partial(energy.metric_matrices, u, shift, self._species))

    def fill(self, cell_matrices: Callable[[int, int], np.ndarray]) -> None:
        """From the matrices of ranges of cells."""
        space, n, values = self._space, self.width, np.zeros(len(self._columns))
        step = 8 * max(1, _BLOCK // space.element.size**2 // 8)
        for start in range(0, space.cell_count, step):
            block = slice(start, min(start + step, space.cell_count))
            A = cell_matrices(block.start, block.stop)
            if A.shape[1] > n:
                self._inverse[block] = np.linalg.inv(A[:, n:, n:])
                self._extension[block] = -self._inverse[block] @ A[:, n:, :n]
                A = A[:, :n, :n] + A[:, :n, n:] @ self._extension[block]
            rows, places = self._rows[block], self._places[block]
            self._kernels.call("add_matrices", len(A), n, rows, A, places, self._starts, values)
        if self.petsc.assembled:
            self.petsc.zeroEntries()
        starts, columns = (
            a.astype(PETSc.IntType, copy=False) for a in (self._starts, self._columns)
        )
        self.petsc.setValuesLocalIJV(
            starts, columns, values, True, np.arange(len(starts) - 1, dtype=starts.dtype)
        )
        self.petsc.assemble()

    def solve(self, f: np.ndarray, solve_rows: SolveRows) -> np.ndarray:
        space = self._space
        if not self._inverse.shape[1]:
            return super().solve(f, solve_rows)
        cells = (*space.dofs.shape, self.width, space.dofs, self._extension)
        f, shares = np.ascontiguousarray(f), space.zeros()
        self._kernels.call("condense", *cells, f.shape[1], f, shares.shape[1], shares)
        w = super().solve(f + space.add_up(shares)[:, : f.shape[1]], solve_rows)
        w = np.ascontiguousarray(w)
        self._kernels.call("extend", *cells, self._inverse, f.shape[1], f, w)
        return w

    def _pattern(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' starts, their columns, and where along them the cells' entries belong."""

        def couple(*outputs: np.ndarray | None) -> None:
            if self._kernels.call("couple", *self._rows.shape, self._rows, size, *outputs):
                raise MemoryError("no memory for the matrix's pattern")

        lengths = np.zeros(size + 1, dtype=np.int64)
        couple(lengths[1:], None, None, None)
        if parallel.largest(self._space.comm, lengths) > np.iinfo(np.uint16).max:
            raise parallel.shared(
                InputError("the mesh has a vertex with thousands of cells around it")
            )
        starts = np.cumsum(lengths)
        columns = np.empty(starts[-1], dtype=np.int32)
        places = np.empty((*self._rows.shape, self.width), dtype=np.uint16)
        couple(starts.copy(), starts, columns, places)
        return starts, columns, places

    def _allocate(self, kept: np.ndarray) -> Any:
        space, owned = self._space, len(self.nodes)
        lengths, remote = space.zeros(), space.zeros()
        lengths[kept, 0] = np.diff(self._starts)
        # Columns ascend, so a row that reaches another rank's node ends with one.
        remote[kept, 0] = self._columns[self._starts[1:] - 1] >= owned
        lengths, remote = (
            space.add_up(a)[self.nodes, 0].astype(PETSc.IntType) for a in (lengths, remote)
        )
        widths = np.minimum(lengths, owned), np.minimum(lengths * (remote > 0), self.size - owned)
        sizes = ((owned, self.size),) * 2
        # A rank without rows must state both widths too, or the ranks' assemblies fall out of step.
        matrix = PETSc.Mat().createAIJ(sizes, nnz=widths if owned else (0, 0), comm=space.comm)
        numbering = PETSc.LGMap().create(self._numbers[kept].astype(PETSc.IntType), comm=space.comm)
        matrix.setLGMap(numbering, numbering)
        numbering.destroy()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        return matrix
