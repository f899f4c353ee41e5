"""Meshes as users have them: in many formats, with seams, of any cell shape, and curved."""

import itertools

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from helpers import COMM, DATA, write
from scipy.special import jn_zeros

import gpe_dolfinx as gpe
from gpe_dolfinx.geometry.reference import barycentric, degree_with, lagrange
from gpe_dolfinx.geometry.simplices import cell_volumes
from gpe_dolfinx.geometry.symmetry import Symmetry
from gpe_dolfinx.geometry.triangulation import Triangulation
from gpe_dolfinx.readers.mesh_files import read_mesh
from gpe_dolfinx.runtime import parallel

MESHES = DATA / "meshes"
DISC = jn_zeros(0, 1)[0] ** 2 / 2


def solved(folder, mesh, more="", tol=1e-5):
    path = write(folder / "problem.toml", f'[domain]\nmesh = "{mesh}"\n{more}')
    state = gpe.ground_state(gpe.read_problem(path), tol=tol)
    assert state.converged
    return state


def volume(domain):
    vertices, simplices, maps = domain.first_cells(Symmetry(domain.dim))
    if not maps.shape[1]:
        return cell_volumes(vertices[simplices]).sum()
    element = lagrange(domain.dim, degree_with(domain.dim, maps.shape[1]))
    points, weights = basix.make_quadrature(element.cell, domain.dim * element.degree)
    slopes = element.derivatives_at(barycentric(points)).transpose(1, 0, 2)
    return (np.abs(np.linalg.det(slopes @ maps[:, None])) @ weights).sum()


def two_boxes(dim, start=1.0, cells=2, size=1.0, **options):
    """The unit box, and another that begins at x = `start`. Each has its own nodes."""
    (a, first), (b, second) = (gpe.box(*[(0, 1)] * dim, cells=n).triangulate() for n in (2, cells))
    b = (1 - size) / 2 + size * b
    b[:, 0] += start - b[:, 0].min()
    return Triangulation(np.vstack([a, b]), [first, second + len(a)], dim, "boxes", **options)


@pytest.mark.parametrize(
    "path",
    sorted(path for path in (MESHES / "squares").iterdir() if path.suffix != ".h5"),
    ids=lambda path: path.name,
)
def test_what_other_programs_write_is_read(path):
    domain = read_mesh(path, path.name)
    assert domain.bounds == pytest.approx(np.array([[0, 1], [0, 1]]))
    assert volume(domain) == pytest.approx(1)
    assert not domain.warnings


@pytest.mark.parametrize("name", ["seam.msh", "two_touching.msh"])
def test_a_seam_is_joined_with_a_notice(folder, caplog, name):
    state = solved(folder, MESHES / "joints" / name)
    assert state.energy == pytest.approx(5 * np.pi**2 / 8, rel=1e-5)
    assert COMM.rank or "joined" in caplog.text


@pytest.mark.slow
def test_a_slit_can_be_kept_and_is_never_welded_in_silence(folder):
    path = MESHES / "joints" / "slit.msh"
    assert solved(folder, path, "join = false").energy == pytest.approx(4.18567, rel=1e-5)
    assert "keep it with join = false" in solved(folder, path).warnings[0]
    assert not read_mesh(path, "slit", join=True).warnings


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("T_touching.msh", r"touch near \(1, 0\.\d+\).*BooleanFragments"),
        ("discs_overlap.msh", r"overlap near \(.*BooleanUnion"),
    ],
)
def test_bad_joints_are_refused_with_the_place_and_the_cure(folder, name, cause):
    with pytest.raises(gpe.InputError, match=cause):
        solved(folder, MESHES / "joints" / name)


def test_a_mesh_of_only_an_edge_draws_a_warning(folder):
    state = solved(folder, MESHES / "joints" / "sq_only_bottom_edge.msh")
    assert state.dimension == 1
    assert "physical group" in state.warnings[0]


