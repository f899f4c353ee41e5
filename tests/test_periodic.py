"""Periodic cells and reflecting walls."""

import shutil
from math import pi

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import COMM, DATA, energy_of, scale
from scipy import optimize, special

import gpe_dolfinx as gpe
from experiments.periodic_jobs import JOBS
from gpe_dolfinx.adapt import batched, submesh
from gpe_dolfinx.adapt.refinement import refine_mesh
from gpe_dolfinx.cli.arguments import build_parser
from gpe_dolfinx.cli.export import export
from gpe_dolfinx.fem.meshes import Frame, first_mesh
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.geometry.boundary import Face
from gpe_dolfinx.geometry.symmetry import Symmetry
from gpe_dolfinx.runtime import parallel

CELL = (0, pi)
RING, TORUS = gpe.box(CELL, periodic=True), gpe.box(CELL, CELL, periodic=True)


def assert_energy(state, exact, tol=1e-9):
    assert state.converged and abs(state.energy - exact) <= tol * scale(state)


def solved(folder, name, **options):
    path = folder / "problem.toml"
    parallel.on_root(COMM, lambda: path.write_text(JOBS[name].problem))
    return gpe.ground_state(gpe.read_problem(path), tol=JOBS[name].tol, **options)


@pytest.fixture(scope="module")
def bloch():
    return gpe.ground_state(gpe.read_problem("bloch"))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_refined_torus_has_no_boundary(dim):
    domain = gpe.box(*[(-1, 2), (0, 1), (3, 5)][:dim], cells=[5, 2, 4][:dim], periodic=True)
    mesh, random = first_mesh(COMM, domain, Frame(Symmetry(dim))), np.random.default_rng(dim)
    for round_ in range(4):
        mesh = refine_mesh(mesh, random.random(len(mesh.corners)) < 0.1, gently=round_ % 2 == 1)
    space = Space(mesh, 2)
    assert (space.faces == Face.INNER).all()
    assert parallel.total(COMM, space.volumes) == pytest.approx([3, 3, 6][dim - 1])
    # Cells agree on where each node is, up to whole periods.
    offsets = space.positions(space.element.nodes) - space.node_coordinates()[:, space.dofs]
    assert np.abs(domain.boundary.shortest(offsets.reshape(dim, -1).T)).max(initial=0) < 1e-14


@pytest.mark.parametrize("beta", [0, 3])
@pytest.mark.parametrize(
    "faces", [{"periodic": True}, {"neumann": True}, {"periodic": "x", "neumann": ["y"]}]
)
def test_a_gas_without_walls_is_uniform(faces, beta):
    state = gpe.ground_state(gpe.Problem(gpe.box((0, 2), (-1, 1), **faces), beta=beta))
    assert state.converged and len(state.levels) == 1 and not state.warnings
    assert (state.energy, state.chemical_potential) == pytest.approx((beta / 8, beta / 4))
    assert state([[0, 1], [2, -1], [0.3, 0.2]]) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("name", "mu"),
    [
        ("bloch", 3.12121920),
        ("bright-soliton", -1.99946529),
        ("triangular", -1.23191478),
        pytest.param("bloch-2d", 1.99146025, marks=pytest.mark.slow),
        pytest.param("tube", 4.0154506, marks=pytest.mark.slow),
    ],
)
def test_reference_values(folder, name, mu):
    state = solved(folder, name)
    assert_energy(state, JOBS[name].energy, JOBS[name].tol)
    assert state.chemical_potential == pytest.approx(mu, rel=10 * JOBS[name].tol)
    assert not state.warnings


@pytest.mark.parametrize(
    ("k", "level"), [(0, special.mathieu_a(0, 2)), (1, special.mathieu_b(1, 2))]
)
def test_the_lowest_band_is_mathieus(k, level):
    state = gpe.ground_state(gpe.Problem(RING, "2 * cos(2 * x)", quasimomentum=[k]))
    assert_energy(state, level / 2)


@pytest.mark.parametrize("k", [2.6, -5.4])
def test_the_energy_repeats_from_zone_to_zone(k):
    first, other = (
        gpe.ground_state(gpe.Problem(RING, "sin(x)^2 / 2", 100, quasimomentum=[q]), starts=2)
        for q in (0.6, k)
    )
    assert_energy(other, first.energy)


