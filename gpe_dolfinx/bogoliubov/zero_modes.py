"""The changes of a state that cost nothing: internal rotations, and motions in space."""

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..fem.hessian import Points
from ..model.density import Compiled, Density
from ..model.potentials import scattered_points
from ..runtime import parallel
from .numbers import NUMBERS
from .sectors import Background, Label, times_i

_SAMPLES = 256
_EXACT = 1e-11  # of a sum's terms: what round-off may leave of it
_INDEPENDENT = 1e-4  # of a shape's square, that must be left beside the others


class Motion(NamedTuple):
    label: Label  # of the sector that it lies in
    amplitudes: np.ndarray  # Z of shape (component, cell, node), with a norm of about 1 or less


class ZeroModes:
    """Those of one state. All is collective."""

    def __init__(self, background: Background) -> None:
        self._background, self._space = background, background.energy.space

    @cached_property
    def internal(self) -> np.ndarray:
        """Z for each rotation among the phases and the species that leaves E − μN as it is, of
        shape (rotation, node, component). They are exact on any mesh, but may be dependent."""
        whole, iterate = self._background.whole, self._background.iterate
        u = np.zeros((len(iterate.u), whole.components))
        u[:, :: whole.components // iterate.u.shape[1]] = iterate.u
        peak, levels = parallel.largest(self._space.comm, np.abs(u)), iterate.eigenvalues
        rotations = parallel.on_root(self._space.comm, lambda: _rotations(whole, levels, peak))
        return u @ rotations.transpose(0, 2, 1) / np.sqrt(iterate.norms.sum())

    @cached_property
    def motions(self) -> list[Motion]:
        """Shifts and turns. A mesh gives them small frequencies."""
        symmetry, found = self._space.symmetry, []
        for axes, matrix in self._allowed_motions():
            x = np.concatenate([symmetry.embed(self._nodes.x), np.ones_like(self._nodes.x[:1])])
            jets = self._background.jets(self._nodes)
            terms = np.tensordot(matrix[:-1], x, 1) * jets[:, 1:]
            size = parallel.total(self._space.comm, np.abs(terms) ** 2 * self._nodes.weights)
            # The slopes of a uniform gas are only noise, which must not be scaled up.
            size += _INDEPENDENT * self._background.iterate.norms.sum() / np.ptp(self._bounds) ** 2
            if self._clears_the_walls(change := terms.sum(axis=1) / np.sqrt(size)):
                odd = set(symmetry.odd) ^ (set(axes) & set(symmetry.mirrors))
                label = Label(tuple(sorted(odd)), int(symmetry.axial and 0 in axes))
                found.append(Motion(label, change))
        return found

    def of_the_state(self) -> list[np.ndarray]:
        """Independent ones among the functions of the state's own space."""
        space, own = self._space, Label(self._space.symmetry.odd)
        shapes = [
            *map(self._in_cells, self.internal),
            *(m.amplitudes for m in self.motions if m.label == own),
        ]
        if not shapes:
            return []
        basis = self._orthonormal(np.array(shapes)[:, :: len(shapes[0]) // space.components])
        return [space.from_cell_values(np.moveaxis(shape, 0, 2)) for shape in basis]

    def motions_among(self, label: Label, functions: Iterable[np.ndarray]) -> list[int]:
        """Which of a sector's modes they are, by their Z. These must come by rising |ω|."""
        shapes = [motion.amplitudes for motion in self.motions if motion.label == label]
        if not shapes:
            return []
        is_own = label == Label(self._space.symmetry.odd)
        internal = [self._in_cells(Z) for Z in self.internal if is_own]
        basis = self._orthonormal(np.array(internal + shapes))
        most = len(basis) - (len(self._orthonormal(np.array(internal))) if internal else 0)
        most, found = most * (2 if label.azimuthal else 1), []  # type: ignore[var-annotated]
        for number, Z in enumerate(itertools.islice(functions, 4 * most + 4)):
            Z = self._in_cells(Z)[None]
            overlap = np.sum(np.abs(self._products(basis, Z)) ** 2) / self._products(Z, Z).real
            if len(found) < most and overlap.item() > NUMBERS.overlap:
                found.append(number)
        return found

    @cached_property
    def _nodes(self) -> Points:
        return Points(self._space, slice(None), at_nodes=True)

    @cached_property
    def _bounds(self) -> np.ndarray:
        return self._space.symmetry.whole(self._space.bounds)

    def _in_cells(self, Z: np.ndarray) -> np.ndarray:
        return np.moveaxis(self._space.cell_values(Z), 2, 0)

    def _products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        shares = np.tensordot(a.conj(), b * self._nodes.weights, ((1, 2, 3), (1, 2, 3)))
        return parallel.summed(self._space.comm, shares)

    def _orthonormal(self, shapes: np.ndarray) -> np.ndarray:
        sizes, directions = np.linalg.eigh(self._products(shapes, shapes))
        kept = sizes > _INDEPENDENT
        return np.tensordot((directions[:, kept] / np.sqrt(sizes[kept])).T, shapes, 1)

    def _allowed_motions(self) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
        """Along each axis, and around each, as matrices on the points (x, 1)."""
        symmetry, boundary = self._space.symmetry, self._space.mesh.frame.boundary
        dim, periodic = symmetry.dim, {period.axis for period in boundary.periods}
        for axes in itertools.combinations(range(dim + 1), 2):
            matrix = np.zeros((dim + 1, dim + 1))
            matrix[axes], matrix[axes[::-1]] = 1, -(dim not in axes)
            barred = {
                *boundary.reflecting,
                *([] if dim in axes else periodic),
                *[1] * symmetry.axial,
            }
            if barred & set(axes) or not self._leaves_the_density(matrix):
                continue
            if symmetry.axial and 0 in axes:  # with its twin in y
                matrix = matrix + 1j * matrix[np.ix_(*[[1, 0, *range(2, dim + 1)]] * 2)]
            yield axes, matrix

    def _leaves_the_density(self, matrix: np.ndarray) -> bool:
        density, dim = self._background.whole, len(matrix) - 1
        dipoles = [force.direction for force in density.forces if force.direction is not None]
        if any(field.grids for field in density.gas.fields.values()) or any(
            (matrix[:dim, :dim] @ direction).any() for direction in dipoles
        ):
            return False
        step = np.append(np.ones(dim), np.ptp(self._bounds, axis=1).min() / 4)
        move, x = scipy.linalg.expm(0.3 * matrix * step), scattered_points(self._bounds, _SAMPLES)
        jets = np.random.default_rng(0).random((density.components, 1 + dim, x.shape[1]))

        def sampled(x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            fields = [field.sample(x) for field in density.gas.fields.values()]
            return _compiled(density)(np.concatenate([x, jets[:, 0], *slopes, fields]))[0]

        rotation, shift = move[:dim, :dim], move[:dim, dim:]
        try:
            pair = sampled(x, jets[:, 1:]), sampled(rotation @ x + shift, rotation @ jets[:, 1:])
        except ValueError:  # a function that has no value outside its domain
            return False
        return bool(np.allclose(*pair, rtol=_EXACT, atol=_EXACT))

    def _clears_the_walls(self, change: np.ndarray) -> bool:
        if self._background.energy.functional.is_in_free_space:
            return True
        space, sizes = self._space, np.abs(change).max(axis=0)
        at_walls = parallel.largest(
            space.comm, sizes[np.isin(space.dofs, space.nodes_on(*space.walls))]
        )
        return at_walls <= NUMBERS.free_at_wall * parallel.largest(space.comm, sizes)


@lru_cache(maxsize=4)
def _compiled(density: Density) -> Compiled:
    """The density, and then its derivative by each jet."""
    return density.compiled([density.density, *density.derivative.values()], density.inputs)


def _rotations(density: Density, eigenvalues: np.ndarray, amplitude: float) -> np.ndarray:
    """The generators under which the density, less the levels, is stationary at random jets. They
    are anti-Hermitian matrices on the species, and act here on real and imaginary parts."""
    random, width, dim = np.random.default_rng(0), density.components, density.symmetry.dim
    generators = []
    for j, k in np.ndindex(density.species, density.species):
        entry = np.zeros((density.species,) * 2)
        entry[j, k] = 1
        symmetric = np.kron(entry + entry.T, times_i(2))
        generators.append(symmetric if j <= k else np.kron(entry - entry.T, np.eye(2)))
    jets = amplitude * random.normal(size=(width, 1 + dim, _SAMPLES))
    values = {id(field): random.random(_SAMPLES) for field in density.gas.fields.values()}
    fields = [values[id(field)] for field in density.gas.fields.values()]
    inputs = np.concatenate([random.normal(size=(dim, _SAMPLES)), jets[:, 0], *jets[:, 1:], fields])
    slopes = np.nan_to_num(_compiled(density)(inputs)[1:]).reshape(jets.shape)
    size = np.linalg.norm(slopes * jets)
    slopes[:, 0] -= np.repeat(eigenvalues, 2)[:, None] * jets[:, 0]
    changes = np.einsum("csp,gcd,dsp->pg", slopes, generators, jets)
    _, sizes, directions = np.linalg.svd(changes, full_matrices=False)
    return np.tensordot(directions[sizes <= _EXACT * size], generators, 1)