@pytest.mark.parametrize("dim", [2, 3])
class TestTwoBoxes:
    @pytest.mark.parametrize("slip", [0, 2e-16, -1e-13, 1e-7])
    def test_nodes_that_agree_to_round_off_are_joined(self, dim, slip):
        domain = two_boxes(dim, 1 + slip)
        assert domain.connected and domain.inner_wall is None and not domain.warnings

    @pytest.mark.parametrize("other", [{"cells": 3}, {"cells": 4}, {"size": 0.1}])
    def test_nodes_that_do_not_match_are_refused_unless_the_wall_is_meant(self, dim, other):
        with pytest.raises(gpe.InputError, match=r"touch near \(1, "):
            two_boxes(dim, **other)
        assert not two_boxes(dim, **other, join=False).connected

    @pytest.mark.parametrize("other", [{"start": 0.999}, {"start": 0.3, "size": 0.02}])
    @pytest.mark.parametrize("join", [None, False])
    def test_an_overlap_is_refused(self, dim, other, join):
        with pytest.raises(gpe.InputError, match="overlap near"):
            two_boxes(dim, **other, join=join)

    def test_gaps_draw_warnings(self, dim):
        assert "narrow gap" in two_boxes(dim, 1.001).warnings[0]
        assert "2 separate pieces" in two_boxes(dim, 2).warnings[0]


@pytest.mark.parametrize("seed", range(4))
def test_hexahedra_in_any_numbering_give_simplices_that_fit_together(seed):
    random = np.random.default_rng(seed)
    lattice = np.array(list(itertools.product(range(4), repeat=3)))
    inner = (lattice % 3 > 0).all(axis=1, keepdims=True)
    points = lattice + inner * random.uniform(-0.3, 0.3, lattice.shape)
    origins = np.flatnonzero((lattice < 3).all(axis=1))
    cells, order = origins[:, None] + [0, 16, 20, 4, 1, 17, 21, 5], random.permutation(64)
    domain = Triangulation(points[order], [np.argsort(order)[cells]], 3, "bricks")
    assert volume(domain) == pytest.approx(27)
    assert domain.inner_wall is None and not domain.warnings


@pytest.mark.parametrize(
    ("name", "gmsh_volume"),
    [
        ("disc-order2", 3.1374448355518196),
        ("disc-order3", 3.1421877025311438),
        ("disc-order4", 3.141600934981691),
        ("disc-mixed-order4", 3.1415928590311877),
        ("disc-quad8", 3.1405845045118475),
        ("ball-order3", 4.212885208291407),
        ("cylinder-mixed-order2", 3.141237974889609),
    ],
)
def test_curved_cells_have_the_volume_that_gmsh_gives_them(name, gmsh_volume):
    domain = read_mesh(MESHES / "round" / f"{name}.msh", name)
    assert volume(domain) == pytest.approx(gmsh_volume, rel=1e-9)
    assert not domain.warnings


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".vtk"])
@pytest.mark.parametrize("name", ["disc-order2", "disc-quad8"])
def test_other_formats_keep_the_curvature(tmp_path, name, suffix):
    original, copy = MESHES / "round" / f"{name}.msh", tmp_path / f"copy{suffix}"
    mesh = meshio.gmsh.read(original)
    meshio.write_points_cells(copy, mesh.points, mesh.cells)
    assert volume(read_mesh(copy, name)) == pytest.approx(volume(read_mesh(original, name)))


@pytest.mark.parametrize("name", ["disc-order4", "disc-mixed-order4"])
@pytest.mark.slow
def test_a_curved_mesh_of_the_disc_has_its_energy_and_its_shape(folder, name):
    state = solved(folder, MESHES / "round" / f"{name}.msh", tol=1e-8)
    # To first order, a wall that strays from the circle changes E only through the area.
    assert state.energy * volume(state.problem.domain) == pytest.approx(DISC * np.pi, rel=3e-8)
    assert np.linalg.norm(state.u.function_space.mesh.geometry.x, axis=1).max() < 1 + 1e-4
    angles = np.linspace(0, 6, 40)
    assert (np.abs(state(0.995 * np.column_stack([np.cos(angles), np.sin(angles)]))) > 5e-3).all()


