"""The Riesz problem a_u(w, ·) = f, equation (15), solved by PETSc."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..runtime import compat, parallel
from ..runtime.errors import InputError, SolverError
from .energy import Energy
from .matrix import MetricMatrix, MetricOperator
from .space import Space

_PREFIX = "gpe_riesz_"
_LEAST_UNASSEMBLED_DEGREE = 3  # in 3D
_JACOBI_BESIDE_P1 = {
    "pc_mg_type": "additive",
    "mg_levels_ksp_type": "preonly",
    "mg_levels_pc_type": "jacobi",
}
_ONE_SWEEP_EACH_WAY = {  # half the work of symmetric sweeps, and the cycle is still symmetric
    "pc_mg_distinct_smoothup": "",
    "mg_levels_pc_sor_local_forward": "",
    "mg_levels_up_pc_sor_local_backward": "",
}
_AMG_OPTIONS = {
    "hypre": {
        "pc_hypre_type": "boomeramg",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": "4",
        "pc_hypre_boomeramg_agg_nl": "1",
        "pc_hypre_boomeramg_no_CF": "",
    },
    "gamg": {"pc_gamg_coarse_eq_limit": "500", "pc_gamg_eigenvalues": "0.1,2"},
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
    """CG with algebraic multigrid, unless the user's PETSc `options` say otherwise.

    Its methods are collective, and it must be closed.
    """

    def __init__(self, space: Space, species: int = 1, options: str = "") -> None:
        self.space, user_options = space, parse_options(options) | _options_in_database()
        self.preconditioner = user_options.get("pc_type", multigrid_name())
        self._blocks = [_Block(space, j, user_options) for j in range(species)]
        self.is_assembled = False

    @property
    def iterations(self) -> int:
        """The most in one solve."""
        return max(block.iterations for block in self._blocks)

    @property
    def ignored(self) -> list[str]:
        """Those of the user's options that PETSc has not read on any rank."""
        return self._blocks[0].ignored

    def close(self) -> None:
        for block in self._blocks:
            block.close()

    def assemble(
        self, energy: Energy, u: np.ndarray, shift: np.ndarray, renew: bool = True
    ) -> None:
        """Take a_u as the operator. With `renew` false the last preconditioner stays in use."""
        energy.take_state(u)
        for block in self._blocks:
            block.assemble(energy, u, shift, renew)
        self.is_assembled = True

    def solve(self, f: np.ndarray, tolerance: float, hasty: bool = False) -> np.ndarray:
        """w, to the relative `tolerance` in the norm of a_u, for an assembled functional f. If
        `hasty`, one full cycle of our multigrid will do instead."""
        width = f.shape[1] // len(self._blocks)
        parts = [
            block.solve(f[:, j * width : (j + 1) * width], tolerance, hasty)
            for j, block in enumerate(self._blocks)
        ]
        return np.hstack(parts) if parts[1:] else parts[0]


