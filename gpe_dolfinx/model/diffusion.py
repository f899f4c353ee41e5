"""The gradient part of the metric, ∇v·D∇w, read off the whole density. D is an inverse mass."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ..runtime.errors import InputError, brief
from .density import Density, diff
from .potentials import format_point, scattered_points

_DENSE = 1e4  # an amplitude at which a term of higher order leads


class Diffusion:
    """D for each species: the density's second derivative by the gradient, in a thin gas.

    Args:
        bounds: Of the whole domain.
    """

    def __init__(self, density: Density, bounds: np.ndarray) -> None:
        self._density, self._bounds = density, density.symmetry.cut(bounds)
        self._terms = [
            (name, e) for name, e in density.densities if density.uses(e, density.slopes)
        ]
        self._sum = sum(e for _, e in self._terms)

    @cached_property
    def parts(self) -> list[str]:
        """The names of those that are quadratic in the gradient."""
        density = self._density
        return [
            name
            for name, e in density.parts.items()
            if np.allclose(
                4 * density.probed([e]), density.probed([e], density.slopes, 2), 1e-12, 0
            )
            or name == "kinetic"
        ]

    @cached_property
    def tensors(self) -> list[list[list[Any]]]:
        """In UFL, by species and two axes. They may depend on x."""
        density, slots = self._density, range(1, 1 + len(self._bounds))
        empty = {s.ufl_operands[0]: ufl.zero() for s in density.jets.values()}
        return [
            [
                [
                    self._softening
                    * ufl.replace(ufl.as_ufl(density.within_species(self._sum, j, a, b)), empty)
                    for b in slots
                ]
                for a in slots
            ]
            for j in range(density.species)
        ]

    def at(self, x: np.ndarray) -> np.ndarray:
        """Of shape (point, species, axis, axis), for points of shape (axis, point)."""
        if self._is_standard:
            return np.multiply.outer(np.tile(self.least, (x.shape[1], 1)), np.eye(len(x)))
        return self._softening * self._blocks(self._matrices(self._sum, x))

    @cached_property
    def least(self) -> np.ndarray:
        """Each species' smallest eigenvalue of D anywhere."""
        if self._is_standard:
            density = self._density
            entries = [density.within_species(self._sum, j, 1, 1) for j in range(density.species)]
            return density.probed(entries)[:, 0].copy()
        lowest = np.linalg.eigvalsh(self.at(self._samples))[:, :, 0]
        return np.where(lowest > 0, lowest, np.inf).min(axis=0)  # the rest is outside the domain

    @cached_property
    def is_scalar(self) -> bool:
        """Whether `least` is all there is to D."""
        scalars = np.multiply.outer(self.least, np.eye(len(self._bounds)))
        return self._is_standard or np.allclose(
            self.at(self._samples), scalars, 0, 1e-12 * self.least.min()
        )

    def check_positive(self, x: np.ndarray | None = None) -> None:
        """Refuse terms that leave no positive kinetic energy: at one of the points x of the mesh,
        or else anywhere at all. Short waves would then lower E without end."""
        for amplitude in () if self._is_standard else (0, _DENSE):
            points = self._samples if x is None else x
            levels, waves = np.linalg.eigh(self._matrices(self._sum, points, amplitude))
            bad = levels[:, 0] <= (-1e-12 if amplitude else 1e-12) * np.abs(levels).max(axis=1)
            if not (bad.all() if x is None else bad.any()):
                continue
            wave = waves[bad][0, :, 0]
            place = "" if x is None else f" at {format_point(x.T[bad][0])}"
            name, _ = min(
                self._terms[1:],
                key=lambda term: wave @ self._matrices(term[1], points, amplitude)[bad][0] @ wave,
            )
            raise InputError(
                f"the term {brief(name)} leaves the energy without a positive kinetic part"
                f"{place}, so it has no minimum"
            )

    @cached_property
    def _is_standard(self) -> bool:
        """Whether only the first term is more than linear in the gradient."""
        density, rest = self._density, [sum(e for _, e in self._terms[1:])]
        none, once, twice = (density.probed(rest, density.slopes, factor) for factor in (0, 1, 2))
        return np.allclose(twice - once, once - none, 0, 1e-13 * np.abs(once).max())

    @cached_property
    def _softening(self) -> float:
        """A term that couples two components' gradients softens some of their combinations. The
        metric has no such coupling, and must be as soft as these."""
        if self._is_standard:
            return 1.0
        whole = self._matrices(self._sum, self._samples)
        whole = whole[np.linalg.eigvalsh(whole)[:, 0] > 0]
        width = np.eye(1 + self._density.is_complex)
        owners = np.kron(np.eye(self._density.species), width.diagonal())
        blocks = np.einsum("pjab,jc,cd->pcadb", self._blocks(whole), owners, np.eye(len(owners.T)))
        ratios = np.linalg.eigvals(np.linalg.solve(blocks.reshape(whole.shape), whole))
        return float(f"{ratios.real.min(initial=1):.2g}")

    @cached_property
    def _samples(self) -> np.ndarray:
        """All over the domain; and near the origin too, since free space is vast."""
        x = scattered_points(self._bounds, 512)
        return np.clip(np.hstack([x, 1e-5 * x, 0 * x[:, :1]]), *self._bounds.T[:, :, None])

    def _matrices(self, term: Any, x: np.ndarray, amplitude: float = 0.0) -> np.ndarray:
        """The second derivatives by all slopes, of shape (point, slope, slope)."""
        density, count = self._density, len(self._density.slopes)
        rest = np.random.default_rng(0).normal(size=(len(density.inputs) - len(x), x.shape[1]))
        entries = [diff(term, a, b) for a in density.slopes for b in density.slopes]
        values = density.compiled(entries, density.inputs)(np.vstack([x, amplitude * rest]))
        return values.T.reshape(-1, count, count)

    def _blocks(self, whole: np.ndarray) -> np.ndarray:
        shape = self._density.species, 1 + self._density.is_complex, len(self._bounds)
        return np.einsum("pjrajrb->pjab", whole.reshape(-1, *shape, *shape)) / shape[1]
