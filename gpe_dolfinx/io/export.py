"""A state on an even grid, in the formats that other codes read."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..expressions.parser import AXES
from ..runtime.errors import InputError

Arrays = dict[str, np.ndarray]

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".csv")


def check_format(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"the name {path} must end in .npz, .mat, .h5 or .csv")


def write_samples(path: Path, axes: Sequence[np.ndarray], u: np.ndarray) -> None:
    """`u[i, j, k]` is the value at (x[i], y[j], z[k]). The suffix chooses the format."""
    arrays = dict(zip(AXES, axes, strict=False)) | {"u": u, "density": np.abs(u) ** 2}
    write = {".npz": _numpy, ".mat": _matlab, ".csv": _table}.get(path.suffix.lower(), _hdf5)
    with replacing(path) as draft:
        write(draft, arrays)


def _numpy(path: Path, arrays: Arrays) -> None:
    with open(path, "wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type, unused-ignore]


def _matlab(path: Path, arrays: Arrays) -> None:
    from scipy.io import savemat

    savemat(path, arrays, appendmat=False)


def _hdf5(path: Path, arrays: Arrays) -> None:
    import h5py  # type: ignore[import-untyped, unused-ignore]

    with h5py.File(path, "w") as file:
        file.update(arrays)


def _table(path: Path, arrays: Arrays) -> None:
    u, names = arrays["u"], AXES[: arrays["u"].ndim]
    columns = dict(zip(names, np.meshgrid(*map(arrays.__getitem__, names), indexing="ij"), strict=True))
    columns |= {"u_real": u.real, "u_imag": u.imag} if np.iscomplexobj(u) else {"u": u}
    columns["density"] = arrays["density"]
    rows = np.column_stack([column.ravel() for column in columns.values()])
    np.savetxt(path, rows, fmt="%.17g", delimiter=",", header=",".join(columns), comments="")