class _Block:
    """The solver for one species: a_u does not couple them."""

    def __init__(self, space: Space, species: int, user_options: dict[str, str]) -> None:
        self.space, self.iterations, self._user_options = space, 0, user_options
        # The user's options may need the matrix's entries.
        unassembled = space.dim == 3 and space.degree >= _LEAST_UNASSEMBLED_DEGREE
        kind = MetricOperator if unassembled and not user_options else MetricMatrix
        self._matrix = kind(space, species)
        self._objects = list(self._matrix.petsc.createVecs())
        self._ksp: Any = None
        self.ignored: list[str] = []
        self.preconditioner = user_options.get("pc_type", multigrid_name())

    def close(self) -> None:
        if not self._objects:
            return
        while self._objects:
            self._objects.pop().destroy()
        self._matrix.close()
        del self._matrix
        PETSc.garbage_cleanup(self.space.comm)

    def assemble(self, energy: Energy, u: np.ndarray, shift: np.ndarray, renew: bool) -> None:
        self._matrix.assemble(energy, u, shift)
        if self._ksp:
            stale_will_do = not renew and self._ksp.getType() != "preonly"
            self._ksp.getPC().setReusePreconditioner(stale_will_do)
        elif self._matrix.size:
            self._set_up()

    def solve(self, f: np.ndarray, tolerance: float, hasty: bool) -> np.ndarray:
        if hasty and not (self._user_options or self._matrix.coarse):
            return self._matrix.solve(f, self._cycle)
        if self._ksp and "ksp_rtol" not in self._user_options:
            self._ksp.setTolerances(rtol=tolerance)
        return self._matrix.solve(f, self._solve_rows)

    def _set_up(self) -> None:
        ksp = self._ksp = PETSc.KSP().create(self.space.comm)
        self._objects.append(ksp)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(self._matrix.petsc)
        with _in_database(self._default_options() | self._user_options) as database:
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                raise InputError(f"PETSc refuses its options: {_reason(error)}") from None
            try:
                ksp.setUp()
                ksp.setUpOnBlocks()
            except PETSc.Error as error:
                raise SolverError(f"the linear solver's set-up failed: {_reason(error)}") from None
            if names := sorted(self._user_options):
                reads = parallel.summed(
                    self.space.comm, [float(compat.was_read(database, name)) for name in names]
                )
                self.ignored = [name for name, read in zip(names, reads, strict=True) if not read]

    def _default_options(self) -> dict[str, str]:
        options = {"ksp_type": "cg", "ksp_max_it": "2000"}
        if self._user_options.get("ksp_type", "cg") == "cg":
            options["ksp_norm_type"] = "natural"
        smoother = {"mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": "1"}
        # Gauss-Seidel within each rank is sure to converge undamped only on one or two.
        smoother["mg_levels_ksp_type"] = "richardson" if self.space.comm.size <= 2 else "chebyshev"
        amg = {"pc_type": self.preconditioner} | _AMG_OPTIONS.get(self.preconditioner, {})
        if self.preconditioner == "gamg":
            amg |= smoother
            # The leanest way to square a distributed graph. Not squaring it is faster, but then
            # GAMG loops forever if the graph has a small detached part (PETSc 3.25).
            if self.space.comm.size > 1:
                amg["pc_gamg_square_0_mat_product_algorithm"] = "at*b"
        if self._matrix.width == self.space.dim + 1 or "pc_type" in self._user_options:
            return options | amg
        # Smooth on the whole space, and leave its P1 part to AMG.
        self._objects.append(embedding := self._matrix.linear_embedding())
        if not embedding.getSize()[1]:
            return options | {"pc_type": "jacobi"}
        pc = self._ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, embedding)
        coarse = {f"mg_coarse_{name}": value for name, value in amg.items()}
        if self._matrix.coarse is None:
            if smoother["mg_levels_ksp_type"] == "richardson" and not self._user_options:
                smoother |= {k.replace("levels", "levels_up"): v for k, v in smoother.items()}
                smoother |= _ONE_SWEEP_EACH_WAY
            return options | smoother | coarse | {"pc_mg_galerkin": "both"}
        pc.getMGCoarseSolve().setOperators(self._matrix.coarse.petsc)
        return options | _JACOBI_BESIDE_P1 | coarse

    def _cycle(self, f: np.ndarray) -> np.ndarray:
        solution, right = self._objects[:2]
        right.array[:], self.iterations = f, max(self.iterations, 1)
        self._ksp.getPC().apply(right, solution)
        return solution.array_r

    def _solve_rows(self, f: np.ndarray) -> np.ndarray:
        ksp, matrix, (solution, right) = self._ksp, self._matrix.petsc, self._objects[:2]
        right.array[:] = f
        try:
            ksp.solve(right, solution)
        except PETSc.Error as error:
            raise SolverError(f"the linear solve failed: {_reason(error)}") from None
        self.iterations = max(self.iterations, ksp.getIterationNumber())
        if (reason := ksp.getConvergedReason()) <= 0:
            names = vars(PETSc.KSP.ConvergedReason)
            name = max((name for name in names if names[name] == reason), key=len, default=reason)
            cause = f"{name} after {ksp.getIterationNumber()} iterations"
            raise parallel.shared(SolverError(f"the linear solve failed with {cause}"))
        if self._user_options:  # with some, such as -ksp_atol 1, PETSc calls anything converged
            before = right.norm()
            right.scale(-1)
            matrix.multAdd(solution, right, right)
            if not right.norm() <= 0.5 * before:
                raise SolverError(
                    "the linear solve failed: these options do not halve its residual"
                )
        return solution.array_r


def _options_in_database() -> dict[str, str]:
    """Those that the user has set under our prefix, as through PETSC_OPTIONS."""
    return {name: value or "" for name, value in PETSc.Options(_PREFIX).getAll().items()}


@contextmanager
def _in_database(options: dict[str, str]) -> Iterator[Any]:
    """Options that are there already, as from PETSC_OPTIONS, are left as they are."""
    database = PETSc.Options(_PREFIX)
    added = [name for name in options if not database.hasName(name)]
    for name in added:
        database[name] = options[name] or None
    try:
        yield database
    finally:
        for name in added:
            del database[name]


def _reason(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
