"""Polygons, mesh files and DOLFINx meshes as domains."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import shapely
from helpers import COMM, DATA, write

import gpe_dolfinx as gpe
from gpe_dolfinx.geometry.simplices import cell_volumes
from gpe_dolfinx.runtime import parallel

SQUARE = np.pi**2


def problem_on(folder, mesh):
    return gpe.read_problem(write(folder / "problem.toml", f'[domain]\nmesh = "{mesh}"'))


def saved(folder, name, points, cells):
    parallel.on_root(
        COMM, lambda: meshio.write_points_cells(folder / name, np.array(points, dtype=float), cells)
    )
    return problem_on(folder, name)


@pytest.mark.parametrize("seed", range(12))
def test_polygons_are_filled_exactly(seed):
    random = np.random.default_rng(seed)
    count = random.integers(5, 60)
    angles = (
        2
        * np.pi
        * (np.arange(count) + random.uniform(0, 0.9, count))
        / count
        * random.choice([-1, 1])
    )
    outline = random.uniform(1, 2, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    hole = random.uniform(0.01, 0.2) * np.array([[-1, -1], [1, -1], [0, 1]])
    size = 10.0 ** random.integers(-3, 4)
    vertices, cells = gpe.polygon(size * outline, [size * hole]).triangulate()
    shape = shapely.Polygon(size * outline, [size * hole])
    edges, counts = np.unique(
        np.sort(cells[:, [[0, 1], [1, 2], [0, 2]]]).reshape(-1, 2), axis=0, return_counts=True
    )
    assert cell_volumes(vertices[cells]).sum() == pytest.approx(shape.area, rel=1e-12)
    walls = np.diff(vertices[edges[counts == 1]], axis=1)
    assert np.linalg.norm(walls, axis=2).sum() == pytest.approx(shape.length, rel=1e-12)


def test_a_polygon_with_many_sides_gets_no_slivers():
    angles = np.linspace(0, 2 * np.pi, 301)
    vertices, cells = gpe.polygon(np.column_stack([np.cos(angles), np.sin(angles)])).triangulate()
    longest = np.linalg.norm(vertices[cells] - vertices[np.roll(cells, 1, axis=1)], axis=2).max(
        axis=1
    )
    assert (cell_volumes(vertices[cells]) / longest**2).min() > 0.07


def test_the_equilateral_triangle():
    state = gpe.ground_state(gpe.Problem(gpe.polygon([[0, 0], [0.5, 0.75**0.5], [1, 0]])))
    assert state.energy == pytest.approx(8 * np.pi**2 / 3, rel=2e-8)


@pytest.mark.parametrize(
    "path", sorted((DATA / "meshes").glob("*.msh")), ids=lambda path: path.stem
)
def test_meshes_as_gmsh_saves_them(folder, path, caplog):
    problem = problem_on(folder, path)
    energy = problem.domain.dim * np.pi**2 / 2
    assert gpe.ground_state(problem, tol=1e-4).energy == pytest.approx(energy, rel=2e-4)
    assert not caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_gmsh_file_saved_on_windows(folder, encoding):
    path = DATA / "meshes" / "square-4.1-text.msh"
    write(folder / "copy.MSH", path.read_text().replace("\n", "\r\n").encode(encoding))
    assert (
        problem_on(folder, "copy.MSH").domain.identity()
        == problem_on(folder, path).domain.identity()
    )


@pytest.mark.parametrize("name", ["untidy.vtu", "untidy.xdmf"])
def test_untidy_meshes(folder, name):
    points = [[9, 9, 9], [0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [1, 1, 0]]
    cells = [("line", [[1, 2]]), ("triangle", [[1, 2, 3], [1, 4, 5], [3, 2, 1]])]
    assert gpe.ground_state(saved(folder, name, points, cells)).energy == pytest.approx(
        SQUARE, rel=2e-8
    )


@pytest.mark.parametrize("degree", [1, 3])
def test_a_domain_in_many_pieces(folder, degree):
    """Pieces with a node or two leave isolated points in multigrid's coarse graphs."""
    squares = [gpe.box((0, 1), (0, 1), cells=30)]
    squares += [gpe.box((k, k + 0.5), (0, 0.5), cells=k % 4 + 1) for k in range(2, 10)]
    points, cells = zip(*(square.triangulate() for square in squares), strict=True)
    starts = np.cumsum([0, *map(len, points[:-1])])
    triangles = np.concatenate([part + start for part, start in zip(cells, starts, strict=True)])
    problem = saved(folder, "pieces.xdmf", np.concatenate(points), [("triangle", triangles)])
    state = gpe.ground_state(problem, degree=degree, tol=1e-3)
    assert state.converged
    assert state.energy == pytest.approx(SQUARE, rel=2e-3)


def test_xdmf_as_dolfinx_saves_it_with_tags(folder):
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 2)
    with dolfinx.io.XDMFFile(COMM, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(
            dolfinx.mesh.meshtags(mesh, 2, np.array([0], dtype=np.int32), 1), mesh.geometry
        )
    COMM.Barrier()
    assert gpe.ground_state(problem_on(folder, "mesh.xdmf")).energy == pytest.approx(
        SQUARE, rel=2e-8
    )


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (
            [[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0]],
            [("triangle", [[0, 1, 3], [0, 1, 2]])],
            "degenerate",
        ),
        (
            [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]],
            [("triangle", [[0, 1, 2], [0, 1, 3]])],
            "overlap",
        ),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 1]], [("triangle", [[0, 1, 2]])], "must be flat"),
        ([[0, 0, 0]], [("vertex", [[0]])], "empty"),
    ],
)
def test_unusable_meshes_name_the_cause(folder, points, cells, cause):
    with pytest.raises(gpe.InputError, match=cause):
        saved(folder, "bad.vtu", points, cells)


@pytest.mark.parametrize("name", ["bad.msh", "bad.vtu", "bad.xdmf", "bad.what"])
def test_unreadable_meshes_are_bad_input(folder, name):
    write(folder / name, (DATA / "meshes" / "square-2.2-text.msh").read_bytes()[:-40])
    with pytest.raises(gpe.InputError, match=f"{name}: cannot read it"):
        problem_on(folder, name)


@pytest.mark.parametrize("comm", [COMM, MPI.COMM_SELF], ids=["world", "self"])
def test_a_dolfinx_mesh_on_any_communicator(comm):
    mesh = dolfinx.mesh.create_unit_square(
        comm, 3, 3, ghost_mode=dolfinx.mesh.GhostMode.shared_facet
    )
    state = gpe.ground_state(gpe.Problem(mesh))
    del mesh
    assert state.energy == pytest.approx(SQUARE, rel=2e-8)
    assert state.record["ranks"] == comm.size
    assert state([0.5, 0.5]) == pytest.approx(2, rel=1e-4)


def test_a_dolfinx_mesh_of_quadrilaterals_is_split():
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 2, dolfinx.mesh.CellType.quadrilateral)
    assert gpe.ground_state(gpe.Problem(mesh)).energy == pytest.approx(SQUARE, rel=2e-8)
