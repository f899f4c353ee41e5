"""Saving, loading and resuming."""

import json
import os
import shutil

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from helpers import COMM, DATA, energy_of, write

import gpe_dolfinx as gpe
from gpe_dolfinx.output import checkpoint
from gpe_dolfinx.runtime import parallel


def recomputed_energy(state, problem):
    space, u = state.snapshot.on_mesh()
    return energy_of(problem, space.mesh, space.degree, 1e-14).at(u).energy


@pytest.fixture(scope="module")
def state():
    return gpe.ground_state(gpe.read_problem("harmonic"), tol=1e-5)


def test_the_energy_survives_from_all_ranks_to_one_and_back(state, folder):
    problem = gpe.read_problem("harmonic")
    state.save(folder / "all")
    alone = gpe.load(folder / "all", MPI.COMM_SELF)
    if COMM.rank == 0:
        alone.save(folder / "one")
    COMM.Barrier()
    for loaded in (alone, gpe.load(folder / "one")):
        assert loaded.record == state.record
        assert recomputed_energy(loaded, problem) == pytest.approx(state.energy, abs=1e-13)
    assert json.loads((folder / "all" / "result.json").read_text()) == state.record
    assert len((folder / "all" / "history.csv").read_text().splitlines()) == 1 + len(state.levels)


@pytest.mark.parametrize("by", ["save", "out"])
def test_fields_keep_the_degree(state, folder, by):
    if by == "save":
        state.save(folder)
    else:
        state = gpe.ground_state(gpe.read_problem("harmonic"), tol=1e-5, out=folder)
    piece = meshio.read(folder / f"fields_{COMM.rank}.vtu")
    [block] = piece.cells
    assert (block.type, block.data.shape[1]) == ("VTK_LAGRANGE_TRIANGLE", 28)
    assert piece.point_data["u"] == pytest.approx(state(piece.points), abs=1e-12)
    # VTK lists the corners, and then walks along the edges 0-1, 1-2 and 2-0.
    a, _, c, *rest = piece.points[block.data].transpose(1, 0, 2)
    assert rest[10] == pytest.approx(c + (a - c) / 6)
    assert (folder / "fields.pvtu").read_text().count("<Piece") == COMM.size


def test_another_run_is_never_silently_replaced(state, folder):
    state.save(folder)
    problem = gpe.read_problem("harmonic1d")
    for attempt in (lambda: state.save(folder), lambda: gpe.ground_state(problem, out=folder)):
        with pytest.raises(gpe.InputError, match="already holds a run"):
            attempt()
    assert gpe.load(folder).energy == state.energy


def test_an_unwritable_folder_is_refused_before_any_work(folder):
    with pytest.raises(gpe.InputError, match="cannot write to the output folder"):
        gpe.ground_state(
            gpe.read_problem("harmonic"),
            out=write(folder / "file", "") / "run",
            callback=pytest.fail,
        )


@pytest.mark.parametrize("method", ["accelerated", "paper"])
def test_resuming_reaches_a_tighter_tolerance(folder, method):
    problem = gpe.read_problem("stirrer")
    loose, tight = (1e-5, 1e-10) if method == "accelerated" else (1e-3, 1e-4)
    first = gpe.ground_state(problem, method=method, tol=loose, out=folder, resume=True)
    second = gpe.ground_state(problem, method=method, tol=tight, out=folder, resume=True)
    assert second.converged
    assert second.levels[: len(first.levels) - 1] == first.levels[:-1]
    assert second.energy == pytest.approx(5.850587113515, rel=2 * tight)


def test_a_resumed_level_reports_the_energy_of_its_new_quadrature(folder, monkeypatch):
    problem = gpe.Problem(gpe.box((0, 1)), "1 + 1e-4 * sin(3000 * x)")
    with monkeypatch.context() as patch:
        patch.setattr("gpe_dolfinx.solver.minimum.expected_error", lambda *_: 1e4)
        gpe.ground_state(problem, tol=1e-2, out=folder)
    seen = []
    gpe.ground_state(problem, tol=1e-9, out=folder, resume=True, callback=seen.append)
    assert seen[0].energy == pytest.approx(sum(seen[0].energy_parts.values()), abs=1e-13)


