"""The `gpe` command."""

import atexit
import gc
import importlib
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout
from io import StringIO
from time import perf_counter
from typing import Any

from ..runtime.environment import default_to_one_thread, require_dolfinx
from ..runtime.errors import GPEError, InputError
from .arguments import build_parser
from .status import BAD_INPUT, FAILED


def main(argv: Sequence[str] | None = None) -> int:
    started = perf_counter()
    default_to_one_thread()
    atexit.register(gc.freeze)  # the collector's last pass would cost a fifth of a second
    comm = _world()
    is_root = comm is None or comm.rank == 0
    try:
        with redirect_stdout(sys.stdout if is_root else StringIO()):
            arguments = build_parser().parse(argv)
            arguments.started = started
            if is_root:
                _show_log()
            return _run(arguments)
    except (GPEError, ImportError) as error:
        if is_root:
            print(f"gpe: error: {error}", file=sys.stderr, flush=True)
        if comm is not None and isinstance(error, GPEError):
            comm.Barrier()  # or a launcher may end rank 0 before it has spoken
        elif comm is not None and comm.size > 1:
            print(f"gpe: rank {comm.rank}: {error}", file=sys.stderr, flush=True)
            comm.Abort(FAILED)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except BrokenPipeError:  # as with `gpe examples | head -1`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print("gpe: interrupted", file=sys.stderr, flush=True)
    except Exception:
        traceback.print_exc()
    if comm is not None and comm.size > 1:  # the other ranks know nothing, and would wait forever
        sys.stderr.flush()
        comm.Abort(FAILED)
    return FAILED


def _run(arguments: Any) -> int:
    """Each command is the function of its name, in the module of its name."""
    if arguments.command != "examples":
        require_dolfinx()
    module = importlib.import_module(f".{arguments.command}", __name__)
    return getattr(module, arguments.command)(arguments)


def _world() -> Any:
    try:
        from mpi4py import MPI
    except ImportError:  # help and examples work without; the rest says what to install
        return None
    return MPI.COMM_WORLD


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "gpe: warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


def _show_log() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    logger = logging.getLogger("gpe_dolfinx")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