def sector(cell, degree):
    """A quarter of the ring 1 < ρ < 2 as a DOLFINx mesh, of height 1 in 3D."""
    kind, variant = getattr(dolfinx.mesh.CellType, cell), basix.LagrangeVariant.equispaced
    dim = dolfinx.mesh.cell_dim(kind)
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    straight = create(MPI.COMM_SELF, *[1, 4, 1][:dim], kind)
    space = dolfinx.fem.functionspace(straight, basix.ufl.element("P", cell, degree, variant))
    x, cells = space.tabulate_dof_coordinates()[:, :dim], space.dofmap.list.astype(np.int64)
    z = (1 + x[:, 0]) * np.exp(0.5j * np.pi * x[:, 1])
    x[:, 0], x[:, 1] = z.real, z.imag
    element = ufl.Mesh(basix.ufl.element("P", cell, degree, variant, shape=(dim,)))
    share = slice(None if COMM.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(COMM, cells=cells[share], x=x[share].copy(), e=element)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        *itertools.product(["triangle", "quadrilateral"], [2, 3, 4]),
        *itertools.product(["tetrahedron", "hexahedron"], [2, 3]),
    ],
)
def test_a_curved_dolfinx_mesh_and_its_files_have_its_volume(folder, cell, degree):
    mesh = sector(cell, degree)
    own = parallel.total(COMM, volume(gpe.Problem(mesh).domain))
    assert own == pytest.approx(3 * np.pi / 4, rel=2e-4 if degree < 4 else 1e-7)
    with dolfinx.io.VTKFile(COMM, folder / "mesh.pvd", "w") as file:
        file.write_mesh(mesh)
    names = ["mesh.pvd"]
    if degree == 2:
        with dolfinx.io.XDMFFile(COMM, folder / "mesh.xdmf", "w") as file:
            file.write_mesh(mesh)
        names.append("mesh.xdmf")
    COMM.Barrier()
    for name in names:
        assert volume(read_mesh(folder / name, name)) == pytest.approx(own, rel=1e-9)


def test_a_curved_dolfinx_mesh_has_the_energy_of_its_domain():
    state = gpe.ground_state(gpe.Problem(sector("triangle", 4)), tol=1e-7)
    wavenumber = 3.4069214265675  # the least k with J₂(k) Y₂(2k) = J₂(2k) Y₂(k)
    assert state.energy == pytest.approx(wavenumber**2 / 2, rel=2e-7)


def test_a_tangled_cell_is_refused(folder):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0.6, 0], [0.5, 0.5, 0], [0, 0.5, 0]])
    cells, path = [("triangle6", [range(6)])], folder / "bad.vtu"
    parallel.on_root(COMM, lambda: meshio.write_points_cells(path, points, cells))
    with pytest.raises(gpe.InputError, match="tangled"):
        solved(folder, path)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("empty.msh", "", "it is empty"),
        ("shape.geo", "Point(1) = {0, 0, 0};", "is no mesh"),
        ("mesh.bdf", "GRID 1", "save the mesh as"),
    ],
)
def test_what_cannot_be_read_is_refused_for_its_cause(folder, name, text, cause):
    with pytest.raises(gpe.InputError, match=cause):
        solved(folder, write(folder / name, text))


@pytest.mark.parametrize(
    ("name", "bounds"),
    [
        ("two.inp", [[0, 2], [0, 1]]),
        ("moved.inp", [[-0.5, 0.5], [-0.5, 0.5]]),
        ("strip51.vtk", [[0, 2], [0, 1]]),
        ("voxel51.vtk", [[0, 2], [0, 1], [0, 1]]),
        ("wedges.vtu", [[0, 2], [0, 2], [0, 2]]),
    ],
)
def test_parts_and_rare_cells_fill_their_box(name, bounds):
    domain = read_mesh(MESHES / "cells" / name, name)
    assert domain.bounds.tolist() == bounds
    assert volume(domain) == pytest.approx(np.ptp(bounds, axis=1).prod())
    assert domain.connected and not domain.warnings


SQUARE = "*Node\n1, 0, 0\n2, 1., 0\n*NODE, NSET=top\n7, 1, 1\n4, , 1\n"
SQUARE += "** a comment\n*Element,\n type=DC2D4\n1, 1, 2,\n7, 4\n"


