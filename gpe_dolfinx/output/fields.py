"""The state for ParaView, as VTK Lagrange cells of the state's own degree."""

from pathlib import Path

import dolfinx
import numpy as np

from ..fem.evaluation import by_species
from ..fem.space import Space
from ..runtime import parallel
from .atomic import replacing, reporting, write_text

_VTK_CELLS = {1: "VTK_LAGRANGE_CURVE", 2: "VTK_LAGRANGE_TRIANGLE", 3: "VTK_LAGRANGE_TETRAHEDRON"}


def write_fields(path: Path, space: Space, u: np.ndarray, species: int) -> None:
    """Write `path`, a .pvtu file, and beside it a .vtu piece for each rank. Collective."""
    import meshio

    # VTK's nodes are equispaced. They match ours one to one, so they can share our numbering.
    places = space.element.lattice / space.degree
    points, values = np.zeros((len(u), space.dim)), np.zeros_like(u)
    points[space.dofs] = space.positions(places).transpose(1, 2, 0)
    values[space.dofs] = space.element.at(places) @ space.cell_values(u)
    to_ours = dolfinx.cpp.io.perm_vtk(space.mesh.straight.topology.cell_type, space.element.size)
    cells = space.dofs[:, np.argsort(to_ours)].astype(np.int64)
    for _, sign in space.symmetry.reflections:
        cells, values = np.vstack([cells, cells + len(values)]), np.vstack([values, sign * values])
    points = space.symmetry.embed(space.symmetry.with_mirror_images(points).T).T
    points, data = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), _arrays(values, species)

    piece = path.with_name(f"{path.stem}_{space.comm.rank}.vtu")
    with parallel.together(space.comm):
        if space.cell_count:
            with replacing(piece) as draft:
                mesh = meshio.Mesh(points, [(_VTK_CELLS[space.dim], cells)], point_data=data)
                meshio.vtu.write(draft, mesh, compression=None, header_type="UInt64")
    pieces = [name for name in space.comm.allgather(space.cell_count and piece.name) if name]
    parallel.on_root(space.comm, lambda: _write_index(path, list(data), pieces))


def _arrays(values: np.ndarray, species: int) -> dict[str, np.ndarray]:
    data = {"density": (values**2).sum(axis=1)}
    for number, u in enumerate(by_species(values, species).T, start=1):
        parts = {"density": np.abs(u) ** 2, "u": u}
        if np.iscomplexobj(u):
            parts = {
                "density": parts["density"],
                "real": u.real,
                "imag": u.imag,
                "phase": np.angle(u),
            }
        data |= {name + str(number) * (species > 1): array for name, array in parts.items()}
    return data


def _write_index(path: Path, arrays: list[str], pieces: list[str]) -> None:
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PUnstructuredGrid" version="0.1">',
        '<PUnstructuredGrid GhostLevel="0">',
        '<PPointData Scalars="density">',
        *(f'<PDataArray type="Float64" Name="{name}"/>' for name in arrays),
        "</PPointData>",
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>',
        *(f'<Piece Source="{name}"/>' for name in pieces),
        "</PUnstructuredGrid>",
        "</VTKFile>\n",
    ]
    write_text(path, "\n".join(lines))
    with reporting(path):
        for other in pieces_of(path):
            if other.name not in pieces:  # left by a run on more ranks
                other.unlink()


def pieces_of(path: Path) -> list[Path]:
    """The ranks' files that lie beside a .pvtu file."""
    found = path.parent.glob(f"{path.stem}_*.vtu")
    return [piece for piece in found if piece.stem.removeprefix(f"{path.stem}_").isdigit()]
