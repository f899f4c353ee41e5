"""The symmetry that a run uses: which part of the domain it meshes, and how the rest follows."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Symmetry:
    """The mesh covers x ≥ 0 for each mirror x; if `axial`, the half-plane of ρ (and z).

    Attributes:
        dim: Of the whole domain.
        mirrors: The axes that are normal to mirror planes.
        odd: Those mirrors in which the state changes sign.
        winding: The m of an axial state f(ρ, z)·exp(imθ).
    """

    dim: int
    mirrors: tuple[int, ...] = ()
    odd: tuple[int, ...] = ()
    axial: bool = False
    winding: int = 0

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"mirrors": list(self.mirrors), "odd": list(self.odd)}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Symmetry":
        axes: dict[str, Any] = {name: tuple(fields.get(name, ())) for name in ("mirrors", "odd")}
        return cls(**fields | axes)

    @property
    def axes(self) -> list[int]:
        """Those of the whole domain that the mesh has. ρ runs along x."""
        return [axis for axis in range(self.dim) if not (self.axial and axis == 1)]

    @property
    def planes(self) -> dict[int, bool]:
        """The mesh's axes that begin at 0, and whether the state is free there, or zero."""
        planes = {self.axes.index(axis): axis not in self.odd for axis in self.mirrors}
        return planes | ({0: not self.winding} if self.axial else {})

    @property
    def unconstrained(self) -> "Symmetry":
        """With the same mesh, on whose planes a function may have any value."""
        return replace(self, odd=(), winding=0)

    @property
    def reflections(self) -> list[tuple[int, int]]:
        """The mesh's axis for each mirror, and the factor that the state takes across it."""
        return [(self.axes.index(axis), -1 if axis in self.odd else 1) for axis in self.mirrors]

    def with_mirror_images(self, points: np.ndarray) -> np.ndarray:
        """The mesh's points, with the coordinates last, and along the first axis their images."""
        for axis, _ in self.reflections:
            points = np.concatenate([points, points * (1 - 2 * np.eye(len(self.axes))[axis])])
        return points

    @property
    def names(self) -> list[str]:
        return ["axial"] * self.axial + ["xyz"[axis] for axis in self.mirrors]

    def measure(self, x: np.ndarray) -> np.ndarray:
        """The whole domain's volume for a unit of the mesh's, at points of shape (dim, ...)."""
        return 2 ** len(self.mirrors) * (2 * np.pi * x[0] if self.axial else np.ones(x.shape[1:]))

    def embed(self, x: np.ndarray) -> np.ndarray:
        """The mesh's points, of shape (dim, ...), as points of the whole domain."""
        return np.insert(x, 1, 0.0, axis=0) if self.axial else x

    def fold(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of points: their images in the mesh, and the state's factor from there."""
        factors, images = np.sign(points[:, list(self.odd)]).prod(axis=1), points.copy()
        images[:, list(self.mirrors)] = np.abs(points[:, list(self.mirrors)])
        if self.axial:
            images[:, 0] = np.hypot(points[:, 0], points[:, 1])
        if self.winding:
            factors = factors * np.exp(1j * self.winding * np.arctan2(points[:, 1], points[:, 0]))
        return np.ascontiguousarray(images[:, self.axes]), factors

    def cut(self, bounds: np.ndarray) -> np.ndarray:
        """The mesh's bounding box, from the whole domain's."""
        part = bounds[self.axes].astype(float)
        part[list(self.planes), 0] = 0
        return part

    def whole(self, bounds: np.ndarray) -> np.ndarray:
        """The whole domain's bounding box, from the mesh's."""
        whole = bounds.copy()
        whole[list(self.planes), 0] = -whole[list(self.planes), 1]
        return np.insert(whole, 0, whole[0], axis=0) if self.axial else whole

    def images(self, x: np.ndarray) -> list[np.ndarray]:
        """Points of the whole domain that the mesh's stand for: all, or a few of each circle."""
        images = [self.embed(x)]
        flips = self.mirrors + ((0,) if self.axial else ())
        for axis in flips:
            images += [np.where(np.arange(self.dim)[:, None] == axis, -y, y) for y in images]
        return images + [y[[1, 0, 2][: self.dim]] for y in images if self.axial]
