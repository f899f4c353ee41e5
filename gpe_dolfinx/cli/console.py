"""Standard error: the log, and on a terminal a live line below it."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_REDRAW_INTERVAL = 0.5  # seconds; a run that is shorter never imports tqdm


class _Console(logging.Handler):
    """Its lock keeps the log and the live line, which another thread draws, apart."""

    def __init__(self) -> None:
        super().__init__()
        self._line: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "gpe: warning: " * (record.levelno >= logging.WARNING)
        try:
            if self._line is not None:
                self._line.clear()
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)
        except OSError:  # a run outlives the reader of its log
            discard(sys.stderr)

    def draw(self, text: str) -> None:
        from tqdm import tqdm

        self.acquire()
        try:
            if self._line is None:
                tqdm.set_lock(threading.RLock())  # its own would start on multiprocessing
                self._line = tqdm(desc=text, bar_format="{desc}", leave=False, dynamic_ncols=True)
            self._line.set_description_str(text)
        finally:
            self.release()

    def erase(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None


_console = _Console()


def show_log() -> None:
    logger = logging.getLogger("gpe_dolfinx")
    logger.handlers, logger.propagate = [_console], False
    logger.setLevel(logging.INFO)


def is_terminal() -> bool:
    return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


@contextmanager
def live_line(text: Callable[[], str]) -> Iterator[None]:
    """It takes the place of the log's signs of life."""
    from ..runtime import progress

    progress.logger.setLevel(logging.WARNING)
    try:
        with progress.repeating(lambda: _console.draw(text()), _REDRAW_INTERVAL):
            yield
    finally:
        _console.erase()


@contextmanager
def output_to_stderr() -> Iterator[None]:
    """PETSc's monitors print from C, past Python's sys.stdout."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def discard(stream: Any) -> None:
    """Send the rest nowhere, once a pipe's reader has left."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
