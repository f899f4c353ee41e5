"""The `gpe` command, in processes of its own."""

import csv
import json
import re

import matplotlib.image
import pytest
from helpers import run_gpe

import gpe_dolfinx as gpe

pytestmark = pytest.mark.launches

SLOW = pytest.mark.slow
FIELDS = """format energy chemical_potential eigenvalue error_estimate converged stop_reason
energy_parts rms_radius peak_density dofs degree ranks preconditioner seconds timings levels problem
settings versions"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_json_is_all_that_standard_output_holds(ranks):
    result = run_gpe("solve", "harmonic", "--json", "--petsc", "-ksp_monitor", ranks=ranks)
    record = json.loads(result.stdout)
    assert set(FIELDS.split()) <= set(record)
    assert (record["ranks"], record["converged"]) == (ranks, True)
    assert record["energy"] == pytest.approx(11.986051146673, rel=2e-8)
    assert len(re.findall("^level", result.stderr, re.MULTILINE)) == len(record["levels"])
    assert "indicators" in record["timings"]


@pytest.mark.slow
def test_a_rank_with_no_part_of_the_boundary():
    record = json.loads(run_gpe("solve", "harmonic1d", "--tol", "1e-4", "--json", ranks=3).stdout)
    assert record["energy"] == pytest.approx(21.360069696058, rel=1e-4)


def test_stopping_short_is_status_3_and_is_still_printed_and_saved(tmp_path):
    result = run_gpe(
        "solve", "lshape", "--method", "paper", "--max-dofs", "1e2", "--out", tmp_path, status=3
    )
    assert "NO, stopped by the limit on unknowns" in result.stdout
    assert gpe.load(tmp_path).stop_reason == "unknowns"


def test_an_example_is_a_file_to_start_from_and_the_command_line_wins(tmp_path):
    assert run_gpe("examples").stdout.split()[0] == "lshape"
    text = run_gpe("examples", "stirrer").stdout + "\n[solver]\ntol = 1e-3\nseed = 5\n"
    (tmp_path / "mine.toml").write_text(text)
    words = ["--set", "height=0", "--set", "beta=100", "--tol", "1e-9", "--json"]
    record = json.loads(run_gpe("solve", tmp_path / "mine.toml", *words).stdout)
    assert record["energy"] == pytest.approx(3.945944194730, rel=2e-9)
    assert record["settings"]["seed"] == 5


def test_info():
    assert re.search(r"dolfinx +0\.\d+.*\nhypre +(yes|no)", run_gpe("info").stdout, re.DOTALL)


@pytest.mark.parametrize(
    ("words", "cause", "ranks"),
    [
        ("solve harmonik", "did you mean 'harmonic'", 1),
        ("slove harmonic", "did you mean 'solve'", 1),
        ("solve harmonic --tolerance 1e-3", "did you mean '--tol'", 2),
        ("solve harmonic --theta 1.5", "between 0 and 1", 2),
        ("solve harmonic --tol x", "invalid number", 1),
        ("solve stirrer --set heigth=1", "did you mean 'height'", 2),
        ("solve harmonic --resume", "needs an output folder", 1),
        ("solve half.toml", "NaN or complex", 2),
        ("sweep harmonic betta=1,2", "did you mean 'beta'", 1),
        ("plot nowhere", "holds no saved run", 2),
    ],
)
def test_bad_input_is_one_message_and_status_2(tmp_path, words, cause, ranks):
    (tmp_path / "half.toml").write_text('potential = "sqrt(x)"\n[domain]\nbox = [[-1, 9]]')
    result = run_gpe(*words.split(), ranks=ranks, cwd=tmp_path, status=2)
    assert result.stderr.count(cause) == result.stderr.count("gpe: error") == 1
    assert "Traceback" not in result.stderr
    assert not result.stdout


@pytest.mark.slow
def test_a_sweep_outlives_a_failed_value(tmp_path):
    (path := tmp_path / "p.toml").write_text(
        'potential = "r^2 / 2"\nbeta = "sqrt(b)^2"\n[parameters]\nb = 1\n[domain]\nfree = 2'
    )
    words = ["sweep", path, "b=0,-1,100", "--out", tmp_path]
    result = run_gpe(*words, ranks=2, status=2)
    assert result.stdout == (tmp_path / "sweep.csv").read_text()
    ideal, failed, repulsive = csv.DictReader(result.stdout.splitlines())
    assert float(ideal["energy"]) == pytest.approx(1, rel=2e-8)
    assert float(repulsive["energy"]) == pytest.approx(3.945944194730, rel=2e-8)
    assert (failed["converged"], failed["energy"]) == ("False", "")
    assert gpe.load(tmp_path / "b=100").energy == float(repulsive["energy"])
    assert "already holds a sweep" in run_gpe(*words, status=2).stderr
    run_gpe(*words[:2], "b=50", *words[3:], "--resume")
    with open(tmp_path / "sweep.csv") as file:
        assert [float(row["b"]) for row in csv.DictReader(file)] == [-1, 0, 50, 100]


@pytest.mark.slow
def test_a_resumed_sweep_neither_mixes_problems_nor_loses_rows(tmp_path):
    def sweep(values, *more, status):
        return run_gpe(
            "sweep", tmp_path / "p.toml", values, "--out", tmp_path, *more, status=status
        )

    (tmp_path / "p.toml").write_text('potential = "h*x"\nparameters.h = 0\ndomain.box = [[0, 1]]')
    sweep("h=1", status=0)
    table = (tmp_path / "sweep.csv").read_text()
    assert "another beta" in sweep("h=2", "--resume", "--set", "beta=5", status=2).stderr
    assert "has degree 8" in sweep("h=1", "--resume", "--degree", "2", status=2).stderr
    assert (tmp_path / "sweep.csv").read_text() == table


@SLOW
def test_an_overwritten_sweep_leaves_no_stale_runs_and_nothing_else_is_lost(tmp_path):
    def sweep(values, *more, status=0):
        run_gpe("sweep", "harmonic1d", values, "--out", tmp_path, *more, status=status)
        return {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*")}

    sweep("beta=1,2,3")
    assert run_gpe("plot", tmp_path).stdout.split() == [str(tmp_path / "sweep.png")]
    (tmp_path / "beta=3" / "notes.txt").write_text("mine")
    table = (tmp_path / "sweep.csv").read_text()
    assert "beta=1/checkpoint.gpe" in sweep(
        "beta=4", "--overwrite", "--petsc", "-ksp_max_it 0", status=1
    )
    assert (tmp_path / "sweep.csv").read_text() == table
    left = sweep("beta=2,5", "--overwrite")
    assert {name for name in left if not name.startswith(("beta=2", "beta=5"))} == {
        "sweep.csv",
        "beta=3",
        "beta=3/notes.txt",
    }
    assert gpe.load(tmp_path / "beta=2").converged


@pytest.mark.slow
def test_a_sweep_in_omega_gains_a_vortex():
    records = json.loads(
        run_gpe("sweep", "vortex", "omega=0,0.5", "--starts", "3", "--json").stdout
    )
    assert [record["energy"] for record in records] == pytest.approx(
        [3.945944194730, 3.8689217117], abs=1e-7
    )


@pytest.mark.parametrize("name", ["harmonic1d", "vortex", pytest.param("harmonic3d", marks=SLOW)])
@pytest.mark.slow
def test_plots(tmp_path, name):
    gpe.ground_state(gpe.read_problem(name), tol=1e-2, starts=1, out=tmp_path)
    files = run_gpe("plot", tmp_path).stdout.split()
    assert len(files) == 3 + (name == "vortex")
    assert all(matplotlib.image.imread(file)[..., :3].std() > 0.05 for file in files)
