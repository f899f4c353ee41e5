"""Stationary states that are no minima, and their branches."""

import json
import re

import numpy as np
import pytest
from helpers import run_gpe, scale, slow_but, write

import gpe_dolfinx as gpe
from experiments.stationary_study import dense_solve, seeded_case
from gpe_dolfinx.cli.arguments import build_parser, solver_options
from gpe_dolfinx.output import plots, sweep_folder

SLOW = pytest.mark.slow
TWO_SOLITONS = 6.931438839  # in the 1D trap, for β = 50
RING = 'potential = "0"\nbeta = -4\n[domain]\nbox = [[0, "2*pi"]]\nperiodic = true\n'


def trap(dim, beta, **more):
    return gpe.Problem(gpe.free_space(dim), "r^2/2", beta, **more)


def check(state, energy, index, digits=0.0):
    """`digits` is the reference's own error."""
    assert (state.converged, state.index) == (True, index)
    allowed = state.record["settings"]["tol"] * scale(state)
    assert abs(state.energy - energy) <= min(allowed, 2 * state.error_estimate + 1e-12) + digits


@pytest.mark.parametrize(
    "target",
    [
        {"excited": 2},
        {"near": "u0 * (x^2 - 1)"},
        {"near": lambda x: (x**2 - 0.3) / np.cosh(x) ** 2},
    ],
)
def test_each_way_leads_to_the_two_solitons(target):
    state = gpe.stationary_state(trap(1, 50), **target)
    check(state, TWO_SOLITONS, 2, 1e-9)
    assert state.chemical_potential == pytest.approx(10.39059816, rel=1e-8)
    assert not (state.unique or state.metastable or "starts" in state.record)


@pytest.mark.parametrize(
    ("potential", "level", "energy"),
    [
        ("x^2/2", 0, 0.5),
        ("x^2/2", 30, 30.5),
        ("-10/cosh(x)^2", 3, -0.5),
        ("min(x^2/2, 50*(x - 25)^2 - 2.8)", 2, 2.2),  # in a well that the ground state never sees
        ("min(x^2/2, 50*(x - 25)^2 - 2.8)", 3, 2.5),
    ],
)
def test_no_level_is_skipped(potential, level, energy):
    problem = gpe.Problem(gpe.free_space(1), potential)
    check(gpe.stationary_state(problem, excited=level), energy, level)


@pytest.mark.parametrize("case", slow_but([(30, 50, 30), (32, 50, 30), (33, 52, 33)], (32, 50, 30)))
def test_a_cluster_is_counted_with_its_multiplicity(case):
    level, squares, index = case
    state = gpe.stationary_state(gpe.Problem(gpe.box((0, 1), (0, 1))), excited=level)
    check(state, squares * np.pi**2 / 2, index)
    assert f"the levels {index} to" in state.warnings[0]


@pytest.mark.parametrize("target", [{"excited": 1}, {"near": "u0 * x"}])
def test_a_first_mesh_of_one_cell(target):
    """Which leaves a second rank with none."""
    state = gpe.stationary_state(gpe.Problem(gpe.box((-1, 1), cells=1)), **target)
    check(state, np.pi**2 / 2, 1)


@SLOW
def test_the_third_level_of_the_l_shape():
    check(gpe.stationary_state(gpe.read_problem("lshape"), excited=2), np.pi**2, 2)


@SLOW
def test_a_level_that_splits_says_which_branch_it_follows():
    """A stripe along a side has ∫u⁴ = 9/4, and one along a diagonal 21/8."""
    state = gpe.stationary_state(gpe.Problem(gpe.box((0, 1), (0, 1)), 0, 1e-3), excited=1)
    assert state.energy == pytest.approx(2.5 * np.pi**2 + 1e-3 * 9 / 8, abs=1e-6)
    assert re.search("levels 1 to 2 .* split .* lowest", state.record["branch"])
    assert state.record["branch"] in state.warnings


@pytest.mark.parametrize("seed", slow_but([1, 3, 36], 3))  # the last turns sharply
def test_seeded_potentials_against_dense_solves(seed):
    dense = dense_solve(case := seeded_case(seed))
    state = gpe.stationary_state(case.problem(), excited=case.level, tol=1e-8)
    check(state, dense.energy, dense.index, 1e-11)


@SLOW
def test_the_ring_soliton():
    state = gpe.stationary_state(trap(2, 100), near="u0 * tanh(r - 1.7)")
    assert state.converged
    assert state.energy == pytest.approx(5.42133274, rel=1e-8)
    assert state.chemical_potential == pytest.approx(7.127711, abs=6e-7)


@SLOW
def test_the_vortex_pair_from_a_crude_guess():
    state = gpe.stationary_state(trap(2, 100), near=["u0 * (r^2 - 1)", "2 * u0 * y"])
    assert state.converged
    assert state.energy == pytest.approx(4.57653318, rel=1e-8)
    assert sorted(vortex["winding"] for vortex in state.vortices) == [-1, 1]
    for vortex in state.vortices:
        assert np.abs(vortex["position"]) == pytest.approx([1.02, 0], abs=0.05)


@SLOW
def test_a_fixed_chemical_potential():
    soliton = gpe.Problem(gpe.free_space(1), 0, -1, chemical_potential=-0.5)  # sech x
    state = gpe.stationary_state(soliton, near="7 / cosh(1.3 * x)")
    check(state, -1 / 3, 1)  # of which its free motion is none
    assert state.norm == pytest.approx(2, rel=1e-10)
    state = gpe.stationary_state(trap(1, 50, chemical_potential=10.39059816), excited=2)
    check(state, TWO_SOLITONS, 2, 1e-8)


