"""The cache of compiled code, which kills, races and unlike processors cannot spoil.

Each entry is built in a private folder and renamed into place, so there are no locks to leave
behind.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path


@cache
def cache_root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("GPE_CACHE_DIR") or Path(home, "gpe_dolfinx")).absolute()
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError:
        pass
    else:
        if os.access(root, os.W_OK):
            return root
    return Path(_scratch().name)


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    """For users without a home to write to. It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="gpe_dolfinx-")


def cached(key: object, build: Callable[[Path], object]) -> Path:
    entry = cache_root() / hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    if not entry.is_dir():
        private = Path(tempfile.mkdtemp(dir=cache_root(), prefix="building-"))
        try:
            build(private)
            try:
                private.rename(entry)
            except OSError:
                if not entry.is_dir():  # otherwise another process was faster
                    raise
        finally:
            shutil.rmtree(private, ignore_errors=True)
    return entry
