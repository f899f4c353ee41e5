"""The modes' files, beside those of their state."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..output.checkpoint import read_checkpoint, read_header, write_checkpoint
from ..output.record import Record
from ..output.run_folder import (
    CHECKPOINT,
    MODE_PICTURES,
    MODES,
    MODES_RESULT,
    prepare,
    remove,
    write_json,
)
from ..output.snapshot import Snapshot
from ..runtime import parallel
from ..runtime.errors import InputError
from .record import MODES_FORMAT, ModesRecord


def check_room_for_modes(
    comm: MPI.Comm, folder: Path, state: Record, overwrite: bool, resume: bool = False
) -> bool:
    """Returns whether the folder holds the state that has this record. Collective."""

    def holds_it() -> bool:
        if not (folder / CHECKPOINT).exists():
            return False
        stored = read_header(folder / CHECKPOINT)["record"]
        if not all(stored[name] == state.get(name) for name in ("energy", "dofs", "converged")):
            return False
        if (folder / MODES).exists() and not (overwrite or resume):
            raise InputError(
                f"{folder} already holds modes; continue them with --resume, or replace them with "
                "--overwrite (in Python: overwrite=True)"
            )
        return True

    if not (is_there := parallel.on_root(comm, holds_it)):
        prepare(comm, folder, overwrite)
    return is_there


def write_modes(
    folder: Path, snapshot: Snapshot, record: ModesRecord, identity: dict[str, Any]
) -> None:
    """Collective."""
    write_checkpoint(folder / MODES, snapshot, record, identity)
    write_json(snapshot.comm, folder / MODES_RESULT, record)
    parallel.on_root(snapshot.comm, lambda: remove(folder / name for name in MODE_PICTURES))


def read_modes(comm: MPI.Comm, folder: Path) -> tuple[Snapshot, ModesRecord]:
    """Collective."""
    if not parallel.on_root(comm, (folder / MODES).exists):
        raise InputError(
            f"{folder} holds no modes; compute them with gpe modes {folder} --out {folder}"
        )
    snapshot, record, _ = read_checkpoint(comm, folder / MODES)
    if (version := record["format"]) > MODES_FORMAT:
        raise InputError(
            f"the modes in {folder} have format {version}, which needs a newer gpe_dolfinx"
        )
    return snapshot, record
