"""The manual's recipes run and print what it says, and its table of features is true."""

import itertools
import re
import shlex

import pytest
from helpers import ROOT, python, run_gpe

import gpe_dolfinx as gpe
from gpe_dolfinx.runtime.clock import Clock
from gpe_dolfinx.states.ground_state import StateRun

PAGES = ["tutorial", "api", "physics", "spin", "long-range", "method"]
BOX = [(-4, 4)] * 3
UNITS = {"mass_amu": 87, "trap_frequency_hz": 50}
FEATURES = {
    "Rotation": {"omega": 0.3},
    "Mixture": {"components": [gpe.Component()] * 2},
    "Spin 1": {"spin": 1},
    "Period": {"domain": gpe.box(*BOX, periodic=["z"])},
    "Long range": {"dipolar": 1},
    "Fixed μ": {"chemical_potential": 3},
    "Units": {"units": UNITS},
    "Paper's method": {"method": "paper"},
    "Certify": {"certify": True},
    "Excited, near": {"near": "z * u0"},
}


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in PAGES)])
@pytest.mark.slow
@pytest.mark.launches
def test_the_code_in_the_docs_runs_and_prints_what_they_say(tmp_path, page):
    """A comment after a command or a `print` is a promise."""
    blocks, kept = re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), 0
    for language, code in blocks:
        if language == "toml":
            (tmp_path / code.split()[1]).write_text(code)
        for line in code.splitlines() if language == "sh" else []:
            command, _, promise = line.partition("# ")
            words = shlex.split(command.split("gpe ", 1)[1])
            result = run_gpe(*words, ranks=2 if "mpiexec" in line else 1, cwd=tmp_path)
            assert promise in " ".join(result.stdout.split())
            kept += bool(promise)
    script = "".join(code for language, code in blocks if language == "python")
    promised = re.findall(r"print\(.*\)  # (.*)", script)
    assert promised or kept
    assert python("-c", script, cwd=tmp_path).stdout.splitlines() == promised


def run_with(*features):
    """Creating it checks the input."""
    stated = {"domain": gpe.box(*BOX), "potential": "r^2 / 2", "beta": 10}
    for feature in features:
        stated |= FEATURES[feature]
    options = {name: stated.pop(name) for name in ("method", "certify", "near") if name in stated}
    if "units" in stated:
        mixed = {"atoms": [50, 50], "scattering_length_a0": [[100, 50], [50, 100]]}
        single = {"atoms": 100, "scattering_length_a0": [101, 100] if "spin" in stated else 100}
        stated |= {
            "beta": None,
            "units": gpe.Units(**UNITS, **mixed if "components" in stated else single),
        }
    return StateRun(gpe.Problem(**stated), options, Clock())


def test_the_table_of_features_that_combine_is_true():
    text = (ROOT / "docs/physics.md").read_text().partition("## Which features combine")[2]
    rows = [re.split(r" *\| *", line)[1:-1] for line in text.splitlines() if line.startswith("| ")]
    table = {row[0]: dict(zip(rows[0][1:], row[1:], strict=True)) for row in rows[1:]}
    for first, second in itertools.combinations(FEATURES, 2):
        try:
            found = run_with(first, second) and "yes"
        except gpe.InputError:
            found = "no"
        assert table[second][first] == found, (first, second)
