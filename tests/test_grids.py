"""Potentials sampled on a grid."""

import numpy as np
import pytest
from helpers import COMM, write
from hypothesis import given
from hypothesis import strategies as st

import gpe_dolfinx as gpe
from gpe_dolfinx.io.grid_files import read_grid
from gpe_dolfinx.runtime import parallel


@given(
    shape=st.lists(st.integers(2, 5), min_size=1, max_size=3),
    seed=st.integers(0, 999),
    style=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (", ", ".")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Trap, 3 March; run 2", "# measured"]),
    case=st.sampled_from([str.lower, str.upper]),
    minus=st.sampled_from("-−"),
)
def test_any_spelling_gives_the_same_grid(
    tmp_path_factory, shape, seed, style, encoding, newline, title, case, minus
):
    random, (delimiter, decimal) = np.random.default_rng(seed), style
    axes, values = [np.sort(random.normal(size=n)) for n in shape], random.normal(size=shape)
    table = np.column_stack([a.ravel() for a in (*np.meshgrid(*axes, indexing="ij"), values)])
    order, names = random.permutation(len(shape) + 1), [*"xyz"[: len(shape)], "V"]
    rows = [delimiter.join(map(repr, row)) for row in random.permutation(table)[:, order].tolist()]
    rows = [row.replace(".", decimal).replace("-", minus) for row in rows]
    rows.insert(random.integers(len(rows)), delimiter * len(shape))
    text = newline.join([title, "", case(delimiter.join(names[k] for k in order)), *rows, "", ""])
    path = tmp_path_factory.getbasetemp() / "grid.csv"
    path.write_bytes(text.encode(encoding))
    grid = read_grid(path, "grid.csv")
    assert np.array_equal(grid.values, values)
    assert all(map(np.array_equal, grid.axes, axes))
    assert grid(table[:, :-1].T) == pytest.approx(table[:, -1], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,V\n0,1\n1,nan", "line 3: 'nan'"),
        ("x,V\n0,1\n1,2+1j", "line 3"),
        ("x,V\n0,1\n1", "line 3 has 1 field"),
        ("x,V\n0,5,1\n1,5,2", "decimal commas"),
        ("x;V\n0;1,234\n1;2,500", "thousands separator"),
        ("x;V\n0,5;1.25\n1;2", "one decimal mark"),
        ("x,V\n0,1\n0,2\n1,1", "two different values"),
        ("x,y,V\n0,0,1\n0,1,1\n1,0,1", r"missing, such as \[1.0, 1.0\]"),
        ("a,b\n0,1", "needs a header"),
        ("x,V\n", "no rows"),
        ("", "it is empty"),
        ("x,V\n0,1\n#DIV/0!,2", "line 3: '#DIV/0!' is a spreadsheet's error"),
        ("x;V\n0;#N/A\n1;2", "line 2: '#N/A' is a spreadsheet's error"),
        ("x,V\n0,1\n1,\n2,1", "line 3 has an empty cell"),
        ("x,y,V\n0,,1", "line 2 has an empty cell"),
        ("1 2 3 4 5\n1 2 NaN 4 5", "line 2: 'NaN' is NaN"),
    ],
)
def test_unusable_tables_name_the_cause(tmp_path, text, cause):
    (tmp_path / "grid.csv").write_text(text)
    with pytest.raises(gpe.InputError, match=cause):
        read_grid(tmp_path / "grid.csv", "grid.csv")


def problem_with(folder, box="[[-7, 7], [-5, 5]]", **arrays):
    parallel.on_root(COMM, lambda: np.savez(folder / "trap.npz", **arrays))
    return gpe.read_problem(
        write(folder / "p.toml", f'potential = {{ file = "trap.npz" }}\n[domain]\nbox = {box}')
    )


X, Y = np.linspace(7, -7, 15), np.linspace(-5, 5, 12)
V = X[:, None] ** 2 / 2 + 2 * Y**2


@pytest.mark.parametrize("meshgrid", [False, True])
def test_a_sampled_trap_has_the_traps_energy(folder, meshgrid):
    x, y, values = (*np.meshgrid(X, Y), V.T) if meshgrid else (X, Y, V)
    state = gpe.ground_state(problem_with(folder, x=x, y=y, V=values))
    assert state.energy == pytest.approx(1.5, abs=3e-8)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"box": "[[-7, 7], [-5, 5.1]]"}, "does not cover the domain"),
        ({"box": "[[-7, 7]]"}, "is 2D, but the domain is 1D"),
        ({"V": V.T}, "transpose"),
        ({"V": V * 1j}, "real numbers"),
        ({"V": np.array([{}])}, "cannot read"),
        ({"V": np.where(V > 50, np.nan, V)}, "NaN"),
    ],
)
def test_unusable_arrays_name_the_cause(folder, changes, cause):
    with pytest.raises(gpe.InputError, match=cause):
        problem_with(folder, **{"x": X, "y": Y, "V": V} | changes)