@pytest.mark.parametrize(
    ("box", "potential", "beta", "part"),
    [
        ((0, 1), "x", 2, "beta"),
        ((0, 2), "x", 1, "domain"),
        ((0, 1), "x + (abs(x - 0.3) < 1e-6)", 1, "potential"),
        ((0, 1), np.sin, 1, "potential"),
    ],
)
def test_resuming_refuses_a_different_problem(folder, box, potential, beta, part):
    gpe.ground_state(gpe.Problem(gpe.box((0, 1)), "x", 1), out=folder)
    with pytest.raises(gpe.InputError, match=f"different problem, with another {part}"):
        gpe.ground_state(gpe.Problem(gpe.box(box), potential, beta), out=folder, resume=True)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "truncated"),
        (lambda data: data[:100], "truncated"),
        (lambda data: data[:-1], "truncated"),
        (lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "checksum"),
        (lambda data: data.replace(b'"degree": 6', b'"degree": 5'), "header is corrupt"),
        (lambda data: data[:8] + b"\x63" + data[9:], "newer gpe_dolfinx"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_kept(state, folder, damage, cause):
    state.save(folder)
    path = folder / "checkpoint.gpe"
    damaged = parallel.on_root(COMM, lambda: damage(path.read_bytes()))
    write(path, damaged)
    with pytest.raises(gpe.InputError, match=cause):
        gpe.ground_state(gpe.read_problem("harmonic"), out=folder, resume=True)
    assert path.read_bytes() == damaged


def test_a_failed_write_leaves_the_previous_checkpoint_whole(folder, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    def fill_up(state):
        monkeypatch.setattr(os, "fsync", full_disk)

    problem = gpe.read_problem("harmonic")
    with pytest.raises(gpe.StorageError, match="No space left"):
        gpe.ground_state(problem, out=folder, callback=fill_up)
    kept = gpe.load(folder)
    assert (len(kept.levels), kept.converged) == (1, False)
    assert recomputed_energy(kept, problem) == pytest.approx(kept.energy, abs=1e-13)


@pytest.mark.parametrize("place", [30, -8], ids=["header", "values"])
def test_a_checkpoint_that_reads_back_wrong_replaces_nothing(state, folder, monkeypatch, place):
    def lose_bytes(descriptor):
        os.pwrite(descriptor, b"spoiled!", place % os.fstat(descriptor).st_size)

    state.save(folder)
    before = (folder / "checkpoint.gpe").read_bytes()
    monkeypatch.setattr(os, "fsync", lose_bytes)
    with pytest.raises(gpe.StorageError, match="does not read back"):
        state.save(folder, overwrite=True)
    assert (folder / "checkpoint.gpe").read_bytes() == before
    assert not list(folder.glob(".draft*"))


def test_one_rank_writes_the_checkpoint_whatever_the_size_of_its_blocks(state, folder, monkeypatch):
    """On NFS, writers of one file can undo each other's bytes."""

    def watched(path, mode):
        modes.append(mode)
        return open(path, mode)

    modes = []
    state.save(folder / "whole")
    monkeypatch.setattr(checkpoint, "_BLOCK", 101)
    monkeypatch.setattr(checkpoint, "open", watched, raising=False)
    state.save(folder / "blocks")
    assert ("wb" in modes) == bool(modes) == (COMM.rank == 0)
    assert len({path.read_bytes() for path in folder.glob("*/checkpoint.gpe")}) == 1


def test_a_disk_that_is_full_from_the_start_hangs_no_rank(state, folder):
    parallel.on_root(COMM, lambda: (folder / ".draft-checkpoint.gpe").symlink_to("/dev/full"))
    with pytest.raises(gpe.StorageError, match="No space left"):
        state.save(folder)


@pytest.mark.parametrize(("name", "energy"), [("trap", 3.945944194730), ("vortex", 3.8689217117)])
def test_files_of_format_1_still_open(folder, name, energy):
    sample = DATA / "format1" / name
    parallel.on_root(COMM, lambda: shutil.copytree(sample, folder / "run"))
    problem, stored = gpe.read_problem(sample / "problem.toml"), gpe.load(sample)
    assert stored.record == json.loads((sample / "result.json").read_text())
    assert recomputed_energy(stored, problem) == pytest.approx(stored.energy, abs=1e-13)
    resumed = gpe.ground_state(problem, tol=1e-4, out=folder / "run", resume=True)
    assert resumed.energy == pytest.approx(energy, rel=2e-4)


@pytest.mark.slow
def test_a_checkpoint_of_format_2_and_its_modes_still_open(folder):
    """Two ideal gases in an ellipse, solved with its mirrors."""
    sample = DATA / "format2" / "ellipse"
    parallel.on_root(COMM, lambda: shutil.copytree(sample, folder / "run"))
    problem, modes = gpe.read_problem(sample / "problem.toml"), gpe.load_modes(sample)
    assert modes.record == json.loads((sample / "modes.json").read_text())
    assert modes.state([0, 0]) == pytest.approx(modes.state([0, 0])[::-1], rel=1e-3)
    assert modes.u(0, [0.5, 0.2]) == pytest.approx(-modes.u(0, [-0.5, 0.2]))
    assert np.abs(modes.u(0, [0.5, 0.2])).max() > 0.1
    resumed = gpe.ground_state(problem, tol=1e-4, out=folder / "run", resume=True)
    assert resumed.energy == pytest.approx(1.78336330146, rel=1e-4)


@pytest.mark.parametrize("tol", [1e-1, 1e-10], ids=["one level", "several"])
def test_overwriting_a_run_removes_its_pictures(folder, tol):
    problem = gpe.read_problem("harmonic1d")
    gpe.ground_state(problem, tol=1e-4, out=folder)
    picture = write(folder / "density.png", "of the earlier run")
    state = gpe.ground_state(problem, tol=tol, out=folder, overwrite=True)
    assert (len(state.levels) == 1) == (tol == 1e-1)
    assert not picture.exists()
    assert gpe.load(folder).record == state.record
