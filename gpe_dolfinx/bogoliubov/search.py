"""The lowest Bogoliubov modes of a state on one mesh. docs/method.md explains the search."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..fem.hessian import Form, Points, assembled
from ..runtime import parallel
from ..runtime.errors import SolverError
from .pencil import Pencil
from .sectors import Background, Sector, pointwise, sectors
from .zero_modes import ZeroModes

SHIFT = 1e-5  # times M / (rms radius)², is added to H to make it regular; ω moves by its square
_MARGIN = 1.02  # modes this far above the last one are kept, as their order may yet change
_SAME = 1e-9  # of the highest frequency: closer ones count as equal
_LEAST_BATCH = 4
_MOST_EIGENVALUES = 700  # in one sector
_EDGE = 1e-3  # of the peak density


@dataclass
class Mode:
    """Attributes:
    eigenvalue, z: Of H z = ω B z in the sector, with ‖z‖ = 1.
    norm: |z·B·z|, or where that vanishes the product with z's partner. The smaller it is, the
        more ω feels a change of H.
    is_conjugate: Whether the mode is z's conjugate, which has the opposite ω, norm and turns.
    """

    sector: Sector
    eigenvalue: complex
    z: np.ndarray
    norm: float
    is_conjugate: bool

    @property
    def frequency(self) -> complex:
        return -self.eigenvalue.conjugate() if self.is_conjugate else self.eigenvalue

    @property
    def turns(self) -> int:
        return -self.sector.turns if self.is_conjugate else self.sector.turns

    def u_and_v(self) -> np.ndarray:
        """Of shape (node, 2, species), with ‖u‖² − ‖v‖² = 1; or ‖u‖² + ‖v‖² = 1 if it grows."""
        pair = (self.z @ self.sector.to_u_and_v.T).reshape(len(self.z), 2, self.sector.width // 2)
        pair = pair[:, ::-1].conj() if self.is_conjugate else pair
        return pair if self.eigenvalue.imag else pair * np.sqrt(2 / self.norm)


class _Ritz(NamedTuple):
    eigenvalue: complex
    coefficients: np.ndarray
    norm: float  # with its sign, if the eigenvalue is real


def lowest_modes(
    background: Background, count: int, ceiling: float, between: Callable[[], None]
) -> list[Mode]:
    """The first `count` below the `ceiling`, those just above them, and all that grow; ascending.

    `between` is called between the long steps, and may raise. Collective.
    """
    search, energy = _Search(background, count, ceiling, between), background.energy
    last_turns = _most_hidden_turns(background)
    for turns in itertools.count():
        group = sectors(energy, turns)
        matrices = search.matrices(group[0])
        with parallel.closing(energy.space.comm, lambda: [m.destroy() for m in matrices]):  # noqa: B023
            found = [search.add(sector, matrices) for sector in group]
        if not energy.space.symmetry.axial or (turns >= last_turns and not any(found)):
            return search.modes
    raise AssertionError


def _most_hidden_turns(background: Background) -> float:
    """Beyond this l the frequencies rise with l. A flow or a rotation can lower them until then."""
    space, density = background.energy.space, (background.iterate.u**2).sum(axis=1)
    inside = density > _EDGE * parallel.largest(space.comm, density)
    radius = parallel.largest(space.comm, space.node_coordinates()[0, inside])
    heaviest = 1 / background.energy.functional.diffusion.min()
    rotating = 2 * heaviest * abs(background.problem.omega) * radius**2
    return 1 + 3 * abs(space.symmetry.winding) + rotating


class _Search:
    def __init__(
        self, background: Background, count: int, ceiling: float, between: Callable[[], None]
    ) -> None:
        self._background, self._between = background, between
        self._count, self._ceiling = count, ceiling
        self._zero_modes, energy = ZeroModes(background), background.energy
        spread = energy.moments(background.iterate.u)[:, 1].sum()
        self._shift = SHIFT * energy.functional.diffusion.min() / spread
        self.modes: list[Mode] = []

    def matrices(self, sector: Sector) -> list[Any]:
        """H with its shift; B, or B/i; and M. They serve every parity."""
        energy, ones = self._background.energy, np.eye(sector.width)
        levels = np.repeat(self._background.iterate.eigenvalues, 2)

        def hessian(points: Points) -> Form:
            form = self._background.hessian(points)
            for pair, value in pointwise((self._shift - levels) * ones).items():
                form[pair] = form.get(pair, 0) + value
            return sector.restricted(points, form)

        B = sector.symplectic.imag if sector.is_complex else sector.symplectic.real
        forms = hessian, lambda _: pointwise(B), lambda _: pointwise(ones)
        return [assembled(energy.space, sector.width, form) for form in forms]

    def add(self, sector: Sector, matrices: list[Any]) -> bool:
        """Merge a sector's modes with those so far. Returns whether any of them matter."""
        self._between()
        pencil, batch = Pencil(sector.energy.space, matrices, sector.free()), _LEAST_BATCH
        found: list[tuple[_Ritz, bool]] = []
        with parallel.closing(sector.energy.space.comm, pencil.close):
            while True:
                known = self._frequencies(found)
                size, missing = len(pencil.projections[0]), self._count - len(known)
                # Each of H's negative directions belongs to a mode that is negative or grows.
                negative = np.sum(np.linalg.eigvalsh(pencil.projections[0]) < 0)
                if negative >= pencil.negative_count and pencil.reach() > self._cutoff(known):
                    break
                if size > min(_MOST_EIGENVALUES, pencil.size / 2):
                    cause = "this state has too many modes that are negative or grow"
                    raise parallel.shared(SolverError(cause))
                self._between()
                wanted = 2 * missing + 2 if self._ceiling == math.inf else 0
                pencil.extend(min(max(batch, wanted), pencil.size // 4))
                found, batch = self._physical(sector, pencil), 2 * batch
            cutoff = self._cutoff(known)
            new = [
                Mode(sector, omega, sector.with_ghosts(pencil.vector(y)), abs(norm), is_conjugate)
                for (omega, y, norm), is_conjugate in found
                if omega.imag or (-omega.real if is_conjugate else omega.real) <= cutoff
            ]
        kept = [mode for mode in self.modes if mode.frequency.real <= cutoff or mode.frequency.imag]
        self.modes = sorted(kept + new, key=lambda m: (m.frequency.real, -m.frequency.imag))
        return bool(new)

    def _frequencies(self, found: list[tuple[_Ritz, bool]]) -> list[float]:
        own = [ritz.eigenvalue.real * (1 - 2 * is_conjugate) for ritz, is_conjugate in found]
        return sorted([*own, *(mode.frequency.real for mode in self.modes)])

    def _cutoff(self, known: list[float]) -> float:
        last = known[self._count - 1] if len(known) >= self._count else math.inf
        return min(max(last * _MARGIN, last / _MARGIN), self._ceiling)

    def _physical(self, sector: Sector, pencil: Pencil) -> list[tuple[_Ritz, bool]]:
        """Of each eigenpair and its conjugate, the one that has a positive norm or grows."""
        shifted, B, M = pencil.projections
        comm, unit = sector.energy.space.comm, 1j if sector.is_complex else 1
        pairs = parallel.on_root(comm, lambda: _ritz(shifted - self._shift * M, B, M, unit))
        functions = (sector.with_ghosts(pencil.vector(ritz.coefficients)) for ritz in pairs)
        zeros, found = self._zero_modes.among(sector, functions), []
        for ritz in (ritz for number, ritz in enumerate(pairs) if number not in zeros):
            growth = ritz.eigenvalue.imag
            if growth > 0 or (growth == 0 and ritz.norm > 0):
                found.append((ritz, False))
            # With l = 0 the conjugate is one of the sector's own eigenpairs.
            if sector.turns and (growth > 0 or (growth == 0 and ritz.norm < 0)):
                found.append((ritz, True))
        return found


def _ritz(H: np.ndarray, B: np.ndarray, M: np.ndarray, unit: complex) -> list[_Ritz]:
    """The eigenpairs of H y = ω·unit·B y by rising |ω|, with y·M·y = 1."""
    basis = np.linalg.inv(np.linalg.cholesky(M)).T
    H, B = (basis.T @ matrix @ basis for matrix in ((H + H.T) / 2, B))
    values, vectors = scipy.linalg.eig(H, B)
    finite = np.isfinite(values)
    values, vectors, B = values[finite] / unit, vectors[:, finite].astype(complex), unit * B
    noise = _SAME * np.abs(values).max(initial=0)
    values.real[np.abs(values.real) < noise] = 0
    values.imag[np.abs(values.imag) < noise] = 0
    real = np.flatnonzero(values.imag == 0)
    real = real[np.argsort(values.real[real])]
    for equal in np.split(real, 1 + np.flatnonzero(np.diff(values.real[real]) > noise)):
        if len(equal) > 1:  # any mix of them is an eigenvector, so choose orthogonal ones
            span = np.linalg.qr(vectors[:, equal])[0]
            vectors[:, equal] = span @ np.linalg.eigh(span.conj().T @ B @ span)[1]
    vectors /= np.linalg.norm(vectors, axis=0)
    products = vectors.conj().T @ B @ vectors
    norms = np.where(values.imag == 0, products.diagonal().real, np.abs(products).max(axis=0))
    order = np.argsort(np.abs(values))
    return [_Ritz(complex(values[k]), basis @ vectors[:, k], float(norms[k])) for k in order]
