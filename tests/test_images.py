"""Images as cameras and programs save them."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from helpers import DATA
from PIL import Image

import gpe_dolfinx as gpe
from gpe_dolfinx.readers.grid_files import read_grid

LEVELS = np.random.default_rng(0).uniform(size=(6, 9))  # as a viewer shows them


def shown(path, **options):
    """Rows from the top, as in a viewer; a stack's pages come first."""
    return read_grid(path, path.name, **options).values.T[..., ::-1, :]


def stored(dtype):
    if np.dtype(dtype).kind == "f":
        return LEVELS.astype(dtype), LEVELS.astype(dtype).astype(float)
    samples = (LEVELS * np.iinfo(dtype).max).astype(dtype)
    return samples, samples / np.iinfo(dtype).max


@pytest.mark.parametrize("name", ["white16", "uint32", "rgb16", "turned", "float64"])
def test_a_deep_image_of_a_trap_is_that_trap(name):
    values = read_grid(DATA / "grids" / f"{name}.tif", name, scale=90).values
    x, y = (np.linspace(-6, 6, n) for n in (49, 41))
    assert values == pytest.approx(x[:, None] ** 2 / 2 + 2 * y**2, abs=90 / 65535)


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "i2", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">", "bigtiff": True}, {"compression": "zlib", "tile": (16, 16)}],
    ids=["plain", "big", "tiles"],
)
def test_every_bit_of_a_tiff_counts(tmp_path, dtype, options):
    samples, levels = stored(dtype)
    for photometric, planes, data in [
        ("minisblack", None, samples),
        ("rgb", "contig", np.dstack([samples] * 3)),
        ("rgb", "separate", np.stack([samples] * 3)),
    ]:
        tifffile.imwrite(
            tmp_path / "a.tif", data, photometric=photometric, planarconfig=planes, **options
        )
        assert shown(tmp_path / "a.tif") == pytest.approx(levels, abs=1e-15)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "packbits"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", "f4"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_stands_upright_however_it_is_compressed(tmp_path, compression, dtype, orientation):
    samples, a = stored(dtype)
    Image.fromarray(samples).save(
        tmp_path / "a.tif", compression=compression, tiffinfo={274: orientation}
    )
    turned = [
        a,
        a[:, ::-1],
        a[::-1, ::-1],
        a[::-1],
        a.T,
        np.rot90(a, -1),
        a[::-1, ::-1].T,
        np.rot90(a),
    ]
    assert shown(tmp_path / "a.tif") == pytest.approx(turned[orientation - 1], abs=1e-15)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_zero_may_be_white(tmp_path, compression, dtype):
    (samples, levels), path = stored(dtype), tmp_path / "a.tif"
    Image.fromarray(samples).save(path, compression=compression)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(0)
    assert shown(path) == pytest.approx(1 - levels, abs=1e-15)


@pytest.mark.parametrize("writer", ["imagej", "pages", "lzw"])
def test_a_stack_runs_along_z_without_its_thumbnail(tmp_path, writer):
    (samples, levels), path = stored("u2"), tmp_path / "a.tif"
    stack = np.stack([samples, 65535 - samples])
    if writer == "imagej":
        tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "ZYX"})
    elif writer == "lzw":
        first, second = map(Image.fromarray, stack)
        first.save(path, compression="tiff_lzw", save_all=True, append_images=[second])
    else:
        for page, kind in [(stack[0], 0), (stack[1], 0), (samples[::2, ::2], 1)]:
            tifffile.imwrite(path, page, append=True, subfiletype=kind)
    assert shown(path) == pytest.approx(np.stack([levels, 1 - levels]), abs=1e-15)


def cut_stack(path):
    first, *others = [Image.fromarray(stored("u2")[0])] * 4
    first.save(path, format="TIFF", save_all=True, append_images=others)
    with tifffile.TiffFile(path) as file:
        end = file.pages[3].offset - 1
    path.write_bytes(path.read_bytes()[:end])


def deep_colour_png(path):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    head = b"IHDR" + struct.pack(">2I5B", 2, 2, 16, 2, 0, 0, 0)
    chunks = [head, b"IDAT" + zlib.compress(bytes(26)), b"IEND"]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks)))


DIM_COLOUR = np.dstack([1000 * LEVELS, 500 * LEVELS, LEVELS]).astype("u2")


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: tifffile.imwrite(path, DIM_COLOUR, photometric="rgb"), "in colour"),
        (
            lambda path: tifffile.imwrite(path, np.ones((6, 9, 4), "u2"), photometric="rgb"),
            "transparent",
        ),
        (lambda path: tifffile.imwrite(path, np.ones((5, 2, 6, 9), "u2"), imagej=True), "channels"),
        (lambda path: tifffile.imwrite(path, 1j * LEVELS), "complex"),
        (cut_stack, "truncated"),
        (deep_colour_png, "16-bit PNG"),
    ],
)
def test_what_would_lose_bits_or_pages_is_refused(tmp_path, write, cause):
    write(tmp_path / "a.tif")
    with pytest.raises(gpe.InputError, match=cause):
        shown(tmp_path / "a.tif")


def test_an_indexing_that_an_image_contradicts_is_refused():
    with pytest.raises(gpe.InputError, match="does not apply"):
        shown(DATA / "grids" / "float64.tif", indexing="xy")
