"""The Riesz problem a_u(w, ·) = f, solved by PETSc.

Boundary nodes are left out of the matrix, and nodes inside cells are eliminated cell by cell. The
real and imaginary parts share the one real matrix.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from .. import parallel
from ..errors import InputError, SolverError
from .energy import Energy
from .space import Space

_PREFIX = "gpe_riesz_"
_BLOCK = 200_000  # matrix entries at a time
_DIRECT_LIMIT = {1: 10**7, 2: 100_000, 3: 8_000}  # unknowns up to which factorising is faster
_AMG_OPTIONS = {
    "hypre": {
        "pc_hypre_type": "boomeramg",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": "4",
    },
    "gamg": {
        "pc_gamg_threshold": "0.02",
        "pc_gamg_coarse_eq_limit": "500",
        "mg_levels_ksp_max_it": "1",
        "mg_levels_pc_type": "sor",
        "mg_levels_ksp_type": "richardson",
    },
}


def multigrid_name() -> str:
    return "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"


def parse_options(text: str) -> dict[str, str]:
    """`-name value` pairs and `-flags`, as PETSc reads them."""
    options: dict[str, str] = {}
    name = None
    for word in text.split():
        if word.startswith("-") and word[1:2].isalpha():
            name = word[1:]
            options[name] = ""
        elif name is None:
            raise InputError(
                f"PETSc options look like '-pc_type gamg', but '{word}' follows no name"
            )
        else:
            options[name], name = word, None
    return options


class RieszSolver:
    """A solver for one space. Its methods are collective, and it must be closed.

    Args:
        options: The user's PETSc options, which override ours.
        may_factorise: Whether small systems may be solved directly, instead of by CG with AMG.
    """

    def __init__(self, space: Space, options: str = "", may_factorise: bool = False) -> None:
        self.space, self.iterations = space, 0
        self._shared = space.element.size - space.element.interior
        self._dofs = np.ascontiguousarray(space.dofs[:, : self._shared])
        numbers, count = space.number(self._dofs)
        self._numbers = numbers.astype(PETSc.IntType)
        self._rows = np.flatnonzero(numbers[: space.owned] >= 0)
        self._size = int(parallel.total(space.comm, count))
        self._user_options = parse_options(options)
        small = may_factorise and self._size <= _DIRECT_LIMIT[space.dim]
        can_factorise = space.comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps")
        self._direct = small and can_factorise and not self._user_options
        self.preconditioner = "cholesky" if self._direct or not self._size else multigrid_name()
        self._objects: list[Any] = []
        self._matrix = self._create_matrix(count)
        self._vectors = [self._own(vector) for vector in self._matrix.createVecs()]
        self._ksp: Any = None
        shape = (space.cell_count, space.element.interior)
        self._inverse = np.empty((*shape, space.element.interior))
        self._extension = np.empty((*shape, self._shared))

    def close(self) -> None:
        while self._objects:
            self._objects.pop().destroy()
        PETSc.garbage_cleanup(self.space.comm)

    def assemble(self, energy: Energy, u: np.ndarray, lift: np.ndarray, renew: bool = True) -> None:
        """Take a_u as the operator. With `renew` false the last preconditioner stays in use."""
        space, shared = self.space, self._shared
        if self._ksp:
            self._matrix.zeroEntries()
        step = max(8, _BLOCK // space.element.size**2)
        for start in range(0, space.cell_count, step):
            block = slice(start, min(start + step, space.cell_count))
            matrices = energy.metric_matrices(u, lift, block.start, block.stop)
            if space.element.interior:
                self._inverse[block] = np.linalg.inv(matrices[:, shared:, shared:])
                self._extension[block] = -self._inverse[block] @ matrices[:, shared:, :shared]
                matrices = (
                    matrices[:, :shared, :shared]
                    + matrices[:, :shared, shared:] @ self._extension[block]
                )
            rows = self._numbers[self._dofs[block]]
            self._matrix.setValuesRCV(rows, rows, matrices.reshape(len(rows), -1), addv=True)
        self._matrix.assemble()
        if not self._size:
            return
        if self._ksp:
            self._ksp.getPC().setReusePreconditioner(not renew)
        else:
            self._set_up()

    def solve(self, f: np.ndarray, tolerance: float) -> np.ndarray:
        """w, to the relative `tolerance` in the norm of a_u, for an assembled functional f."""
        space, inside = self.space, self.space.dofs[:, self._shared :]
        w = space.zeros()
        if space.element.interior:
            f_inside = f[inside]
            passed_on = self._extension.transpose(0, 2, 1) @ f_inside
            for c in range(space.components):
                w[:, c] = np.bincount(self._dofs.ravel(), passed_on[:, :, c].ravel(), len(w))
            f, w = f + space.add_up(w), space.zeros()
        solution, right = self._vectors
        for c in range(space.components if self._size else 0):
            right.array[:] = f[self._rows, c]
            self._solve(right, solution, tolerance)
            w[self._rows, c] = solution.array_r
        space.update_ghosts(w)
        if space.element.interior:
            w[inside] = self._inverse @ f_inside + self._extension @ w[self._dofs]
        return w

    def _own(self, petsc_object: Any) -> Any:
        self._objects.append(petsc_object)
        return petsc_object

    def _create_matrix(self, count: int) -> Any:
        space = self.space
        # A row's length is bounded by its cells' nodes. Cells that follow one another around the
        # row's node have a facet in common, whose nodes count only once.
        cells = space.zeros()
        cells[:, 0] = np.bincount(self._dofs.ravel(), minlength=len(cells))
        cells = space.add_up(cells)[self._rows, 0]
        on_facet = space.element.facet_nodes.shape[1]
        lengths = (on_facet + cells * (self._shared - on_facet)).astype(PETSc.IntType)
        remote = space.zeros()
        remote[self._dofs[(self._dofs >= space.owned).any(axis=1)]] = 1
        remote[space.owned :] = 1
        remote = space.add_up(remote)[self._rows, 0] > 0
        widths = np.minimum(lengths, count), np.minimum(lengths * remote, self._size - count)
        sizes = ((count, self._size),) * 2
        matrix = PETSc.Mat().createAIJ(sizes, nnz=widths if count else 0, comm=space.comm)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        matrix.setOption(PETSc.Mat.Option.SPD_ETERNAL, True) if hasattr(
            PETSc.Mat.Option, "SPD_ETERNAL"
        ) else None
        return self._own(matrix)

    def _set_up(self) -> None:
        ksp = self._ksp = self._own(PETSc.KSP().create(self.space.comm))
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(self._matrix)
        amg = multigrid_name()
        options = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": "2000"}
        if self._direct:
            options = {"ksp_type": "preonly", "pc_type": "cholesky"}
            if self.space.comm.size > 1:
                options["pc_factor_mat_solver_type"] = "mumps"
            else:
                options["pc_factor_mat_ordering_type"] = "nd"
        elif self._shared > self.space.dim + 1 and "pc_type" not in self._user_options:
            # Smooth on the whole space, and leave its P1 part to AMG.
            ksp.getPC().setType("mg")
            ksp.getPC().setMGLevels(2)
            ksp.getPC().setMGInterpolation(1, self._linear_subspace())
            options |= {"pc_mg_galerkin": "both", "mg_coarse_pc_type": amg}
            options |= {
                "mg_levels_ksp_type": "richardson",
                "mg_levels_pc_type": "sor",
                "mg_levels_ksp_max_it": "1",
            }
            options |= {f"mg_coarse_{name}": value for name, value in _AMG_OPTIONS[amg].items()}
        else:
            options["pc_type"] = self._user_options.get("pc_type", amg)
            options |= _AMG_OPTIONS.get(options["pc_type"], {})
            self.preconditioner = options["pc_type"]
        if self._user_options.get("ksp_type", "cg") != "cg":
            del options["ksp_norm_type"]
        with _in_database(options | self._user_options):
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                raise InputError(f"PETSc refuses its options: {_reason(error)}") from None
            try:
                ksp.setUp()
                ksp.setUpOnBlocks()
            except PETSc.Error as error:
                raise SolverError(f"the linear solver's set-up failed: {_reason(error)}") from None

    def _linear_subspace(self) -> Any:
        """The matrix that embeds P1."""
        space, vertices = self.space, self.space.dim + 1
        numbers, count = space.number(space.dofs[:, :vertices])
        place = np.zeros(len(numbers), dtype=np.int64)
        place[self._dofs.ravel()] = np.arange(self._dofs.size)
        cells, nodes = np.divmod(place[self._rows], self._shared)
        weights = space.element.nodes[nodes]
        columns = np.where(weights > 1e-12, numbers[space.dofs[cells, :vertices]], -1)
        sizes = ((len(cells), self._size), (count, PETSc.DECIDE))
        matrix = PETSc.Mat().createAIJ(sizes, nnz=(vertices, vertices), comm=space.comm)
        if len(cells):
            matrix.setValuesRCV(
                self._numbers[self._rows, None], columns.astype(PETSc.IntType), weights
            )
        matrix.assemble()
        return self._own(matrix)

    def _solve(self, right: Any, solution: Any, tolerance: float) -> None:
        ksp = self._ksp
        if "ksp_rtol" not in self._user_options:
            ksp.setTolerances(rtol=tolerance)
        try:
            ksp.solve(right, solution)
        except PETSc.Error as error:
            raise SolverError(f"the linear solve failed: {_reason(error)}") from None
        self.iterations = max(self.iterations, ksp.getIterationNumber())
        if (reason := ksp.getConvergedReason()) <= 0:
            names = {
                value: name
                for name, value in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise SolverError(
                f"the linear solve failed with {names.get(reason, reason)} after "
                f"{ksp.getIterationNumber()} iterations"
            )
        if self._user_options:
            self._check(right, solution)

    def _check(self, right: Any, solution: Any) -> None:
        """Options such as `-ksp_type preonly` or `-ksp_atol 1` let PETSc call anything converged."""
        residual = right.duplicate()
        self._matrix.mult(solution, residual)
        residual.axpy(-1, right)
        solved = residual.norm() <= 0.5 * right.norm()
        residual.destroy()
        if not solved:
            raise SolverError(
                "the linear solve failed: with these PETSc options it does not halve the residual"
            )


@contextmanager
def _in_database(options: dict[str, str]) -> Iterator[None]:
    """Options that are there already, as from PETSC_OPTIONS, are left as they are."""
    database = PETSc.Options(_PREFIX)
    added = [name for name in options if not database.hasName(name)]
    for name in added:
        database[name] = options[name] or None
    try:
        yield
    finally:
        for name in added:
            del database[name]


def _reason(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
