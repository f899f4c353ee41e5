"""Writing files so that a reader sees the old one or the new one, never a part."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..runtime.errors import StorageError


def draft_of(path: Path) -> Path:
    return path.with_name(f".draft-{path.name}")


@contextmanager
def reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        with suppress(OSError):
            draft_of(path).unlink()
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft's path, which takes the place of `path` if the block ends well."""
    with reporting(path):
        yield draft_of(path)
        _flush(draft_of(path))
        os.replace(draft_of(path), path)
        with suppress(OSError):  # not every file system can flush a folder
            _flush(path.parent)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
