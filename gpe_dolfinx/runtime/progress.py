"""A run's log, and its signs of life. A thread gives these, so the work need not stop to."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from typing import Any

from mpi4py import MPI

from .clock import Clock

logger = logging.getLogger(__name__)  # for the signs of life, which a live line silences
_run_logger = logging.getLogger("gpe_dolfinx")

LOG_INTERVAL = 30.0  # seconds
_NOTES = {"start": "start {}", "level": "level {}", "step": "step {}", "energy": "energy {:#.12g}"}


def activity(clock: Clock) -> str:
    """One line on what the run is doing."""
    notes = dict(clock.notes)
    facts = [text.format(notes[name]) for name, text in _NOTES.items() if name in notes]
    elapsed = str(timedelta(seconds=int(clock.seconds)))
    return "  ".join(filter(None, [elapsed, clock.current_phase, *facts]))


@contextmanager
def repeating(action: Callable[[], object], interval: float) -> Iterator[None]:
    """Call `action` every `interval` seconds while the block runs. It must not use MPI."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(interval):
            action()

    thread = threading.Thread(target=repeat, name="gpe_dolfinx progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def log_on_root(comm: MPI.Comm, message: str, level: int = logging.INFO) -> None:
    if comm.rank == 0:
        _run_logger.log(level, message)


def logging_activity(comm: MPI.Comm, clock: Clock) -> AbstractContextManager[Any]:
    if comm.rank > 0 or not logger.isEnabledFor(logging.INFO):
        return nullcontext()
    return repeating(lambda: logger.info("working for %s", activity(clock)), LOG_INTERVAL)
