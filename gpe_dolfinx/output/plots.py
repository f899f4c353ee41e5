"""Pictures of states and sweeps."""

import itertools
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..runtime.errors import InputError, check_names
from .record import Record
from .snapshot import Snapshot
from .sweep_folder import Table
from .views import Plane, Scale, Subject, curve_points, intervals, new_figure, slices

_EMPTY = 1e-3  # of the peak density: below it the phase means nothing


def kinds(record: Record) -> list[str]:
    """The pictures that this state has."""
    has_phase = "vortices" in record or "quasimomentum" in record.get("problem", {})
    return ["convergence", "density", "mesh"] + ["phase"] * has_phase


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
        return _curves(subject, kind)
    planes, species = list(slices(subject)), range(snapshot.species)
    figure, panels = (
        new_figure(len(species), len(planes)) if species[1:] else new_figure(len(planes))
    )
    for axes, (plane, j) in zip(panels, itertools.product(planes, species), strict=True):
        {"density": _density, "phase": _phase}[kind](axes, plane, j)
        plane.frame(axes, subject.title(j))
    return figure


def draw_sweep(name: str, table: Table) -> Figure:
    """E and μ against the swept value; or the norm, if μ is swept. Results that did not converge
    are crosses, off the line. A branch shows its states' index, and values beyond its end."""
    rows = {value: row for value, row in sorted(table.items()) if row.get("energy")}
    if not rows:
        raise InputError("no value of this sweep has a result")
    in_hertz = all(row.get("energy_hz") for row in rows.values())
    suffix, scale = ("_hz", Scale(unit="h × Hz")) if in_hertz else ("", Scale())
    x = np.array(list(rows))
    converged = np.array([str(row.get("converged")).lower() == "true" for row in rows.values()])
    figure, panels = new_figure(2)
    labels = {"energy": "energy E", "chemical_potential": "chemical potential μ"}
    if name == "chemical_potential" and all(row.get("norm") for row in rows.values()):
        labels = {"energy": "energy E", "norm": "norm ‖u‖²"}
    indices = np.array([str(row.get("index", "")) for row in rows.values()])
    beyond = [value for value, row in table.items() if row.get("stop_reason") == "end of branch"]
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        try:
            y = np.array([float(row[column + suffix]) for row in rows.values()])
        except (KeyError, TypeError, ValueError):
            raise InputError(f"the sweep's table lacks a number for {column + suffix}") from None
        axes.plot(x[converged], y[converged], "o-", zorder=1)
        for k, index in enumerate(
            sorted(set(indices[converged]) - {""}, key=lambda i: (len(i), i))
        ):
            chosen = converged & (indices == index)
            axes.plot(x[chosen], y[chosen], "osD^v"[k % 5], color=f"C{k}", label=f"index {index}")
        for k, value in enumerate(beyond):
            axes.axvline(
                value, color="grey", ls=":", label=None if k else "beyond the branch's end"
            )
        if not converged.all():
            axes.plot(x[~converged], y[~converged], "x", color="red", label="not converged")
        if axes.get_legend_handles_labels()[0]:
            axes.legend()
        axes.set_xlabel(name, parse_math=False)
        axes.set_ylabel(scale.label(label))
    return figure


def _convergence(subject: Subject) -> Figure:
    figure, (axes,) = new_figure()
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


def _curves(subject: Subject, kind: str) -> Figure:
    x, scales = curve_points(subject), subject.scales
    figure, (axes,) = new_figure()
    for j, u in enumerate(subject.sample(x[:, None]).T):
        y = np.unwrap(np.angle(u)) if kind == "phase" else scales.density.factor * np.abs(u) ** 2
        axes.plot(scales.length.factor * x, y, label=subject.title(j))
    label = "phase" if kind == "phase" else scales.density_label
    axes.set(xlabel=scales.length.label("x"), ylabel=label)
    if subject.snapshot.species > 1:
        axes.legend()
    return figure


def _cell_sizes(subject: Subject) -> Figure:
    length = subject.scales.length
    ends = length.factor * intervals(subject)
    figure, (axes,) = new_figure()
    axes.semilogy(ends.ravel(), np.repeat(np.diff(ends), 2))
    along = "ρ" if subject.snapshot.symmetry.axial else "x"
    axes.set(xlabel=length.label(along), ylabel=length.label("cell size"))
    return figure


def _density(axes: Any, plane: Plane, species: int) -> None:
    scales, density = plane.subject.scales, np.abs(plane.values[..., species]) ** 2
    plane.show(axes, scales.density.factor * density, scales.density_label)


def _phase(axes: Any, plane: Plane, species: int) -> None:
    values = plane.values[..., species].filled(0)
    density = np.abs(values) ** 2
    phase = np.ma.masked_where(density <= _EMPTY * density.max(), np.angle(values))
    plane.show(
        axes, phase, "phase", cmap="twilight", vmin=-np.pi, vmax=np.pi, interpolation="nearest"
    )
    found = plane.subject.record.get("vortices", [])
    vortices = [v for v in found if v.get("component", 1) == species + 1]
    if plane.along == [0, 1] and vortices:
        positions = np.array([vortex["position"][:2] for vortex in vortices])
        axes.plot(*plane.subject.scales.length.factor * positions.T, "o", mfc="none", c="lime")


def _meshes(subject: Subject) -> Figure:
    """A 2D mesh as it is, and slices of a 3D one."""
    symmetry = subject.snapshot.symmetry
    if len(symmetry.axes) == 3:
        planes, corners = list(slices(subject)), subject.in_cells()
        lines = [_cut(corners, plane.normal, plane.through)[..., plane.along] for plane in planes]
    else:
        count = 9 if subject.snapshot.cells.maps.shape[1] else 2
        places = np.linspace(np.eye(3), np.roll(np.eye(3), 1, axis=1), count, axis=1)
        planes = [Plane(subject, symmetry.axes, np.zeros(subject.dim))]
        lines = [subject.in_cells(places.reshape(-1, 3)).reshape(-1, count, 2)]
    figure, panels = new_figure(len(planes))
    for axes, plane, edges in zip(panels, planes, lines, strict=True):
        width = min(0.6, 25 / np.sqrt(len(edges) + 1))  # thinner as they crowd
        edges = subject.scales.length.factor * edges
        axes.add_collection(LineCollection(edges, colors="black", linewidths=width))
        plane.frame(axes)
    return figure


def _cut(tetrahedra: np.ndarray, axis: int, point: np.ndarray) -> np.ndarray:
    """The segments in which the cells' faces cross a plane."""
    faces = tetrahedra[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3, 3)
    faces = faces[np.ptp((faces[..., axis] > point[axis]) * 1, axis=1) > 0]
    edges = faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, 3)
    start, end = edges[np.ptp((edges[..., axis] > point[axis]) * 1, axis=1) > 0].transpose(1, 0, 2)
    fraction = (point - start)[:, axis] / (end - start)[:, axis]
    return (start + fraction[:, None] * (end - start)).reshape(-1, 2, 3)
