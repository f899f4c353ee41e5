"""`gpe export`."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import COMM, write
from scipy.io import loadmat

import gpe_dolfinx as gpe
from gpe_dolfinx.cli.arguments import build_parser
from gpe_dolfinx.cli.export import export

PLANE = gpe.box((-6, 6), (-5, 5))
TRAP = "(x^2 + 4 * y^2) / 2"


def exported(folder, problem, name="u.npz", points=None, spacing=None):
    gpe.ground_state(problem, tol=1e-6, out=folder / "run", overwrite=True)
    words = ["export", str(folder / "run"), str(folder / name)]
    words += [f"--spacing={spacing}"] * bool(spacing)
    assert export(build_parser().parse_args(words + ["--points", points] * bool(points))) == 0
    if name.endswith(".h5"):
        with h5py.File(folder / name, locking=False) as file:
            return {key: file[key][()] for key in file}
    if name.endswith(".csv"):
        return np.genfromtxt(folder / name, delimiter=",", names=True)
    return loadmat(folder / name, squeeze_me=True) if ".mat" in name else np.load(folder / name)


def integral(arrays, values):
    axes = [arrays[name] for name in "xyz" if name in arrays]
    return values.sum(axis=tuple(range(len(axes)))) * np.prod([x[1] - x[0] for x in axes])


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".csv"])
def test_each_format_holds_the_whole_state_the_right_way_round(folder, suffix):
    arrays = exported(folder, gpe.Problem(PLANE, TRAP), "u" + suffix, "49,51")
    if suffix == ".csv":
        table = {name: arrays[name].reshape(49, 51) for name in arrays.dtype.names}
        arrays = table | {"x": table["x"][:, 0], "y": table["y"][0]}
    x, y = arrays["x"][:, None], arrays["y"]
    assert y == pytest.approx(np.linspace(-5, 5, 51))
    assert integral(arrays, arrays["density"]) == pytest.approx(1, abs=1e-5)
    gaussian = np.exp(-(x**2) / 2 - y**2) * (2 / np.pi**2) ** 0.25
    assert arrays["u"] == pytest.approx(gaussian, abs=1e-3)


@pytest.mark.parametrize(
    ("domain", "potential"),
    [
        (gpe.box((0, 1)), 0),
        (gpe.disc(1), 0),
        (gpe.disc([2, 1]), "x"),
        (gpe.annulus(1, 2), 0),
        (gpe.free_space(2), "r^2/2"),
        (gpe.ball(1), 0),
        (gpe.polygon([[0, 0], [2, 0], [0, 1]]), 0),
    ],
    ids=["interval", "disc", "ellipse", "annulus", "free", "ball", "triangle"],
)
def test_the_density_sums_to_one_on_any_domain(folder, domain, potential):
    arrays = exported(folder, gpe.Problem(domain, potential), points="50")
    assert arrays["density"].shape == (50,) * domain.dim
    assert integral(arrays, arrays["density"]) == pytest.approx(1, abs=1e-3)


def test_an_odd_state_keeps_its_sign(folder):
    arrays = exported(folder, gpe.Problem(PLANE, TRAP, odd=["x"]), points="40")
    assert arrays["u"] == pytest.approx(-arrays["u"][::-1], abs=1e-12)
    assert integral(arrays, arrays["density"]) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("suffix", [".npz", ".csv"])
def test_a_winding_keeps_its_phase(folder, suffix):
    problem = gpe.Problem(gpe.free_space(2), "r^2/2", winding=2)
    arrays = exported(folder, problem, "u" + suffix, "40")
    if suffix == ".csv":
        u, z = arrays["u_real"] + 1j * arrays["u_imag"], arrays["x"] + 1j * arrays["y"]
    else:
        u, z = arrays["u"], arrays["x"][:, None] + 1j * arrays["y"]
        assert integral(arrays, arrays["density"]) == pytest.approx(1, abs=1e-5)
    assert u == pytest.approx(z**2 * np.exp(-(abs(z) ** 2) / 2) / np.sqrt(2 * np.pi), abs=1e-3)


def test_a_mixtures_densities_sum_to_their_shares(folder):
    components = [gpe.Component(share=0.7), gpe.Component(share=0.3, mass=2)]
    problem = gpe.Problem(gpe.box((-8, 8)), "x^2/2", [[20, 5], [5, 10]], components=components)
    arrays = exported(folder, problem)
    assert integral(arrays, arrays["density"]) == pytest.approx([0.7, 0.3], abs=1e-6)
    assert exported(folder, problem, "u.csv")["density2"] == pytest.approx(arrays["density"][:, 1])


def test_a_spacing_gives_the_grid_of_an_fft(folder):
    arrays = exported(folder, gpe.Problem(PLANE, TRAP), points="64,33", spacing="0.25,1/3")
    assert arrays["x"] == pytest.approx(np.arange(-8, 8, 0.25))
    assert arrays["y"] == pytest.approx((np.arange(33) - 16.5) / 3)
    gaussian = np.exp(-(arrays["x"][:, None] ** 2) / 2 - arrays["y"] ** 2) * (2 / np.pi**2) ** 0.25
    assert arrays["u"] == pytest.approx(gaussian, abs=1e-3)


@pytest.mark.parametrize(("spacing", "cause"), [("0", "positive"), ("1,1", "--spacing has 2")])
def test_a_bad_spacing_is_refused(folder, spacing, cause):
    with pytest.raises(gpe.InputError, match=cause):
        exported(folder, gpe.Problem(gpe.box((0, 1))), spacing=spacing)


def test_a_state_stays_stationary_in_the_manuals_split_step_code(folder, monkeypatch):
    page = (Path(__file__).parents[1] / "docs" / "your-files.md").read_text(encoding="utf-8")
    section = page[page.index("### Dynamics with a split-step code") :]
    problem, code = (
        re.search(f"```{kind}\n(.*?)```", section, re.S)[1] for kind in ("toml", "python")
    )
    monkeypatch.chdir(folder)
    write(folder / "trap.toml", problem)
    solving, exporting = (
        build_parser().parse_args(line.split())
        for line in re.findall(r"(?m)^    gpe (.*)", section)
    )
    gpe.ground_state(gpe.read_problem(solving.problem), tol=float(solving.tol), out=solving.out)
    assert export(exporting) == 0
    exec(code, names := {})
    assert names["change"] < 1e-4
    phase = np.vdot(names["start"], names["psi"]) * names["cell"]
    assert phase == pytest.approx(np.exp(-1j * gpe.load("run").chemical_potential), abs=1e-4)
    exec(code.replace("beta = 100", "beta = 101"), names)
    assert names["change"] > 1e-3


def test_too_few_points_draw_a_warning(folder, caplog):
    exported(folder, gpe.Problem(PLANE, TRAP), points="6")
    assert COMM.rank or "take more --points" in caplog.text


@pytest.mark.parametrize(
    ("name", "points", "cause"),
    [
        ("u.txt", None, "must end in"),
        ("u.npz", "8,8", "the state is 1D"),
        ("u.npz", "1", "at least 2"),
        ("u.npz", "1e9", "over the limit"),
    ],
)
def test_refusals_name_the_cause(folder, name, points, cause):
    with pytest.raises(gpe.InputError, match=cause):
        exported(folder, gpe.Problem(gpe.box((0, 1))), name, points)
