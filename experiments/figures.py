"""Draw the experiments' figures from their tables and saved states. Nothing is solved here."""

from typing import Any

from mpi4py import MPI

import dolfinx.plot
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

import gpe_dolfinx as gpe

from .accuracy import RATES
from .references import PAPER
from .study import Study


def panels(rows: int, columns: int, size: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(size * 1.1 * columns, size * rows), layout="constrained")
    return figure, figure.subplots(rows, columns).ravel()


def saved_state(study: Study, name: str) -> gpe.State:
    return gpe.load(study.folder / "states" / name, MPI.COMM_SELF)


def pixels(state: gpe.State, count: int) -> tuple[np.ndarray, list[float]]:
    """Points of shape (2, count, count) that cover the domain, and their extent."""
    x = state.u.function_space.mesh.geometry.x[:, :2]
    low, high = x.min(axis=0), x.max(axis=0)
    axes = low + (np.arange(count)[:, None] + 0.5) / count * (high - low)
    return np.array(np.meshgrid(*axes.T)), [low[0], high[0], low[1], high[1]]


def triangles(state: gpe.State) -> Triangulation:
    cells, _, x = dolfinx.plot.vtk_mesh(state.u.function_space.mesh)
    return Triangulation(x[:, 0], x[:, 1], cells.reshape(-1, 4)[:, 1:])


def draw_mesh(axes: Any, state: gpe.State, **style: Any) -> None:
    axes.triplot(triangles(state), **style)
    axes.set_aspect("equal")


def draw_errors(axes: Any, table: dict[str, np.ndarray], label: str, slope: float = 0) -> None:
    """With a slope, a dashed line of it is drawn below the last points."""
    dofs, errors = table["dofs"], table["error"]
    axes.loglog(dofs, errors, "o-", markersize=3, label=label)
    if slope:
        ends = dofs[-1] * np.array([0.03, 1])
        axes.loglog(ends, errors[-1] / 3 * (ends / dofs[-1]) ** slope, "k--", linewidth=0.8)
    axes.set(xlabel="unknowns", ylabel="energy error")
    axes.legend(fontsize="small")


def convergence(study: Study) -> Figure:
    figure, axes = panels(2, 4)
    for panel, name in zip(axes, PAPER, strict=False):
        draw_errors(panel, study.read(f"{name}-adaptive"), "adaptive", slope=-1)
        draw_errors(panel, study.read(f"{name}-uniform"), "uniform")
        panel.set_title(name)
    axes[-1].axis("off")
    axes[-1].text(0.1, 0.5, "dashed: the optimal slope, −1")
    return figure


def meshes(study: Study) -> Figure:
    figure, axes = panels(2, 4)
    for panel, name in zip(axes, PAPER, strict=False):
        state = saved_state(study, f"{name}-mesh")
        draw_mesh(panel, state, color="black", linewidth=0.15)
        panel.set_title(f"{name}, {state.dofs} unknowns")
    axes[-1].axis("off")
    return figure


def states(study: Study) -> Figure:
    figure, axes = panels(4, 4, size=2.6)
    for k, name in enumerate(PAPER):
        state = saved_state(study, f"{name}-state")
        points, extent = pixels(state, 200)
        u = np.ma.array(state(points), mask=triangles(state).get_trifinder()(*points) < 0)
        V = np.ma.array(gpe.read_problem(name, MPI.COMM_SELF).potential(points), mask=u.mask)
        for panel, values, symbol in zip(axes[2 * k :], (V, u), "Vu", strict=False):
            top = np.quantile(values.compressed(), 0.99) if symbol == "V" else None
            colours = "cividis" if symbol == "V" else "viridis"
            figure.colorbar(panel.imshow(values, colours, origin="lower", extent=extent, vmax=top))
            panel.set_title(f"{name}: {symbol}")
    for panel in axes[-2:]:
        panel.axis("off")
    return figure


def gamma(study: Study) -> Figure:
    figure, axes = panels(2, 3)
    for row, name in zip(axes.reshape(2, 3), ("wells", "lattice"), strict=True):
        for panel, value, table in zip(row[1:], (0.1, 0.5), ("adaptive", "gamma0.5"), strict=True):
            table, taken = study.read(f"{name}-{table}"), 0
            draw_errors(row[0], table, f"γ = {value}", slope=-1 if value == 0.1 else 0)
            for text in table["step_energies"]:
                errors = np.array(text.split(), dtype=float) - PAPER[name].energy
                panel.semilogy(taken + np.arange(len(errors)), errors, ".-")
                taken += len(errors) - 1
            panel.set(title=f"γ = {value}: a colour for each space", xlabel="flow steps")
        row[0].set_title(name)
    return figure


def rates(study: Study) -> Figure:
    figure, axes = panels(1, len(RATES))
    for panel, (name, degrees) in zip(axes, RATES.items(), strict=True):
        dim = 3 if name.endswith("3d") else 2
        for p in degrees:
            draw_errors(panel, study.read(f"{name}-degree{p}"), f"p = {p}", slope=-2 * p / dim)
        panel.set_title(f"{name} (dashed: −2p/d)")
    return figure


def square(half: float) -> np.ndarray:
    x = np.linspace(-half, half, 400)
    return np.stack(np.meshgrid(x, x), axis=-1)


def in_two_colours(u: np.ndarray) -> np.ndarray:
    densities = np.abs(u) ** 2 / np.abs(u).max() ** 2
    return np.clip(densities @ [[1, 0.55, 0.1], [0.2, 0.6, 1]], 0, 1)


def gallery(study: Study) -> Figure:
    lattice, ring, pair = (saved_state(study, name) for name in ("lattice", "ring", "mixture"))
    modes = gpe.load_modes(study.folder / "states" / "mode", MPI.COMM_SELF)
    current, change = ring(square(2.1)), modes.density_change(5, square(5.5)).real
    brightness = np.abs(current[..., None]) / np.abs(current).max()
    pictures = {
        "a vortex lattice": (np.abs(lattice(square(8))) ** 2, "magma"),
        "a current in a ring": (
            brightness * colormaps["hsv"](np.angle(current) / 2 / np.pi % 1)[..., :3],
            None,
        ),
        "a mixture": (in_two_colours(pair(square(8))), None),
        "a Bogoliubov mode": (change, "RdBu_r"),
    }
    figure, axes = panels(1, 4, size=2.4)
    for panel, (title, (values, colours)) in zip(axes, pictures.items(), strict=True):
        panel.imshow(values, colours, origin="lower")
        panel.set(title=title, xticks=[], yticks=[])
    return figure


def mixture(study: Study) -> Figure:
    state, (figure, axes) = saved_state(study, "mixture"), panels(1, 2, size=3.8)
    axes[0].imshow(in_two_colours(state(square(8))), origin="lower", extent=[-8, 8, -8, 8])
    draw_mesh(axes[1], state, color="black", linewidth=0.2)
    for panel, title in zip(axes, ("densities, β₁₂ = 20,000", "mesh, at degree 2"), strict=True):
        panel.set(title=title, xlim=(-8, 8), ylim=(-8, 8))
    return figure


def draw(study: Study) -> None:
    for figure in (convergence, meshes, states, gamma, rates, gallery, mixture):
        path = study.folder / f"{figure.__name__}.png"
        figure(study).savefig(path, dpi=110)
        print(f"drew {path}")


if __name__ == "__main__":
    draw(Study.from_command_line(__doc__))
