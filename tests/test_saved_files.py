"""A saved run and the mesh and grid files of its problem."""

import shutil

import meshio
import numpy as np
import pytest
from helpers import COMM, DATA, write

import gpe_dolfinx as gpe
from gpe_dolfinx.model.changed_defaults import changed_defaults
from gpe_dolfinx.model.identity import describe, differences, identity
from gpe_dolfinx.readers.saved_problem import input_files, saved_problem
from gpe_dolfinx.runtime import parallel

X = np.linspace(0, 1, 9)


def on_root(action, *arguments, **options):
    parallel.on_root(COMM, lambda: bool(action(*arguments, **options)))


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("moved", ["nothing", "project", "run"])
def test_the_files_are_found_from_anywhere(folder, monkeypatch, is_old, moved):
    project = folder / "project"
    for name in ("inputs", "data", "runs/a"):
        on_root((project / name).mkdir, parents=True)
    on_root(shutil.copy, DATA / "meshes" / "square-4.1-text.msh", project / "inputs" / "a.msh")
    on_root(np.savez, project / "data" / "v.npz", V=np.outer(X, X), U=np.outer(X**2, X))
    text = """potential = "2 * v"
        grids = { v = { file = "../data/v.npz", array = "U", indexing = "xy" } }
        domain = { mesh = "a.msh" }"""
    problem = gpe.read_problem(write(project / "inputs" / "p.toml", text))
    record = {"problem": describe(problem), "interpolation": "cubic"}
    record |= {} if is_old else {"files": input_files(problem)}
    on_root(shutil.copy, DATA / "meshes" / "round" / "disc-order2.msh", project / "runs" / "a.msh")
    run = project / "runs" / "a"
    if moved == "project":
        on_root(project.rename, folder / "renamed")
        run = folder / "renamed" / "runs" / "a"
    elif moved == "run":
        run = folder / "far" / "far" / "away" / "a"
    monkeypatch.chdir(project / "inputs" if is_old and moved == "run" else "/")
    found = saved_problem(record, identity(problem), run, COMM)
    assert not differences(identity(found), identity(problem))


def test_a_lost_file_is_named(folder):
    record = {"problem": {"domain": {"mesh": "lost.msh"}}, "files": {"lost.msh": "/old/lost.msh"}}
    with pytest.raises(gpe.InputError, match=r"neither at /old/lost\.msh nor near"):
        saved_problem(record, {}, folder, COMM)


@pytest.fixture
def earlier(folder):
    """Runs of the release in which grids were splines, and cells were straight."""
    on_root(shutil.copytree, DATA / "earlier_defaults", folder / "earlier")
    return folder / "earlier"


def test_an_earlier_run_on_a_stepped_grid_goes_on_as_the_refusal_says(earlier):
    state, problem = gpe.load(earlier / "step"), gpe.read_problem(earlier / "step.toml")
    assert 'add interpolation = "cubic"' in changed_defaults(problem, state.identity)
    found = saved_problem(state.record, state.identity, earlier / "step", COMM)
    assert not differences(identity(found), state.identity)
    text = (earlier / "step.toml").read_text().replace(" }", ', interpolation = "cubic" }')
    problem = gpe.read_problem(write(earlier / "cubic.toml", text))
    resumed = gpe.ground_state(problem, tol=1e-6, out=earlier / "step", resume=True)
    assert resumed.converged and resumed.energy == pytest.approx(state.energy, rel=1e-3)


def test_an_earlier_run_on_a_curved_mesh_goes_on_as_the_refusal_says(earlier):
    state, problem = gpe.load(earlier / "disc"), gpe.read_problem(earlier / "disc.toml")
    assert "save the mesh at first order" in changed_defaults(problem, state.identity)
    mesh = meshio.gmsh.read(earlier / "disc-order2.msh")
    cells = [("triangle", mesh.cells_dict["triangle6"][:, :3])]
    on_root(meshio.write_points_cells, earlier / "straight.vtu", mesh.points, cells)
    problem = gpe.read_problem(write(earlier / "p.toml", 'domain = { mesh = "straight.vtu" }'))
    resumed = gpe.ground_state(problem, tol=1e-4, out=earlier / "disc", resume=True)
    assert resumed.converged and resumed.energy == pytest.approx(state.energy, rel=1e-3)


def test_no_default_is_blamed_for_another_problem(earlier):
    problem = gpe.read_problem(earlier / "step.toml")
    assert not changed_defaults(problem, gpe.load(earlier / "disc").identity)


@pytest.mark.parametrize(("name", "way_on"), [("step", '"cubic"'), ("disc", "at first order")])
def test_the_refusal_to_resume_names_the_way_on(earlier, name, way_on):
    with pytest.raises(gpe.InputError, match=way_on):
        gpe.ground_state(
            gpe.read_problem(earlier / f"{name}.toml"), out=earlier / name, resume=True
        )


def test_a_loaded_state_knows_where_its_files_were(earlier, folder, monkeypatch):
    gpe.ground_state(
        gpe.read_problem(earlier / "step.toml"), tol=1e-3, out=folder / "a" / "b" / "c"
    )
    monkeypatch.chdir("/")
    state = gpe.load(folder / "a" / "b" / "c")
    found = saved_problem(state.record, state.identity, state.folder, COMM)
    assert not differences(identity(found), state.identity)
