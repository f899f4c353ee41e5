"""The state for ParaView, as VTK Lagrange cells of the state's own degree."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from ..fem.evaluation import by_species
from ..fem.space import Space
from ..runtime import parallel
from .atomic import replacing, reporting, write_text
from .snapshot import bloch_phase

_VTK_CELLS = {1: "VTK_LAGRANGE_CURVE", 2: "VTK_LAGRANGE_TRIANGLE", 3: "VTK_LAGRANGE_TETRAHEDRON"}


def write_fields(
    path: Path, space: Space, u: np.ndarray, species: int, record: Mapping[str, Any] | None = None
) -> None:
    """Write `path`, a .pvtu file, and beside it a .vtu piece for each rank. Collective."""
    import meshio

    # VTK's nodes are equispaced. They match ours one to one, so they can share our numbering.
    places = space.element.lattice / space.degree
    dofs, count = space.dofs, len(u)
    for period in space.mesh.frame.boundary.periods:  # each half gets its own copy of the seam
        late = period.is_late(space.corners.mean(axis=1, keepdims=True))
        used, numbers = np.unique(2 * dofs + late, return_inverse=True)
        dofs, count = numbers.reshape(dofs.shape), len(used)
    points, values = np.zeros((count, space.dim)), np.zeros((count, u.shape[1]))
    points[dofs] = space.positions(places).transpose(1, 2, 0)
    values[dofs] = space.element.at(places) @ space.cell_values(u)
    to_ours = dolfinx.cpp.io.perm_vtk(space.mesh.straight.topology.cell_type, space.element.size)
    cells = dofs[:, np.argsort(to_ours)].astype(np.int64)
    for _, sign in space.symmetry.reflections:
        cells, values = np.vstack([cells, cells + len(values)]), np.vstack([values, sign * values])
    points = space.symmetry.embed(space.symmetry.with_mirror_images(points).T).T
    data = _arrays(by_species(values, species) * bloch_phase(record or {}, points))
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    piece = path.with_name(f"{path.stem}_{space.comm.rank}.vtu")
    with parallel.together(space.comm):
        if space.cell_count:
            with replacing(piece) as draft:
                mesh = meshio.Mesh(points, [(_VTK_CELLS[space.dim], cells)], point_data=data)
                meshio.vtu.write(draft, mesh, compression=None, header_type="UInt64")
    pieces = [name for name in space.comm.allgather(space.cell_count and piece.name) if name]
    parallel.on_root(space.comm, lambda: _write_index(path, list(data), pieces))


def _arrays(values: np.ndarray) -> dict[str, np.ndarray]:
    data, species = {"density": (np.abs(values) ** 2).sum(axis=1)}, values.shape[1]
    for number, u in enumerate(values.T, start=1):
        parts = {"density": np.abs(u) ** 2, "u": u}
        if np.iscomplexobj(u):
            parts |= {"real": parts.pop("u").real, "imag": u.imag, "phase": np.angle(u)}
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
