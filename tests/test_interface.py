"""The Python API and problem files: what they take, and what they refuse."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, write

import gpe_dolfinx as gpe
from gpe_dolfinx.examples import example_paths
from gpe_dolfinx.model.identity import identity
from gpe_dolfinx.readers.problem_file import ProblemFile

LINE = "[domain]\nbox = [[-1, 1]]\n"
PLANE = "[domain]\nbox = [[-1, 1], [-1, 1]]\n"
UNITS = "[units]\nmass_amu = 87\natoms = 1e3\nscattering_length_nm = 5\ntrap_frequency_hz = 50\n"


@pytest.mark.parametrize(
    "potential",
    [
        "-1 / cosh(x)^2",
        lambda x: -1 / np.cosh(x[0]) ** 2,
        lambda x: -1 / ufl.cosh(x[0]) ** 2,
        lambda x: ufl.conditional(ufl.inner(x, x) > 900, 0, ufl.tanh(x[0]) ** 2 - 1),
        lambda x: np.where(x[0] == 99, 0, np.tanh(x[0]) ** 2 - 1),
    ],
)
def test_every_kind_of_potential_gives_the_poeschl_teller_energy(potential):
    state = gpe.ground_state(gpe.Problem(gpe.box((-20, 20)), potential))
    assert state.energy == pytest.approx(-0.5, abs=1e-10)


@pytest.mark.parametrize("potential", [np.linalg.norm, lambda x: x[0] - x[0].max()])
def test_a_function_that_mixes_its_points_is_refused(potential):
    with pytest.raises(gpe.InputError, match="axis=0"):
        gpe.Problem(gpe.box((0, 1), (0, 1)), potential)


def test_a_problems_potential_checks_the_shape_of_its_points():
    potential = gpe.Problem(gpe.box((0, 1), (0, 1)), "r^2 / 2").potential
    assert potential([[1, 2, 3], [1, 2, 3]]) == pytest.approx([1, 4, 9])
    with pytest.raises(gpe.InputError, match="shape"):
        potential([[1, 1], [2, 2], [3, 3]])


@pytest.fixture(scope="module")
def square():
    return gpe.ground_state(gpe.Problem(gpe.box((0, 1), (0, 2))), tol=1e-12)


def exact(points):
    return 2**0.5 * np.sin(np.pi * points[..., 0]) * np.sin(np.pi * points[..., 1] / 2)


def test_a_state_is_evaluated_anywhere(square):
    points = np.random.default_rng(COMM.rank).uniform([0, 0], [1, 2], (4, 5, 2))
    assert square(points) == pytest.approx(exact(points), abs=1e-6)
    assert square(points[0].T) == pytest.approx(exact(points[0]), abs=1e-6)
    assert square([[0.5, 1, 0], [1, 1, 0], [7, 7, 0]]) == pytest.approx([2**0.5, 0, 0], abs=1e-6)
    assert square(np.empty((0, 2))).shape == (0,)
    with pytest.raises(gpe.InputError, match="shape"):
        square(np.ones((5, 5)))


def test_u_is_a_dolfinx_function(square):
    space = square.u.function_space
    assert isinstance(square.u, dolfinx.fem.Function)
    assert square.u.x.array == pytest.approx(exact(space.tabulate_dof_coordinates()), abs=1e-6)


def test_starting_from_an_earlier_state_saves_levels():
    first = gpe.ground_state(gpe.read_problem("stirrer"))
    cold, warm = (
        gpe.ground_state(gpe.read_problem("stirrer", height=4.01), initial=s) for s in (None, first)
    )
    assert warm.energy == pytest.approx(cold.energy, rel=2e-8)
    assert len(warm.levels) < len(cold.levels)


def test_any_initial_guess_ends_at_the_ground_state(square):
    problem = gpe.Problem(gpe.box((0, 1), (0, 1)))
    for initial in (square, square.u, "sin(2 * pi * x)", lambda x: 1e-200 * x[0]):
        assert gpe.ground_state(problem, initial=initial).energy == pytest.approx(
            np.pi**2, rel=2e-8
        )
    with pytest.raises(gpe.InputError, match="zero at every node"):
        gpe.ground_state(problem, initial=lambda x: 0 * x[0])


def test_the_callback_sees_every_level_and_the_library_prints_nothing(capfd):
    seen = []
    state = gpe.ground_state(gpe.read_problem("harmonic"), callback=lambda s: seen.append(s.energy))
    assert seen == [level["energy"] for level in state.levels]
    assert capfd.readouterr() == ("", "")


def test_ranks_may_solve_different_problems_at_once():
    side = 1 + COMM.rank
    state = gpe.ground_state(gpe.Problem(gpe.box((0, side)), comm=MPI.COMM_SELF))
    assert state.energy == pytest.approx(np.pi**2 / 2 / side**2, rel=1e-10)


@pytest.mark.parametrize("name", example_paths())
def test_examples_are_ordinary_problem_files(folder, name):
    copy = write(folder / "copy.toml", example_paths()[name].read_bytes())
    assert identity(gpe.read_problem(copy)) == identity(gpe.read_problem(name))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_problem_files_as_windows_saves_them(folder, encoding):
    text = (
        'Beta = 2\r\n\r\nPOTENTIAL = “a * x^2 − b”\r\n[Parameters]\r\na = 3\r\nb = "2 * a"\r\n'
        '[Domain]\r\nBox = [[−1, "a"]]\r\n[solver]\r\nMethod = "Paper"\r\nmax-dofs = 1e3\r\n'
    )
    file = ProblemFile(write(folder / "p.toml", text.encode(encoding)), COMM)
    assert identity(file.problem({"a": 4})) == identity(
        gpe.Problem(gpe.box((-1, 4)), "4 * x^2 - 8", 2)
    )
    assert file.options == {"method": "paper", "max_dofs": 1000}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("betta = 1\n" + LINE, "did you mean 'beta'"),
        (LINE + "beta = 1", "move it above"),
        (LINE + "[solver]\ntoll = 1", "did you mean 'tol'"),
        ("beta = 0,5\n" + LINE, "line 1.*decimals with a point"),
        ("beta = nan\n" + LINE, "finite number"),
        ("beta = true\n" + LINE, "finite number"),
        ("omega = 1\n" + LINE, "nothing can rotate in 1D"),
        ("format = 2\n" + LINE, "newer gpe_dolfinx"),
        ("potential = [1]\n" + LINE, "finite number"),
        ("potential = { file = 'absent.csv' }\n" + LINE, "absent.csv: cannot read"),
        ("potential = 'sqrt(x)'\n" + LINE, "NaN or complex at"),
        ("potential = 'where(sqrt(x) > 0, 1, 2)'\n" + LINE, "NaN or complex at"),
        ("potential = 'sqrt(abs(x - 0.3) - 1e-5)'\n" + LINE, "NaN or complex at"),
        ("potential = 'exp(1000 * x)'\n" + LINE, "infinite at"),
        ("potential = '-1 / r^2'\n" + PLANE, "unbounded below"),
        ("potential = '-1 / abs(x - 0.123)'\n" + LINE, "unbounded below"),
        (
            "potential = '9 * x - 0.01 / ((x - 0.31)^2 + (y - 0.1)^2)'\n" + PLANE,
            "unbounded below",
        ),
        (LINE + "[parameters]\nx = 1", "cannot name a parameter"),
        ("", "it is empty"),
        ("beta = 1", "exactly one of box"),
        ("[domain]\nbox = [[1, 1]]", "domain is empty"),
        ("[domain]\nbox = [0, 1]", "must be a list"),
        (PLANE + "cells = 100000", "over the limit"),
        (PLANE + "cells = 0", "at least 1"),
        ("[domain]\npolygon = [[0, 0], [1, 1], [1, 0], [0, 1]]", "cross itself"),
        ("[domain]\npolygon = [[0, 0], [1, 1], [2, 2]]", "domain is empty"),
        (
            "[domain]\npolygon = [[0, 0], [1, 0], [0, 1]]\nholes = [[[2, 2], [3, 2], [2, 3]]]",
            "inside it",
        ),
        (LINE + "[solver]\ntheta = 1", "strictly between 0 and 1"),
        (LINE + "[solver]\ndegree = 9", "1 to 8"),
        (LINE + "[solver]\nmethod = 'papre'", "did you mean 'paper'"),
        (LINE + "[solver]\npetsc = '-pc_type nonsense'", "PETSc refuses"),
        ("beta = 1\n" + PLANE + UNITS, "not both"),
        (PLANE + UNITS.replace("87", "1.4e-25"), "SI units"),
        ("potential = x^2\n" + LINE, "in quotes"),
        (PLANE + UNITS, "needs 1 value"),
        (PLANE + "[units]\natoms = 1", "needs mass_amu"),
    ],
    ids=lambda text: " ".join(text.split())[:40],
)
def test_bad_input_is_refused_on_every_rank(folder, text, cause):
    with pytest.raises(gpe.InputError, match=cause):
        file = ProblemFile(write(folder / "p.toml", text), COMM)
        gpe.ground_state(file.problem({}), **file.options)


@pytest.mark.parametrize("potential", ["-sin(r) / r", "-1 / sqrt(r^2 + 1e-8)", "-exp(-1 / r)"])
def test_bounded_potentials_that_look_singular_are_taken(potential):
    assert gpe.ground_state(gpe.Problem(gpe.box((-1, 1), (-1, 1)), potential), tol=1e-3).converged


def test_a_pole_in_a_hole_is_no_fault():
    ring = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    problem = gpe.Problem(gpe.polygon(ring, [0.25 * ring]), "-1 / r + sqrt(r - 0.2)")
    assert gpe.ground_state(problem, tol=1e-3).converged


def test_a_parameter_that_nothing_uses_is_pointed_out(folder, caplog):
    text = """potential = "gamma²*x"
[domain]
box = [[0, "2*side"]]
[parameters]
gamma = 1
half = 1
side = "2*half"
"""
    gpe.read_problem(write(folder / "tidy.toml", text))
    assert not caplog.text
    gpe.read_problem(write(folder / "spare.toml", text + "height = 3"))
    assert ("nothing uses the parameter height" in caplog.text) == (COMM.rank == 0)
    with pytest.raises(gpe.InputError, match=r"'tol' belongs in the \[solver\] table"):
        gpe.read_problem(write(folder / "misplaced.toml", text + "tol = 1e-12"))
