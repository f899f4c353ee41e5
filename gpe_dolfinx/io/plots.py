"""Pictures of states and sweeps. They are drawn without pyplot, so they need no display."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..geometry.simplices import cell_volumes
from ..runtime.errors import InputError, check_names
from .sweep_folder import Table

_PIXELS = 400  # along each side of a plane
_CURVE_POINTS = 4000
_EMPTY = 1e-3  # of the peak density: below it the phase means nothing


@dataclass
class Subject:
    """What the pictures need of a state."""

    record: dict[str, Any]
    bounds: np.ndarray  # (dim, 2)
    sample: Callable[[np.ndarray], np.ndarray]  # from points (..., dim) to values
    covers: Callable[[np.ndarray], np.ndarray]  # from points (n, dim) to flags: in the domain?
    cells: Callable[[], np.ndarray]  # the corners of all, of shape (cell, vertex, dim)

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @cached_property
    def corners(self) -> np.ndarray:
        return self.cells()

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


def _scales(record: dict[str, Any], dim: int) -> _Scales:
    if not (laboratory := record.get("laboratory")):
        return _Scales(_Scale(), _Scale(), _Scale())
    length, units = laboratory["length_unit_um"], record["problem"]["units"]
    return _Scales(
        length=_Scale(length, "µm"),
        energy=_Scale(units["trap_frequency_hz"], "h × Hz"),
        density=_Scale(units["atoms"] / length**dim, "atoms/µm" + ("", "²", "³")[dim - 1]),
    )


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows plain figures only once pyplot is in use."""
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def _figure(panels: int = 1) -> tuple[Figure, Any]:
    figure = _Picture(figsize=(5.4 * panels, 4.4), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def kinds(record: dict[str, Any]) -> list[str]:
    """The pictures that this state has."""
    return ["convergence", "density", "mesh"] + ["phase"] * ("vortices" in record)


def draw(subject: Subject, kind: str) -> Figure:
    if kind == "phase" and kind not in kinds(subject.record):
        raise InputError("this state is real, so it has no phase to draw")
    check_names("kind of plot", [kind], kinds(subject.record))
    if kind == "convergence":
        return _convergence(subject)
    if subject.dim == 1:
        return {"density": _density_curve, "mesh": _cell_sizes}[kind](subject)
    planes = list(_planes(subject))
    figure, panels = _figure(len(planes))
    for axes, plane in zip(panels, planes, strict=True):
        {"density": _density, "phase": _phase, "mesh": _mesh}[kind](axes, plane)
        plane.frame(axes)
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
    ends = np.sort(subject.corners[:, :, 0])
    return ends[np.argsort(ends[:, 0])]


def _density_curve(subject: Subject) -> Figure:
    ends, scales = _intervals(subject), subject.scales
    x = np.linspace(ends[:, 0], ends[:, 1], 2 + _CURVE_POINTS // len(ends), axis=1).ravel()
    density = np.abs(subject.sample(x[:, None])) ** 2
    figure, (axes,) = _figure()
    axes.plot(scales.length.factor * x, scales.density.factor * density)
    axes.set(xlabel=scales.length.label("x"), ylabel=scales.density_label)
    return figure


def _cell_sizes(subject: Subject) -> Figure:
    length = subject.scales.length
    ends = length.factor * _intervals(subject)
    figure, (axes,) = _figure()
    axes.semilogy(ends.ravel(), np.repeat(np.diff(ends), 2))
    axes.set(xlabel=length.label("x"), ylabel=length.label("cell size"))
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

    def values(self) -> np.ma.MaskedArray:
        """At each pixel, masked outside the domain."""
        points = np.tile(self.through, (_PIXELS, _PIXELS, 1))
        fractions = (np.arange(_PIXELS) + 0.5) / _PIXELS
        ticks = [low + fractions * (high - low) for low, high in self.subject.bounds[self.along]]
        points[..., self.along] = np.stack(np.meshgrid(*ticks), axis=-1)
        values = self.subject.sample(points)
        outside = values == 0
        outside[values == 0] = ~self.subject.covers(points[values == 0])
        return np.ma.masked_where(outside, values)

    def show(self, axes: Any, pixels: np.ndarray, label: str, **style: Any) -> None:
        image = axes.imshow(pixels, origin="lower", extent=self.extent, **style)
        axes.figure.colorbar(image, label=label)

    def frame(self, axes: Any) -> None:
        length = self.subject.scales.length
        x, y = (length.label("xyz"[axis]) for axis in self.along)
        axes.set(xlim=self.extent[:2], ylim=self.extent[2:], xlabel=x, ylabel=y, aspect="equal")
        if self.subject.dim == 3:
            height = length.factor * self.through[self.normal]
            axes.set_title(f"{'xyz'[self.normal]} = {height:.4g} {length.unit}".strip())


def _planes(subject: Subject) -> Iterator[_Plane]:
    """In 3D, three slices through the middle of the cloud."""
    if subject.dim == 2:
        yield _Plane(subject, [0, 1], np.zeros(2))
        return
    centres = subject.corners.mean(axis=1)
    masses = np.abs(subject.sample(centres)) ** 2 * cell_volumes(subject.corners)
    digits = 2 - int(np.log10(np.ptp(subject.bounds, axis=1).min()) // 1)
    middle = (masses @ centres / masses.sum()).round(digits) + 0.0  # and never −0
    for along in ([0, 1], [0, 2], [1, 2]):
        yield _Plane(subject, along, middle)


def _density(axes: Any, plane: _Plane) -> None:
    scales = plane.subject.scales
    plane.show(axes, scales.density.factor * np.abs(plane.values()) ** 2, scales.density_label)


def _phase(axes: Any, plane: _Plane) -> None:
    values = plane.values().filled(0)
    density = np.abs(values) ** 2
    phase = np.ma.masked_where(density <= _EMPTY * density.max(), np.angle(values))
    plane.show(
        axes, phase, "phase", cmap="twilight", vmin=-np.pi, vmax=np.pi, interpolation="nearest"
    )
    if plane.along == [0, 1] and (vortices := plane.subject.record["vortices"]):
        positions = np.array([vortex["position"][:2] for vortex in vortices])
        axes.plot(*plane.subject.scales.length.factor * positions.T, "o", mfc="none", c="lime")


def _mesh(axes: Any, plane: _Plane) -> None:
    corners = plane.subject.corners
    edges = (
        _edges(corners) if plane.subject.dim == 2 else _cut(corners, plane.normal, plane.through)
    )
    lines = plane.subject.scales.length.factor * edges[..., plane.along]
    width = min(0.6, 25 / np.sqrt(len(edges) + 1))  # thinner as they crowd
    axes.add_collection(LineCollection(lines, colors="black", linewidths=width))


def _edges(triangles: np.ndarray) -> np.ndarray:
    return triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, triangles.shape[2])


def _cut(tetrahedra: np.ndarray, axis: int, point: np.ndarray) -> np.ndarray:
    """The segments in which the cells' faces cross a plane."""
    faces = tetrahedra[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3, 3)
    edges = _edges(faces[np.ptp((faces[..., axis] > point[axis]) * 1, axis=1) > 0])
    start, end = edges[np.ptp((edges[..., axis] > point[axis]) * 1, axis=1) > 0].transpose(1, 0, 2)
    fraction = (point - start)[:, axis] / (end - start)[:, axis]
    return (start + fraction[:, None] * (end - start)).reshape(-1, 2, 3)
