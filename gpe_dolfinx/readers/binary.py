"""What the readers of binary files share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.errors import InputError

MAX_BYTES = 500_000_000


def check_size(size: float) -> None:
    if size > MAX_BYTES:
        raise InputError(f"its arrays are larger than the limit of {MAX_BYTES:,} bytes")


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Through a file object, so that HDF5 asks for no lock: not every file system has them."""
    import h5py  # type: ignore[import-untyped, unused-ignore]

    with open(path, "rb") as raw, h5py.File(raw, "r") as file:
        yield file


def read_dataset(dataset: Any) -> np.ndarray:
    if dataset.is_virtual:  # HDF5 fills in zeros for the files that it does not find
        raise InputError(f"{dataset.name} is a virtual dataset; save the values themselves")
    return np.asarray(dataset[()])