def test_abaqus_instances_are_shifted_and_then_turned(tmp_path):
    (tmp_path / "square.inp").write_text(SQUARE)
    (tmp_path / "job.inp").write_text(
        "*Part, name=A\n*Include, input=square.inp\n*End Part\n*Part, name=Unused\n"
        f"{SQUARE}*End Part\n*Assembly\n*Instance, name=a, part=A\n-1, 0\n*End Instance\n"
        "*Instance, name=b, part=A\n1, 0, 0\n1, 0, 0, 1, 0, 1, 90\n*End Instance\n"
        "*Instance, name=c, part=A\n2, 0, 0\n1, 0, 0, 1, 0, 1, 90\n*End Instance\n"
        "*Node\n1, 9, 9, 9\n*End Assembly\n"
    )
    domain = read_mesh(tmp_path / "job.inp", "job")
    assert domain.bounds == pytest.approx(np.array([[-1, 1], [0, 2]]))
    assert volume(domain) == pytest.approx(3)
    assert domain.connected and not domain.warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SQUARE + "*Elgen\n1, 5", "ELGEN"),
        ("*System\n5, 0, 0\n" + SQUARE, "SYSTEM"),
        (SQUARE.replace("NSET=top", "system=C"), "cylindrical"),
        (SQUARE.replace("DC2D4", "U1"), "type U1"),
        (SQUARE.replace("7, 4", "7, 5"), "does not exist"),
        ("*Include, input=lost.inp", "includes .*lost.inp"),
    ],
)
def test_what_abaqus_would_make_of_a_file_is_not_passed_over(tmp_path, text, cause):
    (tmp_path / "job.inp").write_text(text)
    with pytest.raises(gpe.InputError, match=cause):
        read_mesh(tmp_path / "job.inp", "job")


def test_a_quadratic_prism_keeps_its_curved_wall(tmp_path):
    corners = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (0, 1)]])
    edges = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)]
    points = np.vstack([corners, corners[edges].mean(axis=1)])
    points[[6, 9], 1] -= 0.15  # which adds a parabolic segment
    nodes = "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(points, start=1))
    cell = ", ".join(map(str, [1, *range(1, 16)]))
    (tmp_path / "a.inp").write_text(f"*Node\n{nodes}*Element, type=C3D15\n{cell}\n")
    assert volume(read_mesh(tmp_path / "a.inp", "a")) == pytest.approx(0.5 + 0.1)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("a.vtk", {"file_format": v, "binary": b}) for v in ("vtk", "vtk42") for b in (0, 1)),
        *(("a.vtu", {"compression": kind}) for kind in (None, "zlib", "lzma")),
        ("a.vtu", {"binary": False}),
        *(("a.xdmf", {"data_format": kind}) for kind in ("XML", "HDF", "Binary")),
        ("a.inp", {}),
    ],
)
def test_each_way_to_store_a_mixed_mesh_gives_the_same_domain(tmp_path, name, options):
    original = MESHES / "cube-hexahedra-prisms.msh"
    mesh = meshio.gmsh.read(original)
    meshio.write_points_cells(tmp_path / name, mesh.points, mesh.cells, **options)
    domain = read_mesh(tmp_path / name, name)
    assert len(domain.cells) == len(read_mesh(original, name).cells) and not domain.warnings
    assert volume(domain) == pytest.approx(1)


def test_a_cell_of_an_unknown_kind_is_refused(tmp_path):
    text = (MESHES / "cells" / "voxel51.vtk").read_text()
    (tmp_path / "a.vtk").write_text(text.replace("12\n11", "12\n41"))
    with pytest.raises(gpe.InputError, match="VTK's type 41"):
        read_mesh(tmp_path / "a.vtk", "a")


def test_what_meshio_leaves_out_draws_a_warning(tmp_path):
    zone = (
        "ZONE NODES=3, ELEMENTS=1, DATAPACKING=POINT, ZONETYPE=FETRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"
    )
    (tmp_path / "a.dat").write_text('VARIABLES = "X", "Y"\n' + 2 * zone)
    assert "ZONE" in read_mesh(tmp_path / "a.dat", "a").warnings[0]
