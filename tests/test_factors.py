"""The assembled Hessian's factors."""

import numpy as np
import pytest
from helpers import COMM, shaken_mesh

import gpe_dolfinx as gpe
from gpe_dolfinx.fem.factors import Factors
from gpe_dolfinx.fem.hessian import assembled
from gpe_dolfinx.fem.space import Space


@pytest.fixture(scope="module")
def space():
    return Space(shaken_mesh(1, 6), 8)


def helmholtz(space, level):
    """−u″ − level·u on (−1, 1), whose eigenvalues are (πk/2)² − level."""
    one = np.ones((1, 1))
    form = {((0, 1), (0, 1)): one, ((0, 0), (0, 0)): -level * one}
    free = ~np.isin(np.arange(space.owned), space.boundary)[:, None]
    return assembled(space, 1, lambda _: form), free


@pytest.mark.parametrize(("level", "below"), [(1, 0), (10, 2), (40, 4)])
def test_the_factors_solve_and_count_the_negative_eigenvalues(space, level, below):
    matrix, free = helmholtz(space, level)
    factors = Factors(COMM, matrix, free)
    f = np.random.default_rng(COMM.rank).normal(size=(3, *free.shape)) * free
    w, image = matrix.createVecs()
    for solution, right in zip(factors.solve(f), f, strict=True):
        w.array[:] = solution.ravel()
        matrix.mult(w, image)
        assert image.array * free.ravel() == pytest.approx(right.ravel(), abs=1e-10)
    assert factors.negative_count == below
    factors.close()


def test_a_failed_factorisation_is_a_solver_error(space):
    matrix, free = helmholtz(space, 1)
    matrix.zeroEntries()
    with pytest.raises(gpe.SolverError, match="could not factorise"):
        Factors(COMM, matrix, free)