@pytest.mark.parametrize("faces", [{"periodic": True}, {"neumann": True}])
def test_a_weakly_attractive_gas_stays_uniform_and_does_not_collapse(faces):
    state = gpe.ground_state(gpe.Problem(gpe.box((0, 1), **faces), beta=-2))
    assert_energy(state, -1)
    assert not state.metastable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faces", "beta", "metastable"),
    [
        ("periodic", -5, False),
        ("periodic", -8, True),
        ("neumann", -1, False),
        ("neumann", -2, True),
    ],
)
def test_a_uniform_gas_that_could_collapse_is_metastable(faces, beta, metastable):
    """A lump collapses below Townes's β = −5.85, or a quarter of that in a reflecting corner."""
    state = gpe.ground_state(gpe.Problem(gpe.box((0, 1), (0, 1), **{faces: True}), beta=beta))
    assert_energy(state, beta / 2, 1e-8)
    assert state.metastable == metastable


def test_half_a_soliton_leans_on_a_reflecting_wall():
    """So it lacks the mirror that the problem has."""
    state = gpe.ground_state(gpe.Problem(gpe.box((-10, 10), neumann=True), beta=-2))
    assert_energy(state, -2 / 3)


def test_an_ffts_samples_are_interpolated_across_the_seam():
    x = np.arange(24) * pi / 24
    energies = [
        gpe.ground_state(gpe.Problem(RING, gpe.Grid(np.roll(5 * np.sin(x) ** 2, k), [x]), 3)).energy
        for k in (0, 7)
    ]
    assert energies[0] == pytest.approx(energies[1], rel=1e-9)
    assert energies[0] == pytest.approx(2.25974632857, rel=1e-5)


def test_an_export_is_an_ffts_grid_along_a_period(folder, caplog):
    domain = gpe.box(CELL, (0, 1), periodic="x", neumann="y")
    gpe.ground_state(gpe.Problem(domain, "5 * sin(x)^2", 3), out=folder)
    words = ["export", str(folder), str(folder / "u.npz"), "--points", "16,5"]
    assert export(build_parser().parse_args(words)) == 0
    with np.load(folder / "u.npz") as data:
        assert data["x"] == pytest.approx(np.arange(16) * pi / 16) and data["y"][-1] == 1
        assert data["density"].mean() * pi == pytest.approx(1)
    assert not caplog.records


def test_a_lattice_of_steps_has_kronig_and_penneys_level():
    def mismatch(q):
        decay = np.sqrt(2 * 30 - q**2)
        return q * np.tan(q * (pi - 0.4) / 2) - decay * np.tanh(decay * 0.2)

    level = optimize.brentq(mismatch, 0, pi / (pi - 0.4) - 1e-9, xtol=1e-15) ** 2 / 2
    state = gpe.ground_state(gpe.Problem(TORUS, "30 * (mod(x + 0.1, pi) < 0.4)"))
    assert_energy(state, level, 1e-8)
    assert not state.warnings


def test_reflecting_walls_go_with_walls_and_mirrors():
    half = gpe.box((0, 7), (0, 2), neumann="x")
    assert_energy(gpe.ground_state(gpe.Problem(half, "x^2 / 2")), 0.5 + pi**2 / 8, 1e-8)
    odd = gpe.Problem(gpe.box((-1, 1), (-2, 2), neumann=True), odd="x")
    assert_energy(gpe.ground_state(odd), pi**2 / 8, 1e-8)


def test_a_narrow_well_costs_no_more_on_the_seam():
    middle, corner = (
        gpe.ground_state(gpe.Problem(TORUS, f"-300 * exp(-400 * ({f}(x)^2 + {f}(y)^2))", 5))
        for f in ("cos", "sin")
    )
    assert_energy(corner, middle.energy, 1e-8)
    assert corner.dofs == pytest.approx(middle.dofs, rel=0.1)
    assert corner.peak_density == pytest.approx(corner([pi, 0]) ** 2, rel=1e-4)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.slow
def test_patches_reach_across_the_seam_as_submeshes_do(dim):
    domain = gpe.box(*[CELL] * dim, cells=4, periodic="x", neumann=["y"][: dim - 1])
    mesh = first_mesh(COMM, domain, Frame(Symmetry(dim)))
    energy = energy_of(gpe.Problem(domain, "3 + sin(2 * x + 1)", 7), mesh, 1, 1e-10)
    x = energy.space.node_coordinates()
    iterate = energy.at(energy.space.update_ghosts(2 + np.cos(2 * x.sum(axis=0))[:, None]))
    shift = np.zeros((energy.space.cell_count, 1))
    decays = [module.local_steps(energy, iterate, shift) for module in (batched, submesh)]
    assert decays[0] == pytest.approx(decays[1], rel=1e-7)


def test_the_papers_method_converges_on_a_ring():
    state = gpe.ground_state(gpe.Problem(RING, "5 * sin(x)^2", 3), method="paper", tol=1e-6)
    assert_energy(state, 2.25974632857, 2e-6)