@pytest.mark.parametrize(
    "guess", ["u0 * tanh(3 * (x - 3))", pytest.param("exp(-(x - 3)^2)", marks=SLOW)]
)
def test_a_guess_that_is_left_never_converges_not_even_when_resumed(folder, guess):
    for resume in (False, True):
        state = gpe.stationary_state(trap(1, 50), near=guess, out=folder, resume=resume)
        assert (state.converged, state.stop_reason, state.index) == (False, "strayed", None)
        assert "left the guess" in state.warnings[0]


def test_a_resumed_run_keeps_its_state(folder):
    problem = trap(1, 50)
    first = gpe.stationary_state(problem, near="u0 * (x^2 - 1)", tol=1e-5, out=folder)
    with pytest.raises(gpe.InputError, match="another state"):
        gpe.stationary_state(problem, excited=1, out=folder, resume=True)
    check(gpe.ground_state(problem, out=folder, resume=True), TWO_SOLITONS, 2, 1e-9)
    check(gpe.stationary_state(problem, near=first), TWO_SOLITONS, 2, 1e-9)


def test_a_level_that_was_cut_short_is_counted_when_resumed(folder):
    problem = trap(1, 0)
    first = gpe.stationary_state(problem, excited=9, max_seconds=1e-3, out=folder)
    assert first.stop_reason == "time"
    check(gpe.stationary_state(problem, excited=9, out=folder, resume=True), 9.5, 9)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (trap(1, 1), {}, "excited or near"),
        (trap(1, 1), {"excited": 1, "near": "x"}, "not both"),
        (trap(1, 1), {"excited": -1}, "whole number"),
        (trap(1, 1), {"near": ["x", "x", "x"]}, "list of two"),
        (trap(1, 1), {"near": "0"}, "zero"),
        (trap(1, 1), {"near": "sqrt(x)"}, "NaN"),
        (trap(1, 1), {"near": "x", "initial": "1"}, "as near"),
        (trap(1, 1), {"excited": 1, "method": "paper"}, "accelerated"),
        (trap(1, 1), {"excited": 1, "certify": True}, "for the ground state"),
        (trap(1, 1, chemical_potential=2), {"excited": 2}, "zero: μ must lie above level 2"),
        (trap(1, 1, chemical_potential=1), {"near": "x * exp(-x^2/2)"}, "near the guess is zero"),
        (gpe.Problem(gpe.free_space(1), "-10/cosh(x)^2"), {"excited": 5}, "not bound"),
    ],
)
def test_refusals(problem, options, cause):
    with pytest.raises(gpe.InputError, match=cause):
        gpe.stationary_state(problem, **options)


@pytest.mark.parametrize("parts", [["-x"], ["x==0", "-y"]])
def test_near_takes_one_or_two_words_and_replaces_the_files_choice(parts):
    arguments = build_parser().parse(["sweep", "trap", "--near", *parts, "beta=1,2"])
    assert solver_options(arguments) == {"excited": None, "near": parts}
    assert arguments.values == "beta=1,2"


@SLOW
def test_a_branch_ends_where_the_gas_collapses():
    state = gpe.stationary_state(trap(2, -8), excited=0, symmetry="axial")
    assert (state.converged, state.stop_reason) == (False, "end of branch")
    assert 8 * float(state.warnings[0].split()[-1]) == pytest.approx(5.8504, rel=0.01)  # Townes's


@SLOW
@pytest.mark.launches
def test_the_vortex_pair_ends_where_it_merges_with_the_stripe():
    """Whose index is the same, so that nothing else would show a change of branch."""
    words = "sweep", "vortex-pair", "beta=20,15", "--tol", "1e-6", "--json"
    pair, beyond = json.loads(run_gpe(*words, status=3).stdout)
    assert (len(pair["vortices"]), beyond["stop_reason"]) == (2, "end of branch")


@pytest.mark.launches
def test_a_sweep_shows_where_the_index_changes(folder):
    """On a ring, the uniform gas gains two directions of descent at β = −π/2."""
    words = "sweep", write(folder / "ring.toml", RING), "beta=-1,-1.5,-1.7", "--near", "1"
    run_gpe(*words, "--out", folder / "out")
    name, table = sweep_folder.read_table(folder / "out")
    assert [row["index"] for row in table.values()] == ["0", "0", "2"]
    assert [row["note"][:29] for row in table.values()] == ["", "", "the index changes from 0 to 2"]
    assert float(table[-1.7]["energy"]) == pytest.approx(-1.7 / (4 * np.pi))
    labels = plots.draw_sweep(name, table).axes[0].get_legend_handles_labels()[1]
    assert labels == ["index 0", "index 2"]


@SLOW
@pytest.mark.launches
def test_a_sweep_does_not_pass_onto_the_branch_that_it_merges_with(folder):
    """The soliton on a ring flattens into the uniform gas at β = −π/2."""
    words = "sweep", write(folder / "ring.toml", RING), "beta=-4,-2,-1,0", "--json"
    words += "--near", "1/cosh(2*(x - pi))", "--out", folder / "out"
    for more in ([], ["--resume"]):
        records = json.loads(run_gpe(*words, *more, status=3).stdout)
        assert records[0]["energy"] == pytest.approx(-0.66672251121, rel=1e-9)
        assert [r["stop_reason"] for r in records] == ["tolerance"] * 2 + ["end of branch"] * 2
        assert "energy" not in records[2]
        assert float(records[3]["note"].split()[-1]) == pytest.approx(-np.pi / 2, abs=0.01)
