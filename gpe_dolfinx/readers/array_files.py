"""Named arrays from the binary files of NumPy, MATLAB and HDF5, and grey levels from images."""

import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.errors import InputError

MAX_BYTES = 500_000_000
Arrays = dict[str, np.ndarray]

_IMAGE_MARKS = (b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"\xff\xd8\xff", b"GIF8")
_IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg", ".pgm", ".pbm")


def read_arrays(path: Path, head: bytes) -> Arrays | None:
    """The arrays in a file that begins with `head`; None if it is of none of these kinds."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsx", ".ods"):
        raise InputError("it is a spreadsheet; save it as CSV")
    if head.startswith((b"PK\3\4", b"\x93NUMPY")) or suffix in (".npz", ".npy"):
        return _guarded(_numpy, path)
    if head.startswith((b"\x89HDF", b"MATLAB 7.3")) or suffix in (".h5", ".hdf5"):
        arrays = _guarded(_hdf5, path)
        # MATLAB stores its columns as HDF5's rows.
        return {name: a.T for name, a in arrays.items()} if head.startswith(b"MATLAB") else arrays
    if head.startswith(b"# Created by Octave"):
        raise InputError("it is in Octave's text format; write it with save -v7")
    if head.startswith(b"MATLAB") or suffix == ".mat":
        return _guarded(_matlab, path)
    return None


def read_image(path: Path, head: bytes) -> np.ndarray | None:
    """From 0 for black to 1 for white, indexed by x, y upwards, and a stack's pages; None if the
    file is no image."""
    if head.startswith(_IMAGE_MARKS) or path.suffix.lower() in _IMAGE_SUFFIXES:
        return _guarded(_image, path)
    return None


def _guarded(read: Callable[[Path], Any], path: Path) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read(path)
    except InputError:
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise InputError(f"cannot read it: {error}") from None


def _check_size(size: float) -> None:
    if size > MAX_BYTES:
        raise InputError(f"its arrays are larger than the limit of {MAX_BYTES:,} bytes")


def _numpy(path: Path) -> Arrays:
    if not zipfile.is_zipfile(path):
        with open(path, "rb") as file:
            if file.read(6) != b"\x93NUMPY":
                raise InputError("cannot read it: it is truncated, or was not saved by NumPy")
        return {"V": np.load(path, allow_pickle=False)}
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(entry.file_size for entry in archive.infolist()))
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

    _check_size(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path)))
    arrays, pending = {}, list(scipy.io.loadmat(path, simplify_cells=True).items())
    for name, value in pending:
        if isinstance(value, dict):  # a struct
            pending += [(f"{name}/{field}", item) for field, item in value.items()]
        elif hasattr(value, "toarray"):
            arrays[name] = value.toarray()
        elif isinstance(value, np.ndarray):
            arrays[name] = value
    return arrays


def _hdf5(path: Path) -> Arrays:
    import h5py  # type: ignore[import-untyped, unused-ignore]

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        _check_size(sum(dataset.nbytes for dataset in datasets.values()))
        return {name: np.asarray(dataset[()]) for name, dataset in datasets.items()}


def _image(path: Path) -> np.ndarray:
    from PIL import Image, ImageOps, ImageSequence

    with Image.open(path) as image:
        _check_size(8 * image.width * image.height * getattr(image, "n_frames", 1))
        pages = [_grey(ImageOps.exif_transpose(page)) for page in ImageSequence.Iterator(image)]
    stack = np.stack(pages)[:, ::-1].T
    return stack[..., 0] if len(pages) == 1 else stack


def _grey(image: Any) -> np.ndarray:
    if image.mode == "F":  # measured values, not shades
        return np.asarray(image, dtype=float)
    if image.mode.startswith("I"):
        return np.asarray(image, dtype=float) / 65535
    channels = np.asarray(image.convert("RGBA"))
    if channels[..., 3].min() < 255:
        raise InputError("it has transparent pixels, which have no value; save it without alpha")
    if np.ptp(channels[..., :3], axis=2).max() > 8:  # more than compression leaves in grey
        raise InputError("it is in colour, which does not tell the values; save it in grey levels")
    return channels[..., :3].mean(axis=2) / 255
