"""Keeping many states, and looking at them."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from helpers import COMM, python

import gpe_dolfinx as gpe
from gpe_dolfinx.output.plots import draw_sweep
from gpe_dolfinx.output.sweep_folder import row_order


@pytest.fixture(scope="module")
def square():
    return gpe.ground_state(gpe.Problem(gpe.box((0, 1), (0, 2))), tol=1e-4)


def copy(state):
    return gpe.State(*state.snapshot.on_mesh(), state.record, state.identity)


@pytest.mark.parametrize("count", [450, pytest.param(10_000, marks=pytest.mark.slow)])
def test_many_states_can_be_kept_and_read_in_turn(count):
    first = gpe.ground_state(gpe.Problem(gpe.box((0, 1))), tol=1e-4)
    space, u = first.snapshot.on_mesh()
    states = [gpe.State(space, k * u, {}, {}) for k in range(count)]
    peaks = [COMM.allreduce(state.u.x.array.max(initial=0), MPI.MAX) for state in states]
    assert peaks == pytest.approx(peaks[1] * np.arange(count))
    assert peaks[1] == pytest.approx(2**0.5, rel=0.01)


def test_u_is_the_same_after_its_mesh_was_dropped(square):
    held, dropped = copy(square), copy(square)
    function, values = held.u, dropped.u.x.array.copy()
    others = [copy(square) for _ in range(20)]
    assert all(other.u for other in others)
    assert held.snapshot._live is dropped.snapshot._live is None
    assert held.u is function
    assert np.array_equal(dropped.u.x.array, values)


@pytest.mark.parametrize(
    "part",
    [
        lambda u: u.function_space,
        lambda u: u.function_space.mesh,
        lambda u: ufl.dx(u.function_space.mesh),
    ],
    ids=["space", "mesh", "measure"],
)
def test_u_stays_the_same_while_a_part_of_it_is_held(square, part):
    states = [copy(square) for _ in range(12)]
    held = [part(state.u) for state in states]
    functions = [weakref.ref(state.u) for state in states]
    gc.collect()
    for state, kept, function in zip(states, held, functions, strict=True):
        assert state.u is function() and part(state.u) == kept
    del held, kept
    gc.collect()
    assert functions[0]() is None


def test_u_can_be_assigned_to(square):
    state = copy(square)
    own, other = state.u, square.u
    state.u = other
    assert state.u is other
    del state.u
    assert state.u is own


def test_a_state_outlives_the_users_communicator():
    comm = COMM.Dup()
    state = gpe.ground_state(gpe.Problem(gpe.box((0, 1)), comm=comm))
    comm.Free()
    assert state([0.5]) == pytest.approx(2**0.5)
    assert state.bounds.tolist() == [[0, 1]]


@pytest.mark.launches
@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="others have far more communicators")
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_keeping_too_many_functions_is_a_clear_error_that_passes(ranks):
    script = """
import gpe_dolfinx as gpe, pytest
problem = gpe.Problem(gpe.box((0, 1)))
state, kept = gpe.ground_state(problem, tol=1e-2), []
with pytest.raises(gpe.SolverError, match="run out of communicators"):
    for _ in range(3000):
        kept.append(gpe.State(*state.snapshot.on_mesh(), {}, {}).u)
assert len(kept) > 100
kept.clear()
assert gpe.ground_state(problem).u
"""
    python("-c", script, ranks=ranks)


def test_the_summary_in_a_notebook_shows_text_as_text(square):
    state = copy(square)
    state.record = square.record | {"warnings": ["<b>"], "stop_reason": "unfinished"}
    page = state._repr_html_()
    assert ">6.1685" in page and "NO, the run has not ended" in page
    assert "&lt;b&gt;" in page and "<b>" not in page


def test_a_plot_shows_the_density_the_right_way_round(square):
    figure = square.plot()
    [image] = figure.axes[0].images
    assert list(image.get_extent()) == [0, 1, 0, 2]
    assert image.get_array().max() == pytest.approx(2, rel=1e-2)
    assert figure._repr_png_().startswith(b"\x89PNG")
    [lines] = square.plot("mesh").axes[0].collections
    assert len(lines.get_segments()) == 3 * square.levels[-1]["cells"]
    for kind, cause in [("densty", "did you mean 'density'"), ("phase", "no phase")]:
        with pytest.raises(gpe.InputError, match=cause):
            square.plot(kind)


def test_a_plot_leaves_blank_just_what_is_outside_the_domain():
    """At degree 1, u is zero throughout the corner cells that have no inner vertex."""
    state = gpe.ground_state(gpe.read_problem("lshape"), degree=1, max_dofs=10)
    image = state.plot().axes[0].images[0].get_array()
    assert (image == 0).any()
    assert image.mask.mean() == pytest.approx(1 / 4)


@pytest.mark.parametrize("dim", [1, 2])
def test_in_laboratory_units_a_plot_holds_all_the_atoms(dim):
    units = gpe.Units(
        mass_amu=87,
        atoms=300,
        trap_frequency_hz=20,
        scattering_length_nm=5,
        tight_frequencies_hz=[900] * (3 - dim),
    )
    problem = gpe.Problem(gpe.box(*[(-9, 9)] * dim), "r^2 / 2", units=units)
    state = gpe.ground_state(problem, tol=1e-4)
    axes = state.plot().axes[0]
    if dim == 1:
        x, density = axes.lines[0].get_data()
        atoms = np.diff(x) @ (density[1:] + density[:-1]) / 2
    else:
        atoms = axes.images[0].get_array().mean() * np.ptp(axes.images[0].get_extent()) ** 2
    assert atoms == pytest.approx(300, rel=1e-3)
    assert axes.get_xlabel() == "x (µm)"
    estimates = state.plot("convergence").axes[0].lines[0].get_ydata()
    assert estimates[-1] == pytest.approx(state.record["laboratory"]["error_estimate_hz"])


def test_a_sweeps_plot_sets_apart_what_did_not_converge():
    def row(energy, converged):
        return {"energy": energy, "chemical_potential": f"{energy}0", "converged": converged}

    table = {3: row("7", "True"), 1: row("5", "True"), 2: row("6", "False"), 4: row("", "False")}
    figure = draw_sweep(r"$\nonsense$", table)
    assert [[line.get_xydata().tolist() for line in axes.lines] for axes in figure.axes] == [
        [[[1, 5], [3, 7]], [[2, 6]]],
        [[[1, 50], [3, 70]], [[2, 60]]],
    ]
    assert figure._repr_png_()  # which mathtext would refuse


@pytest.mark.parametrize(
    ("earlier", "listed", "order"),
    [
        ([], [2, 0, 1], [2, 0, 1]),
        ([0, 2], [0, 1, 2], [0, 1, 2]),
        ([0, 2], [1], [0, 1, 2]),
        ([2, 0], [1, 3], [3, 2, 1, 0]),
    ],
)
def test_a_resumed_sweeps_rows_are_in_order(earlier, listed, order):
    assert row_order(earlier, listed) == order
