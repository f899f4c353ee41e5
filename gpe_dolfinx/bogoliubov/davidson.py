"""Davidson's method for the eigenvalues of H z = ω B z nearest to zero. All is collective.

It is ours and not a library's because its small problems must leave the zero modes out and keep the
pairing of ω with −ω. It starts from the last mesh's modes, and takes factors or multigrid alike.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.linalg

from ..runtime import parallel
from ..runtime.errors import SolverError
from .numbers import NUMBERS
from .operators import Part
from .ritz import Ritz, frequency_error, negative_count, ritz_pairs

_DEPENDENT = 1e-10  # of a function's size, or of the square of a combination of several
_SPARE = 2  # Ritz vectors beyond those sought, which a restart keeps
_LEAST_ROOM = 12  # vectors that are added between restarts


class _Basis:
    """Orthonormal functions of one part, with their images under H and M. If H is real so are
    they, and the subspace then holds each vector's conjugate too."""

    def __init__(self, comm: MPI.Comm, part: Part) -> None:
        self._comm, self.part, self._dtype = comm, part, float if part.is_real else complex
        self._rows, self.size = np.empty((3, 0, part.free.size), self._dtype), 0
        self.hessian = np.empty((0, 0), self._dtype)

    @property
    def rows(self) -> np.ndarray:
        return self._rows[:, : self.size]

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return parallel.summed(self._comm, a.conj() @ b.T)

    def combined(self, kind: int, coefficients: np.ndarray) -> np.ndarray:
        """Of the functions (0), or of their images under H (1) or M (2), for each column."""
        if self.part.is_real and np.iscomplexobj(coefficients):
            return self.combined(kind, coefficients.real) + 1j * self.combined(
                kind, coefficients.imag
            )
        return np.ascontiguousarray(coefficients.T) @ self.rows[kind]

    def split(self, rows: np.ndarray) -> np.ndarray:
        """Into those that such a basis can hold."""
        is_split = self.part.is_real and np.iscomplexobj(rows)
        return np.vstack([rows.real, rows.imag]) if is_split else rows.astype(self._dtype)

    def applied(self, operator: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        return operator(rows.reshape(len(rows), *self.part.free.shape)).reshape(rows.shape)

    def extend(self, new: np.ndarray) -> None:
        new = self.split(new) * self.part.free.ravel()
        before = self._squares(new)
        for _ in range(2):
            new -= self.products(self.rows[2], new).T @ self.rows[0]
        after = self._squares(new)
        kept = after > _DEPENDENT**2 * before
        if not kept.any():
            return
        new = new[kept] / np.sqrt(after[kept, None])
        masses = self.applied(self.part.mass, new)
        gram = self.products(new, masses)
        weights = gram.diagonal().real ** -0.5
        sizes, directions = np.linalg.eigh(weights[:, None] * gram * weights)
        mix = (weights[:, None] * directions / np.sqrt(np.abs(sizes) + 1e-300))[
            :, sizes > _DEPENDENT**0.5
        ].T
        new, masses, end = mix @ new, mix @ masses, self.size + len(mix)
        if end > self._rows.shape[1]:
            self._rows = np.pad(self.rows, [(0, 0), (0, len(mix) + _LEAST_ROOM), (0, 0)])
        for rows, values in zip(
            self._rows, (new, self.applied(self.part.hessian, new), masses), strict=True
        ):
            rows[self.size : end] = values
        first, self.size, self.hessian = self.size, end, np.pad(self.hessian, (0, len(mix)))
        self.hessian[:, first:] = self.products(self.rows[0], self.rows[1, first:])
        self.hessian[first:, :first] = self.hessian[:first, first:].conj().T

    def reduce(self, coefficients: np.ndarray) -> None:
        """To the span of these columns."""
        mix = np.linalg.qr(self.split(coefficients.T).T)[0]
        for rows in self._rows:
            rows[: mix.shape[1]] = mix.T @ rows[: self.size]
        self.size, self.hessian = mix.shape[1], mix.conj().T @ self.hessian @ mix

    def _squares(self, rows: np.ndarray) -> np.ndarray:
        return parallel.summed(self._comm, np.einsum("ij,ij->i", rows.conj(), rows).real)


class Davidson:
    """Args:
        symplectic: B at one point.
        zero_modes: Functions z that H maps to zero. They are left out.
        is_mirrored: Whether eigenvalues of negative norm are only the others' partners.
        slowest: The background's.

    Attributes:
        pairs: The last Ritz pairs.
        errors: Of those that `converge` was last asked for, to first order.
    """

    pairs: Ritz
    errors: np.ndarray
    zero_count: int

    def __init__(
        self,
        comm: MPI.Comm,
        parts: list[Part],
        symplectic: np.ndarray,
        zero_modes: np.ndarray,
        is_mirrored: bool,
        slowest: float,
    ) -> None:
        self._comm, self._parts, self.is_mirrored = comm, parts, is_mirrored
        self._slowest, self._random = slowest, np.random.default_rng(comm.rank)
        self._unit = 1j if np.iscomplexobj(symplectic) else 1
        self._symplectic = (symplectic / self._unit).real
        distinct = {part.hessian: _Basis(comm, part) for part in parts[::-1]}
        self._bases = [distinct[part.hessian] for part in parts]
        self._distinct = self._bases[: len(distinct)]
        self._zero_modes = np.concatenate([zero_modes.real, zero_modes.imag])
        self._fixed = self._zero_modes
        if len(zero_modes):  # with their partners, such as a change of the number of atoms
            partners = self._smoothed(self._zero_modes @ self._symplectic.T)
            self._fixed = np.concatenate([self._zero_modes, partners])
            self.add(self._zero_modes)
            self.add(partners)

    def add(self, functions: np.ndarray) -> None:
        for basis, rows in zip(self._bases, self._by_part(functions), strict=True):
            basis.extend(rows)

    def add_random(self, count: int) -> None:
        free = np.hstack([part.free for part in self._parts])
        noise = self._random.normal(size=(count, *free.shape, 2)) @ [1, 1j]
        if self._parts[0].is_real:
            noise = noise if self._unit == 1j else noise.real
        self.add(self._smoothed(noise, self._distinct))

    def converge(
        self, count: int, allowed: Callable[[np.ndarray], np.ndarray], between: Callable[[], None]
    ) -> None:
        """The first `count` eigenvalues, to the errors that are `allowed` for their sizes."""
        self.errors, tested = np.full(count, np.inf), np.zeros(count)
        limit, last = 3 * self._bases[0].size + _LEAST_ROOM, None
        for _ in range(NUMBERS.most_steps):
            between()
            self._project()
            if (lacking := count - len(self.pairs.values)) > 0:
                self.add_random(lacking)
                continue
            sizes = np.abs(self.pairs.values[:count])
            moves = frequency_error(np.abs(sizes**2 - tested**2) / (2 * sizes), sizes)
            active = np.flatnonzero(
                (frequency_error(self.errors, sizes) > allowed(sizes))
                | (np.minimum(moves, np.abs(sizes - tested)) > 100 * allowed(sizes))
            )
            if not len(active):
                return
            corrections, self.errors[active] = self._corrections(self.pairs.only(active))
            tested[active], vectors = sizes[active], self._per_part(self.pairs.vectors[:, active])
            if last and self._bases[0].size > limit:
                self.restart(count + _SPARE, last)
                limit, vectors = 2 * self._bases[0].size + _LEAST_ROOM, None
            for basis, rows in zip(self._distinct, corrections, strict=True):
                basis.extend(rows)
            last = vectors
        raise parallel.shared(SolverError("the iteration for the modes does not converge"))

    def restart(self, count: int, more: list[np.ndarray] | None = None) -> None:
        """Keep the first `count` Ritz vectors, any that lack energy, and `more` for each part."""
        kept = (np.arange(len(self.pairs.values)) < count) | self.pairs.lack_energy
        fixed = self._per_part(self._coefficients(self._fixed))
        groups = [fixed, self._per_part(self.pairs.vectors[:, kept]), *([more] if more else [])]
        for number, basis in enumerate(self._distinct):
            columns = [
                np.pad(g[number], [(0, basis.size - len(g[number])), (0, 0)]) for g in groups
            ]
            if len(self._distinct) < len(self._bases):
                columns.insert(0, fixed[1])
            coefficients = basis.split(np.hstack(columns).T).T
            basis.reduce(coefficients[:, coefficients.any(axis=0)])

    def has_all_negative_directions(self) -> bool:
        """Whether the subspace has as many as the factors show, by Sylvester's law of inertia."""
        shift = NUMBERS.shift * self._slowest
        found = [negative_count(basis.hessian, shift, self._slowest) for basis in self._bases]
        is_whole = all(
            n >= (p.negative_count or 0) for n, p in zip(found, self._parts, strict=True)
        )
        return self._comm.bcast(is_whole)

    def functions(self, count: int) -> np.ndarray:
        return self._joined(0, self.pairs.vectors[:, :count])

    def _project(self) -> None:
        H = scipy.linalg.block_diag(*(basis.hessian for basis in self._bases))
        blocks = [[np.zeros((a.size, b.size)) for b in self._bases] for a in self._bases]
        first, second = self._bases[0], self._bases[-1]
        coupling = self._symplectic[self._parts[0].columns, self._parts[-1].columns]
        if len(self._bases) == 1:
            masses = second.rows[2].reshape(-1, len(coupling)) @ coupling.T
            B = self._unit * first.products(first.rows[0], masses.reshape(second.rows[2].shape))
        else:
            blocks[0][1] = coupling[0, 0] * first.products(first.rows[0], second.rows[2])
            blocks[1][0] = blocks[0][1].conj().T
            B = np.block(blocks)
        Z = self._coefficients(self._zero_modes)
        pairs = parallel.on_root(self._comm, lambda: ritz_pairs(H, B, Z, self._slowest))
        self.zero_count = np.linalg.matrix_rank(Z, 1e-5) if Z.size else 0
        self.pairs = pairs.only(pairs.norms > 0) if self.is_mirrored else pairs

    def _corrections(self, pairs: Ritz) -> tuple[list[np.ndarray], np.ndarray]:
        """The preconditioned residuals for each basis, and the eigenvalues' errors."""
        vectors, values = np.real_if_close(pairs.vectors), np.real_if_close(pairs.values)
        images = self._joined(2, vectors * (self._unit * values)) @ self._symplectic.T
        residuals = self._by_part(self._joined(1, vectors) - images)
        corrections, gains = [], np.zeros(len(values))
        for basis, rows in zip(self._distinct, residuals, strict=False):
            rows = basis.split(rows)
            if len(self._zero_modes):  # which are only as exact as the state is stationary
                rows -= basis.products(basis.rows[0], rows).T @ basis.rows[2]
            corrections.append(basis.applied(basis.part.precondition, rows))
            shares = np.einsum("ij,ij->i", rows.conj(), corrections[-1]).real
            gains += (
                np.abs(parallel.summed(self._comm, shares)).reshape(-1, len(values)).sum(axis=0)
            )
        return corrections, gains * len(self._bases) / len(self._distinct) / np.abs(pairs.norms)

    def _smoothed(self, functions: np.ndarray, bases: list[_Basis] | None = None) -> np.ndarray:
        """The preconditioner's image of (z, ·)."""
        parts = []
        for basis, rows in zip(bases or self._bases, self._by_part(functions), strict=False):
            rows = basis.applied(basis.part.mass, basis.split(rows) * basis.part.free.ravel())
            parts.append(basis.part.precondition(rows.reshape(len(rows), *basis.part.free.shape)))
        return np.concatenate(parts * (len(self._bases) // len(parts)), axis=2)

    def _by_part(self, functions: np.ndarray) -> list[np.ndarray]:
        return [
            functions[:, :, p.columns].reshape(len(functions), p.free.size) for p in self._parts
        ]

    def _per_part(self, coefficients: np.ndarray) -> list[np.ndarray]:
        return np.split(coefficients, [self._bases[0].size])[: len(self._bases)]

    def _coefficients(self, functions: np.ndarray) -> np.ndarray:
        parts = zip(self._bases, self._by_part(functions), strict=True)
        return np.vstack([basis.products(basis.rows[2], rows) for basis, rows in parts])

    def _joined(self, kind: int, coefficients: np.ndarray) -> np.ndarray:
        count = coefficients.shape[1]
        parts = zip(self._bases, self._per_part(coefficients), strict=True)
        return np.concatenate(
            [
                basis.combined(kind, own).reshape(count, *basis.part.free.shape)
                for basis, own in parts
            ],
            axis=2,
        )
