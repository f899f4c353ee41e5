"""The cache of compiled code, which kills, races, purges and unlike processors cannot spoil.

Each entry is built in a private folder and renamed into place, so there are no locks to leave
behind. It counts only while it has all the files that its manifest lists.
"""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from .clock import compiling
from .errors import StorageError

_MANIFEST = "manifest.json"


def cache_root() -> Path:
    """Where entries are looked for first."""
    return Path(os.environ.get("GPE_CACHE_DIR") or _users_root()).absolute()


def cached(key: object, build: Callable[[Path], object]) -> Path:
    """The folder that `build` has filled for this key, now or earlier."""
    name = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    for root in _roots():
        if _is_whole(root / name):
            return root / name
        if private := _private_folder(root / name):
            try:
                _fill(private, build)
                _install(private, root / name)
            except OSError as error:
                raise StorageError(f"cannot write to the cache {root}: {error}") from error
            finally:
                shutil.rmtree(private, ignore_errors=True)
            return root / name
    raise StorageError("there is no folder to compile in; set GPE_CACHE_DIR")


def _roots() -> Iterator[Path]:
    """What a read-only cache lacks goes to the next one."""
    yield cache_root()
    yield _users_root()
    yield Path(_scratch().name)


def _users_root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "gpe_dolfinx").absolute()


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    """For users without a home to write to. It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="gpe_dolfinx-")


def _is_whole(entry: Path) -> bool:
    try:
        sizes = json.loads((entry / _MANIFEST).read_bytes())
        return all((entry / name).stat().st_size == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


def _private_folder(entry: Path) -> Path | None:
    """A new folder beside `entry`, if we may write that. Unlike mkdtemp's, it obeys the umask."""
    private = entry.with_name(f"building-{os.urandom(8).hex()}")
    with suppress(OSError):
        if not entry.exists() or os.access(entry, os.R_OK | os.W_OK | os.X_OK):
            private.mkdir(parents=True)
            return private
    return None


def _fill(private: Path, build: Callable[[Path], object]) -> None:
    with compiling():
        build(private)
    sizes = {path.name: path.stat().st_size for path in private.iterdir() if path.is_file()}
    (private / _MANIFEST).write_text(json.dumps(sizes), encoding="utf-8")


def _install(private: Path, entry: Path) -> None:
    try:
        private.rename(entry)
    except OSError:
        if _is_whole(entry):  # another process was faster
            return
        # Mend it file by file, so that nothing vanishes under a process that is loading it.
        for name in [*json.loads((private / _MANIFEST).read_bytes()), _MANIFEST]:
            os.replace(private / name, entry / name)
