"""Named arrays from the binary files of NumPy, MATLAB and HDF5."""

import zipfile
from pathlib import Path

import numpy as np

from ..runtime.errors import InputError
from .binary import check_size, open_hdf5, read_dataset

Arrays = dict[str, np.ndarray]


def read_arrays(path: Path, head: bytes) -> Arrays | None:
    """The arrays in a file that begins with `head`; None if it is of none of these kinds."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsx", ".ods"):
        raise InputError("it is a spreadsheet; save it as CSV")
    if head.startswith((b"PK\3\4", b"\x93NUMPY")) or suffix in (".npz", ".npy"):
        return _numpy(path)
    if head.startswith((b"\x89HDF", b"MATLAB 7.3")) or suffix in (".h5", ".hdf5"):
        arrays = _hdf5(path)
        # MATLAB stores its columns as HDF5's rows.
        return {name: a.T for name, a in arrays.items()} if head.startswith(b"MATLAB") else arrays
    if head.startswith(b"# Created by Octave"):
        raise InputError("it is in Octave's text format; write it with save -v7")
    if head.startswith(b"MATLAB") or suffix == ".mat":
        return _matlab(path)
    return None


def _numpy(path: Path) -> Arrays:
    if not zipfile.is_zipfile(path):
        with open(path, "rb") as file:
            if file.read(6) != b"\x93NUMPY":
                raise InputError("cannot read it: it is truncated, or was not saved by NumPy")
        return {"V": np.load(path, allow_pickle=False)}
    with zipfile.ZipFile(path) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()))
    arrays = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = np.asarray(archive[name])
            except ValueError:  # pickled, which does no harm in a spare array
                arrays[name] = np.array(None)
    return arrays


def _matlab(path: Path) -> Arrays:
    import scipy.io

    check_size(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path)))
    # Unsqueezed, since a row and a column tell along which index an axis runs.
    arrays, pending = {}, list(scipy.io.loadmat(path).items())
    for name, value in pending:
        if hasattr(value, "toarray"):
            arrays[name] = value.toarray()
        elif not isinstance(value, np.ndarray):
            continue
        elif value.size == 1 and value.dtype.names:  # a struct
            pending += [(f"{name}/{field}", value[field].item()) for field in value.dtype.names]
        elif value.size == 1 and value.dtype.kind == "O":  # a cell
            pending.append((name, value.item()))
        else:
            arrays[name] = value
    return arrays


def _hdf5(path: Path) -> Arrays:
    with open_hdf5(path) as file:
        names: list[str] = []
        file.visit(names.append)
        datasets = {name: file[name] for name in names if hasattr(file[name], "nbytes")}
        check_size(sum(dataset.nbytes for dataset in datasets.values()))
        return {name: read_dataset(dataset) for name, dataset in datasets.items()}
