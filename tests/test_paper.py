"""The method as published, and reduced versions of the paper's experiments."""

import os

import numpy as np
import pytest
from helpers import COMM, bump, energy_on, in_cells, shaken_mesh, slow_but
from petsc4py import PETSc

import gpe_dolfinx as gpe
from experiments.paper import flow_steps
from experiments.references import PAPER, PLAIN_CONSTANTS
from experiments.study import fitted_slope
from gpe_dolfinx.fem.riesz import RieszSolver, multigrid_name
from gpe_dolfinx.flow.paper import PaperFlow


def errors_of(state, name):
    dofs, energies = np.transpose([(level["dofs"], level["energy"]) for level in state.levels])
    return dofs, energies - PAPER[name].energy


@pytest.mark.parametrize("name", slow_but(PAPER, "lshape", "harmonic"))
def test_optimal_convergence_from_above(name):
    state = gpe.ground_state(PAPER[name].problem(), method="paper", max_dofs=4e4)
    dofs, errors = errors_of(state, name)
    assert (state.converged, state.stop_reason) == (False, "unknowns")
    assert dofs[-2] <= 4e4 < dofs[-1]
    assert (errors > 0).all()
    assert fitted_slope(dofs, errors) < (-0.9 if name in ("coulomb", "wells", "lattice") else -0.95)
    assert errors[-1] * dofs[-1] < 1.3 * PLAIN_CONSTANTS.get(name, 25)
    assert 0.5 < state.error_estimate / errors[-1] < 2
    energies = [energy for level in state.levels for energy in level["energies"]]
    assert (np.diff(energies) < 0).all()
    for level in state.levels:  # the γ rule holds at the last step, and at none before
        steps = np.array([level["initial_energy"], *level["energies"]])
        assert np.argmax(-np.diff(steps) <= 0.1 * (steps[0] - steps[1:])) == level["steps"] - 1


def test_uniform_refinement_is_slower_on_the_l_shape():
    state = gpe.ground_state(
        PAPER["lshape"].problem(), method="paper", refinement="uniform", max_dofs=4e4
    )
    assert -0.85 < fitted_slope(*errors_of(state, "lshape")) < -2 / 3


@pytest.mark.parametrize("name", ["harmonic", "stirrer"])
@pytest.mark.slow
def test_few_steps_on_later_spaces_for_every_beta(name):
    for row in flow_steps(name, 11):
        assert max(row["X9"], row["X10"]) <= 3


def test_the_epsilon_rule_ends_a_run_that_meets_its_tolerance():
    state = gpe.ground_state(PAPER["stirrer"].problem(), method="paper", tol=1e-4)
    assert state.converged
    assert state.levels[-1]["initial_energy"] - state.energy <= 1e-4 * state.energy
    assert 0 < state.energy - PAPER["stirrer"].energy < 2e-4 * state.energy


def test_a_step_is_equation_16_with_tau_halved_until_the_energy_falls():
    energy = energy_on(shaken_mesh(1, 40), 1, potential="50 * x^2", beta=3000.0)
    space, halvings = energy.space, set()
    riesz = RieszSolver(space, options="-ksp_rtol 1e-13")
    flow = PaperFlow(energy, energy.at(bump(space)), riesz)
    for _ in range(25):
        before = flow.iterate
        assert flow.step()
        G = riesz.solve(before.mass, 1e-13)
        G /= space.dot(G, before.mass)
        trials = (energy.at((1 - 0.5**m) * before.u + 0.5**m * G) for m in range(9))
        m, expected = next((m, it) for m, it in enumerate(trials) if it.energy < before.energy)
        assert np.allclose(flow.iterate.u, expected.u, 0, 1e-9)
        halvings.add(m)
    for _ in range(5000):  # halving ends at round-off
        if not flow.step():
            break
    else:
        pytest.fail("the flow never stopped")
    riesz.close()
    assert 0 in halvings


@pytest.mark.parametrize("method", ["paper", "accelerated"])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("cells", [1, 2])
@pytest.mark.slow
def test_a_first_mesh_with_no_or_one_unknown_is_refined(method, dim, cells):
    """On more than one rank, some also begin with no cells."""
    problem = gpe.Problem(gpe.box(*[(0, 1)] * dim, cells=cells))
    state = gpe.ground_state(problem, method=method, degree=1, tol=0.02)
    assert state.converged
    assert 0 < state.energy / (dim * np.pi**2 / 2) - 1 < 0.04


@pytest.mark.parametrize("indicator", ["batched", "submesh"])
def test_a_rank_with_no_cells_does_no_harm(indicator, folder):
    problem = gpe.Problem(gpe.box((0, 1), cells=1), "0 * sin(x)")
    state = gpe.ground_state(problem, tol=1e-4, indicator=indicator, out=folder)
    assert state.levels[-1]["cells"] == 1
    assert state.energy == pytest.approx(np.pi**2 / 2, rel=1e-8)
    assert gpe.load(folder)([0.5]) == pytest.approx([2**0.5], rel=1e-5)


@pytest.mark.parametrize(
    "options", ["-ksp_max_it 1 -pc_type none", "-ksp_type preonly -pc_type none", "-ksp_atol 1e9"]
)
def test_a_failed_linear_solve_is_an_error(options):
    with pytest.raises(gpe.SolverError, match="linear solve failed"):
        gpe.ground_state(gpe.read_problem("lshape"), method="paper", max_dofs=3000, petsc=options)


def test_petsc_options_override_ours_for_one_run_only():
    def run(**options):
        return gpe.ground_state(
            gpe.read_problem("lshape"), method="paper", max_dofs=3000, **options
        )

    jacobi, default = run(petsc="-pc_type jacobi"), run()
    assert jacobi.record["preconditioner"] == "jacobi"
    assert jacobi.levels[-1]["linear_iterations"] > 2 * default.levels[-1]["linear_iterations"]
    # CI names the preconditioner that each environment has to run.
    expected = os.environ.get("GPE_EXPECTED_PRECONDITIONER", multigrid_name())
    assert default.record["preconditioner"] == expected


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="this PETSc cannot tell")
@pytest.mark.parametrize("degree", [1, 6])
def test_a_misspelt_petsc_option_draws_a_warning(degree):
    options = "-ksp_max_it 500 -ksp_rtoll 1e-3"
    state = gpe.ground_state(gpe.read_problem("lshape"), degree=degree, tol=1e-2, petsc=options)
    (warning,) = state.warnings
    assert "-ksp_rtoll" in warning and "-ksp_max_it" not in warning


@pytest.mark.parametrize("degree", [1, 6])
def test_the_reported_preconditioner_is_the_one_petsc_runs(degree):
    energy = energy_on(shaken_mesh(2, 8), degree)
    riesz = RieszSolver(energy.space)
    riesz.assemble(energy, bump(energy.space), in_cells(energy))
    pc = riesz._blocks[0]._ksp.getPC()
    running = (pc if degree == 1 else pc.getMGCoarseSolve().getPC()).getType()
    del pc
    riesz.close()
    assert running == riesz.preconditioner


def test_an_error_on_one_rank_is_raised_on_all():
    def callback(state):
        if COMM.rank == COMM.size - 1:
            raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine"):
        gpe.ground_state(gpe.read_problem("harmonic1d"), callback=callback)
