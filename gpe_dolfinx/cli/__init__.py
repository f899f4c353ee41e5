"""The `gpe` command."""

import atexit
import gc
import importlib
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from time import perf_counter
from typing import Any

from ..runtime.environment import default_to_one_thread, require_dolfinx
from ..runtime.errors import GPEError
from ..runtime.signals import keeping_handlers
from . import console
from .arguments import build_parser
from .signals import ending_at_once
from .status import status_of


def main(argv: Sequence[str] | None = None) -> int:
    started = perf_counter()
    default_to_one_thread()
    atexit.register(gc.freeze)  # the collector's last pass would cost a fifth of a second
    with ending_at_once():
        comm = _world()
        is_root = comm is None or comm.rank == 0
        try:
            with redirect_stdout(sys.stdout if is_root else StringIO()):
                arguments = build_parser().parse(argv)
                arguments.started = started
                if is_root:
                    console.show_log()
                status = _run(arguments, comm)
                sys.stdout.flush()
        except Exception as error:  # which every rank has, or the job would have ended
            status = status_of(error)
            if is_root:
                _report(error)
        if comm is not None:
            comm.Barrier()  # a launcher may end all ranks once one leaves with a status
    return status


def _run(arguments: Namespace, comm: Any) -> int:
    if comm is None or comm.size == 1:
        return _command(arguments.command)(arguments)
    from ..runtime.failures import all_or_none

    with all_or_none(comm):
        return _command(arguments.command)(arguments)


def _command(name: str) -> Any:
    """Each is the function of its name, in the module of its name."""
    with _without_collecting():
        if name != "examples":
            require_dolfinx()
        return getattr(importlib.import_module(f".{name}", __name__), name)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Imports make many objects and no garbage, so searching them only costs time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _world() -> Any:
    try:
        with keeping_handlers():
            from mpi4py import MPI
    except ImportError:  # help and examples work without; the rest says what to install
        return None
    return MPI.COMM_WORLD


def _report(error: Exception) -> None:
    if isinstance(error, BrokenPipeError):  # as with `gpe examples | head -1`
        console.discard(sys.stdout)
    elif isinstance(error, GPEError | ImportError):
        print(f"gpe: error: {error}", file=sys.stderr, flush=True)
    else:
        traceback.print_exception(error)
        sys.stderr.flush()
