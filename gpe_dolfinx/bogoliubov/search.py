"""The lowest Bogoliubov modes of a state on one mesh. docs/modes.md explains the search."""

import itertools
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from ..runtime import parallel
from ..runtime.errors import SolverError
from .davidson import Davidson
from .numbers import NUMBERS
from .operators import Cellwise, Hessian
from .sectors import Background, Label, Sector, parities
from .zero_modes import ZeroModes


@dataclass(eq=False)
class Eigenpair:
    """Attributes:
    eigenvalue, z: Of H z = ω B z in the sector, with ‖z‖ = 1.
    norm: |z·B·z|, or where that vanishes the product with z's partner. The smaller it is, the
        more ω feels a change of H.
    algebraic_error: Of ω, to first order.
    """

    sector: Sector
    eigenvalue: complex
    z: np.ndarray
    norm: float
    algebraic_error: float


@dataclass
class Mode:
    """Attributes:
    is_conjugate: Whether the mode is z's conjugate, which has the opposite ω and norm.
    """

    pair: Eigenpair
    azimuthal: int
    is_conjugate: bool = False

    @property
    def frequency(self) -> complex:
        return -self.pair.eigenvalue.conjugate() if self.is_conjugate else self.pair.eigenvalue

    def u_and_v(self, grows: bool) -> np.ndarray:
        """Of shape (node, 2, species), with ‖u‖² − ‖v‖² = 1; or ‖u‖² + ‖v‖² = 1 if it grows."""
        z, sector = self.pair.z, self.pair.sector
        both = (z @ sector.to_u_and_v.T).reshape(len(z), 2, sector.width // 2)
        both = both[:, ::-1].conj() if self.is_conjugate else both
        return both if grows else both * np.sqrt(2 / self.pair.norm)


@dataclass
class Row:
    """What is found for one wave vector.

    Attributes:
        modes: By rising frequency: those that are wanted, those just above, and all that grow.
        pairs: Each sector's first eigenpairs, as far as they hold these modes.
        zero_count: How many zero modes were left out.
        found_count: How many modes there were before those beyond the margin were dropped.
    """

    modes: list[Mode] = field(default_factory=list)
    pairs: dict[Label, list[Eigenpair]] = field(default_factory=dict)
    zero_count: int = 0
    found_count: int = 0

    def functions(self) -> dict[Label, np.ndarray]:
        return {label: np.array([pair.z for pair in own]) for label, own in self.pairs.items()}


@dataclass
class Search:
    """Its methods are collective.

    Attributes:
        ceiling: No mode is sought above it.
        precision: Of the eigenvalues, relative to `scale`; or to their own size if that is larger.
        petsc: The options for multigrid, or None if H is factorised.
        between: It is called between the long steps, and may raise.
    """

    background: Background
    count: int
    ceiling: float
    precision: float
    scale: float
    petsc: str | None
    between: Callable[[], None]

    def __post_init__(self) -> None:
        self._cells = Cellwise(self.background.energy.space)
        self._zero_modes = ZeroModes(self.background)

    def row(
        self, wavevector: tuple[float, ...], known: dict[Label, np.ndarray], is_full: bool
    ) -> Row:
        """Improve the `known` functions. A full search also seeks further modes in every sector."""
        energy, row = self.background.energy, Row()
        symmetry, last = energy.space.symmetry, self._rising_from() if is_full else 0
        known = {label._replace(wavevector=wavevector): z for label, z in known.items()}
        for azimuthal in itertools.count() if is_full else sorted({own.azimuthal for own in known}):
            labels = [Label(odd, azimuthal, wavevector) for odd in parities(symmetry)]
            sectors = [Sector(energy, label) for label in labels if is_full or label in known]
            with ExitStack() as stack:
                hessian = Hessian(self.background, self._cells, sectors[0], stack)
                sizes = [self._add(row, s, hessian, known.get(s.label), is_full) for s in sectors]
            if is_full and (not symmetry.axial or (azimuthal >= last and not any(sizes))):
                break
        cutoff, row.found_count = self._cutoff(row.modes), len(row.modes)
        row.modes = [
            mode for mode in row.modes if mode.frequency.real <= cutoff or mode.frequency.imag
        ]
        used = {mode.pair for mode in row.modes}
        for label, pairs in list(row.pairs.items()):
            while pairs and pairs[-1] not in used:
                pairs.pop()
            if not pairs:
                del row.pairs[label]
        return row

    def _rising_from(self) -> float:
        """From this l on, H grows with l at every point of the mesh, since the centrifugal term
        outweighs the rotation's. So the sectors after an empty one are empty."""
        space, functional = self.background.energy.space, self.background.energy.functional
        rotating = abs(self.background.problem.omega) * space.bounds[0, 1] ** 2
        return max(1, abs(space.symmetry.winding) + rotating / functional.diffusion.min())

    def _add(
        self, row: Row, sector: Sector, hessian: Hessian, known: np.ndarray | None, is_full: bool
    ) -> int:
        """Merge a sector's modes into the row. Returns how many of its eigenpairs matter."""
        self.between()
        with ExitStack() as stack:
            davidson, cutoff = self._davidson(sector, hessian, stack), self._cutoff(row.modes)
            size = 0 if known is None else len(known)
            batch = 0 if size else self._batch(sector, len(row.modes), cutoff, np.empty(0))
            if known is not None:
                davidson.add(known[:, : self._cells.space.owned])
            while True:
                if (size := size + batch) > min(
                    NUMBERS.most_eigenvalues, self._cells.space.unknowns
                ):
                    cause = "this state has too many modes that are negative or grow"
                    raise parallel.shared(SolverError(cause))
                if batch:
                    davidson.add_random(batch)
                davidson.converge(
                    size, self._allowed(cutoff if batch else math.inf, is_full), self.between
                )
                pairs = self._pairs(sector, davidson, size)
                modes, motions = self._modes(pairs, davidson)
                cutoff = self._cutoff(row.modes + modes)
                sizes = np.abs(davidson.pairs.values[:size])
                lack_energy = davidson.pairs.lack_energy
                if lack_energy[size:].any() or not davidson.has_all_negative_directions():
                    inside, batch = size, size
                else:
                    inside = len(np.trim_zeros(lack_energy[:size] | (sizes <= cutoff), "b"))
                    # A block of random functions that ends above the cutoff has passed all below.
                    if not is_full or (batch and inside < size):
                        break
                    batch = (
                        self._batch(sector, len(row.modes + modes), cutoff, sizes) if batch else 1
                    )
                davidson.restart(size := inside)
        row.modes = sorted(row.modes + modes, key=lambda m: (m.frequency.real, -m.frequency.imag))
        row.pairs[sector.label] = pairs
        row.zero_count += motions + davidson.zero_count
        return inside

    def _davidson(self, sector: Sector, hessian: Hessian, stack: ExitStack) -> Davidson:
        space, parts = self._cells.space, hessian.parts(sector, self.petsc, self.precision, stack)
        internal = self._zero_modes.internal[:, : space.owned] @ sector.to_amplitudes.conj()
        internal = internal if sector.label == Label(space.symmetry.odd) else internal[:0]
        is_mirrored, slowest = hessian.has_mirrored_spectrum, self.background.slowest
        return Davidson(space.comm, parts, sector.symplectic, internal, is_mirrored, slowest)

    def _batch(self, sector: Sector, found: int, cutoff: float, sizes: np.ndarray) -> int:
        """How many more eigenvalues should reach beyond the cutoff, after those of these sizes."""
        if cutoff == math.inf:
            return 1 + math.ceil(
                (self.count - found) * (1 + NUMBERS.margin) / (1 + bool(sector.label.azimuthal))
            )
        if not len(sizes):
            return 1
        return 1 + math.ceil(len(sizes) * np.clip(cutoff / sizes[-1] - 1, 0, 1))

    def _allowed(self, cutoff: float, is_full: bool) -> Callable[[np.ndarray], np.ndarray]:
        precision = min(self.precision, NUMBERS.probe) if is_full else self.precision
        return lambda sizes: (
            np.where(sizes > cutoff, NUMBERS.probe, precision) * np.maximum(sizes, self.scale)
        )

    def _cutoff(self, modes: list[Mode]) -> float:
        lowest = sorted(mode.frequency.real for mode in modes)[: self.count]
        if len(lowest) < self.count:
            return self.ceiling
        margin = NUMBERS.margin * max(-lowest[0], lowest[-1], self.background.slowest)
        return min(lowest[-1] + margin, self.ceiling)

    def _pairs(self, sector: Sector, davidson: Davidson, count: int) -> list[Eigenpair]:
        (values, _, norms), functions = davidson.pairs, davidson.functions(count)
        return [
            Eigenpair(
                sector, complex(value), self._cells.with_ghosts(z), abs(float(norm)), float(error)
            )
            for z, value, norm, error in zip(
                functions, values, norms, davidson.errors, strict=False
            )
        ]

    def _modes(self, pairs: list[Eigenpair], davidson: Davidson) -> tuple[list[Mode], int]:
        """Of each eigenpair and its conjugate, the one that has a positive norm or grows; and how
        many of these are left out as free motions."""
        sector, modes = pairs[0].sector, []
        azimuthal, is_mirrored = sector.label.azimuthal, davidson.is_mirrored
        for pair, norm in zip(pairs, davidson.pairs.norms, strict=False):
            if (growth := pair.eigenvalue.imag) >= 0 and norm > 0:
                modes.append(Mode(pair, azimuthal))
                if azimuthal and is_mirrored:
                    modes.append(Mode(pair, -azimuthal))
            if azimuthal and not is_mirrored and (growth > 0 or norm < 0):
                modes.append(Mode(pair, -azimuthal, is_conjugate=True))
        shapes = (mode.pair.z @ sector.to_amplitudes.T for mode in modes)
        motions = self._zero_modes.motions_among(sector.label, shapes)
        return [mode for number, mode in enumerate(modes) if number not in motions], len(motions)
