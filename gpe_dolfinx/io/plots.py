"""Pictures of a saved run. They are drawn without pyplot, so they need no display."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..fem.evaluation import covers
from ..fem.space import Space
from .atomic import replacing

Sampler = Callable[[np.ndarray], np.ndarray]  # from points (..., dim) to the state's values
_PIXELS = 400


def plot_run(folder: Path, space: Space, sample: Sampler, record: dict[str, Any]) -> list[Path]:
    """Draw a state that one rank holds whole. Returns the files written."""
    figures = {"convergence": _convergence(record["levels"])}
    if space.dim == 1:
        figures |= _curves(space, sample)
    else:
        figures |= _planes(space, sample, record.get("vortices"))
    for name, figure in figures.items():
        with replacing(folder / f"{name}.png") as draft:
            figure.savefig(draft, dpi=150)
    return [folder / f"{name}.png" for name in figures]


def _figure(panels: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.4 * panels, 4.4), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _convergence(levels: list[dict[str, Any]]) -> Figure:
    figure, (axes,) = _figure()
    dofs, energies, estimates = (
        np.array([level[name] for level in levels]) for name in ("dofs", "energy", "error_estimate")
    )
    axes.loglog(dofs, estimates, "o-", label="error estimate")
    above = energies > energies[-1]
    if above.any():
        axes.loglog(
            dofs[above], energies[above] - energies[-1], "s--", label="energy − last energy"
        )
    axes.set(xlabel="unknowns", ylabel="energy error")
    axes.legend()
    return figure


def _curves(space: Space, sample: Sampler) -> dict[str, Figure]:
    ends = np.sort(space.corners[:, :, 0])
    ends = ends[np.argsort(ends[:, 0])]
    x = np.linspace(ends[:, 0], ends[:, 1], 2 + 4000 // len(ends), axis=1).ravel()
    density, (axes,) = _figure()
    axes.plot(x, np.abs(sample(x[:, None])) ** 2)
    axes.set(xlabel="x", ylabel="density |u|²")
    mesh, (axes,) = _figure()
    axes.semilogy(ends.ravel(), np.repeat(np.diff(ends), 2))
    axes.set(xlabel="x", ylabel="cell size")
    return {"density": density, "mesh": mesh}


def _planes(
    space: Space, sample: Sampler, vortices: list[dict[str, Any]] | None
) -> dict[str, Figure]:
    """The domain in 2D; in 3D, three slices through the middle of the cloud."""
    low, high = space.corners.min(axis=(0, 1)), space.corners.max(axis=(0, 1))
    centres = space.corners.mean(axis=1)
    masses = np.abs(sample(centres)) ** 2 * space.volumes if space.dim == 3 else space.volumes
    middle = masses @ centres / masses.sum()
    middle = middle.round(2 - int(np.log10((high - low).min()) // 1)) + 0.0
    planes = [(0, 1)] if space.dim == 2 else [(0, 1), (0, 2), (1, 2)]
    names = ["density", "mesh"] + ["phase"] * (space.components == 2)
    figures = {name: _figure(len(planes)) for name in names}
    for panel, (a, b) in enumerate(planes):
        points = np.tile(middle, (_PIXELS, _PIXELS, 1))
        fractions = (np.arange(_PIXELS) + 0.5) / _PIXELS
        points[..., a], points[..., b] = np.meshgrid(
            *(low[k] + fractions * (high - low)[k] for k in (a, b))
        )
        values = sample(points)
        outside = values == 0
        outside[values == 0] = ~covers(space, points[values == 0])
        density = np.ma.masked_where(outside, np.abs(values) ** 2)
        extent = (low[a], high[a], low[b], high[b])
        for name, (figure, panels) in figures.items():
            axes = panels[panel]
            if name == "mesh":
                edges = (
                    _edges(space.corners)
                    if space.dim == 2
                    else _cut(space.corners, 3 - a - b, middle)
                )
                width = min(0.6, 25 / np.sqrt(len(edges) + 1))
                axes.add_collection(
                    LineCollection(edges[..., [a, b]], colors="black", linewidths=width)
                )
            elif name == "density":
                figure.colorbar(
                    axes.imshow(density, origin="lower", extent=extent), label="density |u|²"
                )
            else:  # the phase means nothing where the cloud is empty
                phase = np.ma.masked_where(
                    np.ma.filled(density, 0) < 1e-3 * density.max(), np.angle(values)
                )
                image = axes.imshow(
                    phase,
                    "twilight",
                    origin="lower",
                    extent=extent,
                    vmin=-np.pi,
                    vmax=np.pi,
                    interpolation="nearest",
                )
                figure.colorbar(image, label="phase")
                if panel == 0 and vortices:
                    axes.plot(
                        *np.array([v["position"][:2] for v in vortices]).T,
                        "o",
                        mfc="none",
                        c="lime",
                    )
            axes.set(
                xlim=extent[:2], ylim=extent[2:], xlabel="xyz"[a], ylabel="xyz"[b], aspect="equal"
            )
            if space.dim == 3:
                axes.set_title(f"{'xyz'[3 - a - b]} = {middle[3 - a - b]:g}")
    return {name: figure for name, (figure, _) in figures.items()}


def _edges(triangles: np.ndarray) -> np.ndarray:
    return triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, triangles.shape[2])


def _cut(tetrahedra: np.ndarray, axis: int, point: np.ndarray) -> np.ndarray:
    """The segments in which the cells' faces cross a plane."""
    faces = tetrahedra[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3, 3)
    edges = _edges(faces[np.ptp((faces[..., axis] > point[axis]) * 1, axis=1) > 0])
    start, end = edges[np.ptp((edges[..., axis] > point[axis]) * 1, axis=1) > 0].transpose(1, 0, 2)
    fraction = (point - start)[:, axis] / (end - start)[:, axis]
    return (start + fraction[:, None] * (end - start)).reshape(-1, 2, 3)