@pytest.mark.slow
def test_two_species_separate_on_a_ring_as_between_mirrors():
    """Either species is even about its own middle, so half the ring holds the same gas."""

    def problem(domain, factor):
        beta = factor * np.array([[20, 60], [60, 20]])
        return gpe.Problem(domain, beta=beta.tolist(), components=[gpe.Component()] * 2)

    half = gpe.ground_state(problem(gpe.box((0, pi / 2), neumann=True), 0.5))
    assert_energy(gpe.ground_state(problem(RING, 1)), half.energy)
    assert half.energy < 0.9 * 20 / pi  # that of the uniform mixture


def test_a_bloch_state_gains_its_phase_from_cell_to_cell(bloch):
    x = np.linspace(-1, 4, 11)
    assert bloch(x + 3 * pi) == pytest.approx(bloch(x) * np.exp(0.6j * 3 * pi), abs=1e-10)
    assert np.ptp(bloch.plot("phase").axes[0].lines[0].get_ydata()) == pytest.approx(0.6 * pi)


def test_u_is_the_periodic_part_on_an_open_mesh(folder):
    state = gpe.ground_state(gpe.Problem(gpe.box(CELL, (-4, 4), periodic="x"), "sin(2*x) + y^2"))
    space = state.u.function_space
    x = space.tabulate_dof_coordinates()[:, :2]
    assert state.u.x.array == pytest.approx(state(x), abs=1e-10)
    assert (parallel.smallest(COMM, x[:, 0]), parallel.largest(COMM, x[:, 0])) == pytest.approx(
        CELL
    )
    space.mesh.topology.create_connectivity(1, 2)
    facets = dolfinx.mesh.exterior_facet_indices(space.mesh.topology)
    middles = dolfinx.mesh.compute_midpoints(space.mesh, 1, facets)
    assert (np.isclose(np.sin(middles[:, 0]), 0) | np.isclose(np.abs(middles[:, 1]), 4)).all()
    assert state([1, 4.1]) == 0


def test_a_saved_bloch_state_has_its_phase_and_resumes(bloch, folder):
    rough = gpe.ground_state(bloch.problem, tol=1e-3, out=folder)
    piece = meshio.read(folder / f"fields_{COMM.rank}.vtu")
    stored = piece.point_data["real"] + 1j * piece.point_data["imag"]
    assert stored == pytest.approx(gpe.load(folder)(piece.points[:, 0]), abs=1e-10)
    assert np.ptp(piece.points[piece.cells[0].data, 0], axis=1).max() < pi / 4
    assert gpe.load(folder)([7.0]) == pytest.approx(rough([7.0]))
    assert_energy(gpe.ground_state(bloch.problem, out=folder, resume=True), bloch.energy)
    with pytest.raises(gpe.InputError, match="different problem"):
        gpe.ground_state(gpe.Problem(gpe.box(CELL), "5 * sin(x)^2", 3), out=folder, resume=True)


def test_a_checkpoint_of_format_3_still_opens(folder):
    sample = DATA / "format3" / "bloch"
    parallel.on_root(COMM, lambda: shutil.copytree(sample, folder / "run"))
    values = gpe.load(sample)([0.2, 0.2 + pi])
    assert values[1] / values[0] == pytest.approx(np.exp(0.6j * pi))
    problem = gpe.read_problem(sample / "problem.toml")
    assert_energy(gpe.ground_state(problem, out=folder / "run", resume=True), 2.32846063984)


@pytest.mark.parametrize(
    ("potential", "warns"),
    [("x", True), ("cos(x)", True), ("mod(x, pi)", False), ("sign(sin(2 * x))", False)],
)
def test_a_potential_that_does_not_repeat_has_a_step_at_the_seam(potential, warns):
    state = gpe.ground_state(gpe.Problem(RING, potential))
    assert any("does not fit the period along x" in text for text in state.warnings) == warns
    if potential == "x":
        moved = gpe.ground_state(gpe.Problem(RING, "mod(x + 1, pi)"))
        assert_energy(state, moved.energy)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gpe.Problem(TORUS, omega=0.5), "omega cannot go with a period"),
        (lambda: gpe.Problem(gpe.box(CELL), quasimomentum=[1]), "periodic in x"),
        (lambda: gpe.Problem(gpe.box((-1, 1), periodic=True), odd="x"), "along a period"),
        (lambda: gpe.box(CELL, periodic=True, neumann="x"), "both periodic and neumann"),
        (lambda: gpe.box(CELL, periodic=["y"]), "axis in periodic"),
        (lambda: gpe.box(CELL, neumann=1), "neumann"),
    ],
)
def test_what_cannot_be_is_refused(make, cause):
    with pytest.raises(gpe.InputError, match=cause):
        gpe.ground_state(make())
