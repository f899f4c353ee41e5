"""What all pictures share: a state's geometry and units, its planes, and the figure.

They are drawn without pyplot, so they need no display.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..fem.evaluation import centre_of, covers, values_at
from .record import Record
from .snapshot import Snapshot, bloch_phase

_CURVE_POINTS = 4000
_LONGEST_PANEL = 5  # proportions beyond which a plane is stretched to fit


@dataclass
class Subject:
    """What the pictures need of a state. Its methods are collective."""

    snapshot: Snapshot
    record: Record

    @property
    def dim(self) -> int:
        return self.snapshot.symmetry.dim

    @cached_property
    def bounds(self) -> np.ndarray:
        return self.snapshot.bounds()

    def sample(self, points: np.ndarray) -> np.ndarray:
        """From the shape (..., dim) to (..., species)."""
        rows = points.reshape(-1, self.dim)
        values = values_at(*self.snapshot.on_mesh(), self.snapshot.species, rows)
        return (values * bloch_phase(self.record, rows)).reshape(*points.shape[:-1], -1)

    def in_cells(self, places: np.ndarray | None = None) -> np.ndarray:
        """These barycentric places, or the corners, in all cells and their mirror images, with the
        shape (cell, place, the mesh's dim)."""
        space = self.snapshot.on_mesh()[0]
        own = space.corners if places is None else space.positions(places).transpose(1, 2, 0)
        return space.symmetry.with_mirror_images(np.concatenate(space.comm.allgather(own)))

    def centre(self) -> np.ndarray:
        """Of the cloud; or of one half of it, if it has a node there."""
        space, u = self.snapshot.on_mesh()
        centre = centre_of(space, u)
        centre[[axis for axis, is_free in space.symmetry.planes.items() if is_free]] = 0
        return space.symmetry.embed(centre) * [1 - space.symmetry.axial, 1, 1]

    def title(self, species: int) -> str:
        return f"component {species + 1}" * (self.snapshot.species > 1)

    @cached_property
    def scales(self) -> "Scales":
        return _scales(self.record, self.dim)


@dataclass
class Scale:
    """From the solver's unit to the one shown."""

    factor: float = 1.0
    unit: str = ""

    def label(self, name: str) -> str:
        return f"{name} ({self.unit})" if self.unit else name


@dataclass
class Scales:
    length: Scale
    energy: Scale
    density: Scale

    @property
    def density_label(self) -> str:
        return self.density.label("density") if self.density.unit else "density |u|²"


def _scales(record: Record, dim: int) -> Scales:
    if not (laboratory := record.get("laboratory")):
        return Scales(Scale(), Scale(), Scale())
    length, units = laboratory["length_unit_um"], record["problem"]["units"]
    return Scales(
        length=Scale(length, "µm"),
        energy=Scale(units["trap_frequency_hz"], "h × Hz"),
        density=Scale(np.sum(units["atoms"]) / length**dim, "atoms/µm" + ("", "²", "³")[dim - 1]),
    )


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows plain figures only once pyplot is in use."""
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def new_figure(columns: int = 1, rows: int = 1, size: float = 1) -> tuple[Figure, Any]:
    figure = _Picture(figsize=(5.4 * size * columns, 4.4 * size * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


@dataclass
class Plane:
    """The domain in 2D, or a slice of it in 3D."""

    subject: Subject
    along: list[int]  # its two axes
    through: np.ndarray  # a point
    pixels: int = 400  # along each side

    @property
    def normal(self) -> int:
        return 3 - sum(self.along)

    @property
    def extent(self) -> np.ndarray:
        return self.subject.scales.length.factor * self.subject.bounds[self.along].ravel()

    @cached_property
    def points(self) -> np.ndarray:
        points = np.tile(self.through, (self.pixels, self.pixels, 1))
        fractions = (np.arange(self.pixels) + 0.5) / self.pixels
        ticks = [low + fractions * (high - low) for low, high in self.subject.bounds[self.along]]
        points[..., self.along] = np.stack(np.meshgrid(*ticks), axis=-1)
        return points

    @cached_property
    def values(self) -> np.ma.MaskedArray:
        """For each pixel and species, masked outside the domain."""
        points = self.points
        values = self.subject.sample(points)
        outside = ~values.any(axis=-1)
        outside[outside] = ~covers(self.subject.snapshot.on_mesh()[0], points[outside])
        return np.ma.masked_where(np.broadcast_to(outside[..., None], values.shape), values)

    def show(self, axes: Any, pixels: np.ndarray, label: str, **style: Any) -> None:
        image = axes.imshow(pixels, origin="lower", extent=self.extent, **style)
        axes.figure.colorbar(image, label=label)

    def frame(self, axes: Any, title: str = "") -> None:
        length, sides = self.subject.scales.length, np.diff(self.extent)[::2]
        x, y = (length.label("xyz"[axis]) for axis in self.along)
        aspect = "equal" if sides.max() < _LONGEST_PANEL * sides.min() else "auto"
        axes.set(xlim=self.extent[:2], ylim=self.extent[2:], xlabel=x, ylabel=y, aspect=aspect)
        if self.subject.dim == 3:
            height = length.factor * self.through[self.normal]
            title += ", " * bool(title) + f"{'xyz'[self.normal]} = {height:.4g} {length.unit}"
        axes.set_title(title.strip())


def slices(subject: Subject) -> Iterator[Plane]:
    """In 3D, three slices through the middle of the cloud."""
    if subject.dim == 2:
        yield Plane(subject, [0, 1], np.zeros(2))
        return
    digits = 2 - int(np.log10(np.ptp(subject.bounds, axis=1).min()) // 1)
    middle = subject.centre().round(digits) + 0.0  # and never −0
    for along in ([0, 1], [0, 2], [1, 2]):
        yield Plane(subject, along, middle)


def intervals(subject: Subject) -> np.ndarray:
    ends = np.sort(subject.in_cells()[:, :, 0])
    return ends[np.argsort(ends[:, 0])]


def curve_points(subject: Subject) -> np.ndarray:
    ends = intervals(subject)
    return np.linspace(ends[:, 0], ends[:, 1], 2 + _CURVE_POINTS // len(ends), axis=1).ravel()
