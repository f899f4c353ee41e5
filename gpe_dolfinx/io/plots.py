"""Pictures of states and sweeps. They are drawn without pyplot, so they need no display."""

import io
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..fem.evaluation import covers, values_at
from ..flow.guesses import centre_of
from ..runtime.errors import InputError, check_names
from .record import Record
from .snapshot import Snapshot
from .sweep_folder import Table

_PIXELS = 400  # along each side of a plane
_CURVE_POINTS = 4000
_LONGEST_PANEL = 5  # proportions beyond which a plane is stretched to fit
_EMPTY = 1e-3  # of the peak density: below it the phase means nothing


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
        return values.reshape(*points.shape[:-1], -1)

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
    def scales(self) -> "_Scales":
        return _scales(self.record, self.dim)


@dataclass
class _Scale:
    """From the solver's unit to the one shown."""

    factor: float = 1.0
    unit: str = ""

    def label(self, name: str) -> str:
        return f"{name} ({self.unit})" if self.unit else name


@dataclass
class _Scales:
    length: _Scale
    energy: _Scale
    density: _Scale

    @property
    def density_label(self) -> str:
        return self.density.label("density") if self.density.unit else "density |u|²"


def _scales(record: Record, dim: int) -> _Scales:
    if not (laboratory := record.get("laboratory")):
        return _Scales(_Scale(), _Scale(), _Scale())
    length, units = laboratory["length_unit_um"], record["problem"]["units"]
    return _Scales(
        length=_Scale(length, "µm"),
        energy=_Scale(units["trap_frequency_hz"], "h × Hz"),
        density=_Scale(np.sum(units["atoms"]) / length**dim, "atoms/µm" + ("", "²", "³")[dim - 1]),
    )


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows plain figures only once pyplot is in use."""
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def _figure(columns: int = 1, rows: int = 1) -> tuple[Figure, Any]:
    figure = _Picture(figsize=(5.4 * columns, 4.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def kinds(record: Record) -> list[str]:
    """The pictures that this state has."""
    return ["convergence", "density", "mesh"] + ["phase"] * ("vortices" in record)


def draw(snapshot: Snapshot, record: Record, kind: str) -> Figure:
    """Collective."""
    subject = Subject(snapshot, record)
    if kind == "phase" and kind not in kinds(record):
        raise InputError("this state is real, so it has no phase to draw")
    check_names("kind of plot", [kind], kinds(record))
    if kind == "convergence":
        return _convergence(subject)
    if kind == "mesh":
        return _cell_sizes(subject) if len(snapshot.symmetry.axes) == 1 else _meshes(subject)
    if subject.dim == 1:
        return _density_curve(subject)
    planes, species = list(_planes(subject)), range(snapshot.species)
    figure, panels = _figure(len(species), len(planes)) if species[1:] else _figure(len(planes))
    for axes, (plane, j) in zip(panels, itertools.product(planes, species), strict=True):
        {"density": _density, "phase": _phase}[kind](axes, plane, j)
        plane.frame(axes, subject.title(j))
    return figure


def draw_sweep(name: str, table: Table) -> Figure:
    """E and μ against the swept value. Results that did not converge are crosses, off the line."""
    rows = {value: row for value, row in sorted(table.items()) if row.get("energy")}
    if not rows:
        raise InputError("no value of this sweep has a result")
    in_hertz = all(row.get("energy_hz") for row in rows.values())
    suffix, scale = ("_hz", _Scale(unit="h × Hz")) if in_hertz else ("", _Scale())
    x = np.array(list(rows))
    converged = np.array([str(row.get("converged")).lower() == "true" for row in rows.values()])
    figure, panels = _figure(2)
    labels = {"energy": "energy E", "chemical_potential": "chemical potential μ"}
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        try:
            y = np.array([float(row[column + suffix]) for row in rows.values()])
        except (KeyError, TypeError, ValueError):
            raise InputError(f"the sweep's table lacks a number for {column + suffix}") from None
        axes.plot(x[converged], y[converged], "o-")
        if not converged.all():
            axes.plot(x[~converged], y[~converged], "x", color="red", label="not converged")
            axes.legend()
        axes.set_xlabel(name, parse_math=False)
        axes.set_ylabel(scale.label(label))
    return figure


def _convergence(subject: Subject) -> Figure:
    figure, (axes,) = _figure()
    levels, scale = subject.record["levels"], subject.scales.energy
    dofs, energies, estimates = (
        np.array([level[name] for level in levels]) for name in ("dofs", "energy", "error_estimate")
    )
    axes.loglog(dofs, scale.factor * estimates, "o-", label="error estimate")
    excess = scale.factor * (energies - energies[-1])
    if (above := excess > 0).any():
        axes.loglog(dofs[above], excess[above], "s--", label="energy − last energy")
    axes.set(xlabel="unknowns", ylabel=scale.label("energy error"))
    axes.legend()
    return figure


def _intervals(subject: Subject) -> np.ndarray:
    ends = np.sort(subject.in_cells()[:, :, 0])
    return ends[np.argsort(ends[:, 0])]


def _density_curve(subject: Subject) -> Figure:
    ends, scales = _intervals(subject), subject.scales
    x = np.linspace(ends[:, 0], ends[:, 1], 2 + _CURVE_POINTS // len(ends), axis=1).ravel()
    figure, (axes,) = _figure()
    for j, density in enumerate(np.abs(subject.sample(x[:, None]).T) ** 2):
        axes.plot(scales.length.factor * x, scales.density.factor * density, label=subject.title(j))
    axes.set(xlabel=scales.length.label("x"), ylabel=scales.density_label)
    if subject.snapshot.species > 1:
        axes.legend()
    return figure


def _cell_sizes(subject: Subject) -> Figure:
    length = subject.scales.length
    ends = length.factor * _intervals(subject)
    figure, (axes,) = _figure()
    axes.semilogy(ends.ravel(), np.repeat(np.diff(ends), 2))
    along = "ρ" if subject.snapshot.symmetry.axial else "x"
    axes.set(xlabel=length.label(along), ylabel=length.label("cell size"))
    return figure


@dataclass
class _Plane:
    """The domain in 2D, or a slice of it in 3D."""

    subject: Subject
    along: list[int]  # its two axes
    through: np.ndarray  # a point

    @property
    def normal(self) -> int:
        return 3 - sum(self.along)

    @property
    def extent(self) -> np.ndarray:
        return self.subject.scales.length.factor * self.subject.bounds[self.along].ravel()

    @cached_property
    def values(self) -> np.ma.MaskedArray:
        """For each pixel and species, masked outside the domain."""
        points = np.tile(self.through, (_PIXELS, _PIXELS, 1))
        fractions = (np.arange(_PIXELS) + 0.5) / _PIXELS
        ticks = [low + fractions * (high - low) for low, high in self.subject.bounds[self.along]]
        points[..., self.along] = np.stack(np.meshgrid(*ticks), axis=-1)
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


def _planes(subject: Subject) -> Iterator[_Plane]:
    """In 3D, three slices through the middle of the cloud."""
    if subject.dim == 2:
        yield _Plane(subject, [0, 1], np.zeros(2))
        return
    digits = 2 - int(np.log10(np.ptp(subject.bounds, axis=1).min()) // 1)
    middle = subject.centre().round(digits) + 0.0  # and never −0
    for along in ([0, 1], [0, 2], [1, 2]):
        yield _Plane(subject, along, middle)


def _density(axes: Any, plane: _Plane, species: int) -> None:
    scales, density = plane.subject.scales, np.abs(plane.values[..., species]) ** 2
    plane.show(axes, scales.density.factor * density, scales.density_label)


def _phase(axes: Any, plane: _Plane, species: int) -> None:
    values = plane.values[..., species].filled(0)
    density = np.abs(values) ** 2
    phase = np.ma.masked_where(density <= _EMPTY * density.max(), np.angle(values))
    plane.show(
        axes, phase, "phase", cmap="twilight", vmin=-np.pi, vmax=np.pi, interpolation="nearest"
    )
    vortices = [v for v in plane.subject.record["vortices"] if v.get("component", 1) == species + 1]
    if plane.along == [0, 1] and vortices:
        positions = np.array([vortex["position"][:2] for vortex in vortices])
        axes.plot(*plane.subject.scales.length.factor * positions.T, "o", mfc="none", c="lime")


def _meshes(subject: Subject) -> Figure:
    """A 2D mesh as it is, and slices of a 3D one."""
    symmetry = subject.snapshot.symmetry
    if len(symmetry.axes) == 3:
        planes, corners = list(_planes(subject)), subject.in_cells()
        lines = [_cut(corners, plane.normal, plane.through)[..., plane.along] for plane in planes]
    else:
        count = 9 if subject.snapshot.cells.maps.shape[1] else 2
        places = np.linspace(np.eye(3), np.roll(np.eye(3), 1, axis=1), count, axis=1)
        planes = [_Plane(subject, symmetry.axes, np.zeros(subject.dim))]
        lines = [subject.in_cells(places.reshape(-1, 3)).reshape(-1, count, 2)]
    figure, panels = _figure(len(planes))
    for axes, plane, edges in zip(panels, planes, lines, strict=True):
        width = min(0.6, 25 / np.sqrt(len(edges) + 1))  # thinner as they crowd
        edges = subject.scales.length.factor * edges
        axes.add_collection(LineCollection(edges, colors="black", linewidths=width))
        plane.frame(axes)
    return figure


def _edges(triangles: np.ndarray) -> np.ndarray:
    return triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, triangles.shape[2])


def _cut(tetrahedra: np.ndarray, axis: int, point: np.ndarray) -> np.ndarray:
    """The segments in which the cells' faces cross a plane."""
    faces = tetrahedra[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3, 3)
    edges = _edges(faces[np.ptp((faces[..., axis] > point[axis]) * 1, axis=1) > 0])
    start, end = edges[np.ptp((edges[..., axis] > point[axis]) * 1, axis=1) > 0].transpose(1, 0, 2)
    fraction = (point - start)[:, axis] / (end - start)[:, axis]
    return (start + fraction[:, None] * (end - start)).reshape(-1, 2, 3)
