"""Potentials sampled on a grid: reading their files."""

import fcntl

import h5py
import numpy as np
import pytest
from helpers import COMM, DATA, write
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.io import savemat

import gpe_dolfinx as gpe
from gpe_dolfinx.readers.grid_files import read_grid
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
        ("a,b,c,d,e\n0,1,2,3,4", "needs a header"),
        ("1,2,3,4,5?\n1,2,3,4,5", r"line 1: '5\?' is not a plain"),
        ("0,1,2,3,4" + "\n4,1,0,1,4" * 5, "just counts the others"),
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


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.create_group("shot").update(arrays)


def save_rows(path, header, number="%.17g"):
    rows = np.column_stack([a.ravel() for a in (*np.meshgrid(X, Y, indexing="ij"), V)])
    np.savetxt(path, rows, fmt=number, header=header, comments="")
    path.write_text(path.read_text().replace("E", "D"))


SPARSE = dict(zip("xy", np.meshgrid(X, Y, sparse=True), strict=True))
WRITERS = {
    "sparse.npz": lambda path: np.savez(path, V=V.T, **SPARSE),
    "spare.npz": lambda path: np.savez(path, x=X, y=Y, V=V, noise=0 * V, note="3 March"),
    "bare.npy": lambda path: np.save(path, V[::-1]),
    "axes.mat": lambda path: savemat(path, {"x": X, "y": Y, "U": V}),
    "struct.mat": lambda path: savemat(path, {"trap": {"x": X, "y": Y, "V": V}}),
    "group.h5": lambda path: save_hdf5(path, x=X, y=Y, potential=V),
    "matrix.csv": lambda path: np.savetxt(path, V[::-1], delimiter=","),
    "titled.csv": lambda path: np.savetxt(path, V[::-1], delimiter=",", header="Trap", comments=""),
    "height.txt": lambda path: save_rows(path, "x y z"),
    "comsol.txt": lambda path: save_rows(path, "% Model: trap\n% x y V"),
    "fortran.dat": lambda path: save_rows(path, "", "%24.16E"),
    "float.tif": lambda path: Image.fromarray(V[::-1, ::-1].T.astype("f4")).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_of_file_gives_the_same_grid(tmp_path, name):
    WRITERS[name](tmp_path / name)
    grid = read_grid(tmp_path / name, name).fitted(np.array([[-7, 7], [-5, 5]]))
    assert grid(np.array([[-6.3, 0.4], [1.1, 4.9]])) == pytest.approx([22.265, 48.1], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "white"),
    [("8.png", np.uint8(255)), ("16.png", np.uint16(65535)), ("1.bmp", True), ("1.tif", True)],
)
def test_an_image_runs_from_black_to_white_with_y_upwards(tmp_path, name, white):
    pixels = np.zeros((6, 8), dtype=np.asarray(white).dtype)
    pixels[:2, :3] = white  # the top left
    Image.fromarray(pixels).save(tmp_path / name)
    grid = read_grid(tmp_path / name, name, extent=[[0, 1], [0, 1]], scale=7)
    assert grid(np.array([[0.1, 0.1, 0.9, 0.9], [0.9, 0.1, 0.9, 0.1]])).tolist() == [7, 0, 0, 0]


def test_an_ambiguous_order_draws_a_notice_and_a_key_settles_it(tmp_path, caplog):
    x, path = np.linspace(0, 1, 5), tmp_path / "square.npz"
    np.savez(path, x=x, y=x, V=np.meshgrid(x, x)[0])
    assert read_grid(path, "square", indexing="xy")(np.array([[0.3], [0.9]])) == pytest.approx(0.3)
    assert not caplog.text
    read_grid(path, "square")
    assert 'give indexing = "xy"' in caplog.text


def test_a_periodic_grid_may_lack_its_end_point(folder):
    x, y = np.linspace(-7, 7, 16, endpoint=False), np.linspace(-5, 5, 12, endpoint=False)
    problem = problem_with(folder, x=x, y=y, V=x[:, None] ** 2 / 2 + 2 * y**2)
    assert problem.potential(np.array([[7.0], [5.0]])) == pytest.approx(74.5)


def test_a_spreadsheets_error_is_named_on_every_rank(folder):
    text = f'potential = {{ file = "{DATA}/grids/error_cell.csv" }}\n[domain]\nbox = [[0, 1]]'
    with pytest.raises(gpe.InputError, match="line 2: '#DIV/0!'"):
        gpe.read_problem(write(folder / "p.toml", text))


def test_a_row_and_a_column_tell_the_order_unless_the_user_does():
    path = DATA / "grids" / "row_column.mat"
    for indexing, expected in [(None, [0.5, 2]), ("xy", [0.5, 2]), ("ij", [2, 0.5])]:
        assert read_grid(path, "mat", indexing=indexing)(np.eye(2)) == pytest.approx(expected)


def test_a_column_major_array_draws_a_notice_and_a_key_settles_it(caplog):
    path = DATA / "grids" / "fortran.h5"
    assert read_grid(path, "h5", indexing="zyx")(np.eye(3)) == pytest.approx([2, 0.5, 0.5])
    assert not caplog.text
    read_grid(path, "h5")
    assert 'give indexing = "zyx"' in caplog.text


@pytest.mark.parametrize("shape", [(4,), (4, 5), (4, 5, 6)])
def test_reversed_indices_in_any_dimension(shape):
    values = np.random.default_rng(0).normal(size=shape)
    grid = gpe.Grid(values.T, [np.arange(n) for n in shape], indexing="zyx")
    assert np.array_equal(grid.values, values)


def test_an_indexing_that_the_coordinates_contradict_is_refused(tmp_path):
    np.savez(tmp_path / "dense.npz", V=V.T, **dict(zip("xy", np.meshgrid(X, Y), strict=True)))
    save_rows(tmp_path / "rows.txt", "x y V")
    for name, right, wrong in [("dense.npz", "xy", "ij"), ("rows.txt", "ij", "xy")]:
        assert np.array_equal(read_grid(tmp_path / name, name, indexing=right).values, V[::-1])
        with pytest.raises(gpe.InputError, match="does not apply"):
            read_grid(tmp_path / name, name, indexing=wrong)


@pytest.mark.parametrize(
    "text",
    [
        "x,V\num,Hz\n0,3\n1,4",
        "x;V\n[µm];1/s\n;shot A\n0;3\n1;4",
        "x V\n(um) (kHz)\n0 3\n1 4",
        "x (um) V (Hz) error\n0 3 9\n1 4 9",
    ],
)
def test_units_are_passed_over_with_a_notice(tmp_path, caplog, text):
    (tmp_path / "grid.csv").write_text(text, encoding="utf-8")
    assert read_grid(tmp_path / "grid.csv", "grid.csv").values.tolist() == [3, 4]
    assert "not converted" in caplog.text


@pytest.mark.parametrize("row", ["-1 um,2 Hz", "NaN,NaN", "#REF!,#REF!", "left,2"])
def test_a_damaged_first_row_is_not_taken_for_units(tmp_path, row):
    (tmp_path / "grid.csv").write_text(f"x,V\n{row}\n0,3\n1,4")
    with pytest.raises(gpe.InputError, match="line 2"):
        read_grid(tmp_path / "grid.csv", "grid.csv")


def test_hdf5_is_read_without_asking_for_a_lock(tmp_path):
    save_hdf5(tmp_path / "grid.h5", x=X, y=Y, V=V)
    with open(tmp_path / "grid.h5") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert np.array_equal(read_grid(tmp_path / "grid.h5", "grid.h5").values, V[::-1])
