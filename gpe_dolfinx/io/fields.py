"""The state for ParaView, as VTK Lagrange cells of the state's own degree."""

from pathlib import Path

import dolfinx
import numpy as np

from ..fem.space import Space
from ..geometry.simplices import points_in_cells
from ..runtime import parallel
from .atomic import replacing, reporting, write_text

_VTK_CELLS = {1: "VTK_LAGRANGE_CURVE", 2: "VTK_LAGRANGE_TRIANGLE", 3: "VTK_LAGRANGE_TETRAHEDRON"}


def write_fields(path: Path, space: Space, u: np.ndarray) -> None:
    """Write `path`, a .pvtu file, and beside it a .vtu piece for each rank. Collective."""
    import meshio

    # VTK's nodes are equispaced. They match ours one to one, so they can share our numbering.
    places = space.element.lattice / space.degree
    points, values = np.zeros((len(u), 3)), np.zeros_like(u)
    points[space.dofs, : space.dim] = points_in_cells(space.corners, places).transpose(1, 2, 0)
    values[space.dofs] = space.element.at(places) @ space.cell_values(u)
    data = {"density": (values**2).sum(axis=1)}
    if space.components == 1:
        data["u"] = values[:, 0]
    else:
        data |= {"real": values[:, 0], "imag": values[:, 1], "phase": np.angle(values @ [1, 1j])}
    to_ours = dolfinx.cpp.io.perm_vtk(space.mesh.topology.cell_type, space.element.size)
    cells = space.dofs[:, np.argsort(to_ours)].astype(np.int64)

    piece = path.with_name(f"{path.stem}_{space.comm.rank}.vtu")
    with parallel.together(space.comm):
        if space.cell_count:
            with replacing(piece) as draft:
                mesh = meshio.Mesh(points, [(_VTK_CELLS[space.dim], cells)], point_data=data)
                meshio.vtu.write(draft, mesh, compression=None, header_type="UInt64")
    pieces = [name for name in space.comm.allgather(space.cell_count and piece.name) if name]
    parallel.on_root(space.comm, lambda: _write_index(path, list(data), pieces))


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
