"""Grey levels from images, with all their bits."""

import io
import logging
import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from .binary import check_size

logger = logging.getLogger(__name__)

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MARKS = (*_TIFF_MARKS, b"\x89PNG", b"\xff\xd8\xff", b"GIF8")
_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg", ".pgm", ".pbm")
_TINT = 8 / 255  # of the brightest level: more colour than compression leaves in grey
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2  # TIFF's photometric interpretations
_NO_CODEC = "a compression that needs the package imagecodecs; install it, or save uncompressed"


def is_image(path: Path, data: bytes) -> bool:
    return data.startswith(_MARKS) or path.suffix.lower() in _SUFFIXES


def read_image(path: Path, data: bytes) -> np.ndarray:
    """From 0 for black to 1 for white, indexed by x, y upwards, and a stack's pages."""
    if data.startswith(b"\x89PNG") and data[24] == 16 and data[25]:  # Pillow would keep 8 bits
        raise InputError(
            "it is a 16-bit PNG with colour or alpha channels, whose bits cannot all be read; "
            "save it in plain grey levels, or as a TIFF"
        )
    pages = _tiff_pages(path, data) if data.startswith(_TIFF_MARKS) else _pillow_pages(data)
    if len({page.shape for page in pages}) > 1:
        raise InputError("its pages differ in size, so they are no stack; save just one")
    stack = np.stack(pages)[:, ::-1].T
    return stack[..., 0] if len(pages) == 1 else stack


def _grey(channels: np.ndarray, colours: int) -> np.ndarray:
    """Of levels with the shape (row, column, channel). Alpha follows the colours."""
    if (channels[..., colours:] < 1).any():
        raise InputError("it has transparent pixels, which have no value; save it without alpha")
    shades = channels[..., :colours]
    if np.ptp(shades, axis=2).max() > _TINT * np.abs(shades).max():
        raise InputError("it is in colour, which does not tell the values; save it in grey levels")
    return shades.mean(axis=2)


def _pillow_pages(data: bytes, deep_white: int = 65535) -> list[np.ndarray]:
    from PIL import Image, ImageOps, ImageSequence

    def levels(page: Any) -> np.ndarray:
        if page.mode == "F":
            return np.asarray(page, dtype=float)
        if page.mode.startswith("I"):
            return np.asarray(page, dtype=float) / deep_white
        return _grey(np.asarray(page.convert("RGBA")) / 255, 3)

    with Image.open(io.BytesIO(data)) as image:
        check_size(8 * image.width * image.height * getattr(image, "n_frames", 1))
        return [levels(ImageOps.exif_transpose(page)) for page in ImageSequence.Iterator(image)]


def _tiff_pages(path: Path, data: bytes) -> list[np.ndarray]:
    import tifffile

    pages = []
    with _refusing_damage(), tifffile.TiffFile(io.BytesIO(data)) as file:
        stacks = [series for series in file.series if not series.keyframe.is_reduced]
        check_size(sum(8 * math.prod(series.shape) for series in stacks))
        if (page := stacks[0].keyframe).dtype.kind == "i":
            logger.warning("%s: its signed integers are divided by %d", path.name, _white(page))
        for series in stacks:
            page = series.keyframe
            across = [a for a, n in zip(series.axes, series.shape, strict=True) if n > 1]
            if "C" in across or len([axis for axis in across if axis not in "YXS"]) > 1:
                raise InputError("it has several channels or several stacks; save just one")
            if page.photometric > _RGB:
                return _tiff_by_pillow(data, page, "is not grey or RGB; save it in grey levels")
            try:
                samples = series.asarray().reshape(-1, *page.shaped)
            except (ValueError, NotImplementedError, ImportError) as error:
                if not re.search("imagecodecs|No module", str(error)):
                    raise
                return _tiff_by_pillow(data, page, _NO_CODEC)
            shape = (-1, page.imagelength, page.imagewidth, page.samplesperpixel)
            samples = np.moveaxis(samples, 1, -1).reshape(shape)  # channels may come as planes
            pages += [_upright(_tiff_levels(one, page), page) for one in samples]
    return pages


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile only logs that pages are missing."""
    log = BufferingHandler(sys.maxsize)
    logging.getLogger("tifffile").addHandler(log)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeHandler(log)
        for text in (record.getMessage() for record in log.buffer):
            if re.search("offset to|page offset|corrupt|missing", text):
                raise InputError(f"it is truncated or damaged: {text}")


def _white(page: Any) -> int:
    """Floats are measured values, not shades."""
    return 1 if page.dtype.kind == "f" else 2 ** (page.bitspersample - (page.dtype.kind == "i")) - 1


def _tiff_levels(samples: np.ndarray, page: Any) -> np.ndarray:
    colours = 3 if page.photometric == _RGB else 1
    if samples.dtype.kind == "c":
        raise InputError("it must hold real numbers, not complex ones")
    if samples.shape[2] > colours + any(page.extrasamples):
        raise InputError("it has several channels; save just one")
    return _zero_as_black(_grey(samples.astype(float) / _white(page), colours), page)


def _zero_as_black(levels: np.ndarray, page: Any) -> np.ndarray:
    return 1 - levels if page.photometric == _WHITE_IS_ZERO and page.dtype.kind != "f" else levels


def _upright(levels: np.ndarray, page: Any) -> np.ndarray:
    """As a viewer shows it."""
    orientation = page.tags.valueof("Orientation", 1)
    flipped = [k for k, tags in enumerate([(3, 4, 7, 8), (2, 3, 6, 7)]) if orientation in tags]
    return np.flip(levels.T if orientation > 4 else levels, tuple(flipped))


def _tiff_by_pillow(data: bytes, page: Any, obstacle: str) -> list[np.ndarray]:
    """Pillow has palettes and codecs such as LZW built in, but reads few kinds of sample right."""
    kind, bits = page.dtype.kind, page.bitspersample
    if kind in "bu" and np.max(bits) <= 8:
        return _pillow_pages(data)
    deep = ("u12", "u16", "i16", "i32", "f32") if data.startswith(b"II") else ("u16",)
    if page.samplesperpixel == 1 and page.photometric <= _BLACK_IS_ZERO and f"{kind}{bits}" in deep:
        with suppress(OSError):
            return [_zero_as_black(one, page) for one in _pillow_pages(data, _white(page))]
    raise InputError(f"it has {bits}-bit samples and {obstacle}")
