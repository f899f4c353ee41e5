"""A run's time: what it is doing, what each phase took, and whether there is any left."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Any

from mpi4py import MPI

from . import parallel
from .errors import SolverError

_COMPILING = "compiling"


class Clock:
    """Args:
        started: When the time limit began to run, if that was before now.

    Attributes:
        interrupted: May be set at any moment and on any rank.
        has_result: Whether there is a state yet that an interruption could save.
        current_phase, notes: What the run is doing, for another thread to show.
    """

    def __init__(self, started: float | None = None) -> None:
        self._created = perf_counter()
        self._started = self._created if started is None else started
        self._deadline = self._halfway = math.inf
        self._reserve = self._compiling_seconds = 0.0
        self.phases: dict[str, float] = defaultdict(float)
        self.interrupted = self.has_result = False
        self.current_phase = ""
        self.notes: dict[str, Any] = {}

    @property
    def seconds(self) -> float:
        return perf_counter() - self._created

    @property
    def working_seconds(self) -> float:
        """Without those of compiling, which tell nothing of how long the next level will take."""
        return self.seconds - self._compiling_seconds

    def limit(self, seconds: float | None) -> None:
        if seconds is not None:  # with a margin for the process to end
            self._deadline = self._started + seconds - min(0.3 + 0.03 * seconds, 30)
            self._halfway = min(self._started + seconds / 2, self._deadline)

    @property
    def seconds_left(self) -> float:
        return self._deadline - perf_counter()

    @property
    def is_half_over(self) -> bool:
        return perf_counter() > self._halfway

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Its time does not count towards a phase around it."""
        start, others = perf_counter(), sum(self.phases.values())
        with self._doing(name):
            yield
        inner = sum(self.phases.values()) - others
        self.phases[name] += perf_counter() - start - inner

    @contextmanager
    def _doing(self, name: str) -> Iterator[None]:
        outer, self.current_phase = self.current_phase, name
        try:
            yield
        finally:
            self.current_phase = outer

    def note(self, **facts: Any) -> None:
        """Say how far the run has come: its `start`, `level`, `step` or `energy`."""
        self.notes.update(facts)

    def begin(self, levels: int, start: str | None) -> None:
        """Say that the run takes up a start that has this many levels behind it."""
        self.notes = ({"start": start} if start else {}) | {"level": max(levels - 1, 0)}

    def interrupt(self) -> None:
        """Ask the run to stop. For a signal handler, from which it may raise."""
        self.interrupted = True
        self._abandon_compiling()

    def _abandon_compiling(self) -> None:
        """A compiler cannot be cut short, so give the run up if that loses nothing."""
        if self.interrupted and self.current_phase == _COMPILING and not self.has_result:
            raise SolverError("interrupted while compiling, before there was anything to save")

    @contextmanager
    def running(self) -> Iterator[None]:
        """Make this the clock that `overdue` reads."""
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)

    def is_overdue(self) -> bool:
        return self.interrupted or perf_counter() > self._deadline

    def stop_reason(self, comm: MPI.Comm) -> str | None:
        """Why no more work must begin, if so. Collective."""
        late = self.seconds_left < self._reserve and self.is_half_over
        interrupted, out_of_time = parallel.summed(comm, [int(self.interrupted), int(late)])
        return "interrupted" if interrupted else "time" if out_of_time else None

    def reserve(self, seconds: float) -> None:
        """Keep this much back for finishing the level and saving it."""
        self._reserve = seconds


_running: ContextVar[Clock | None] = ContextVar("clock", default=None)


def overdue() -> bool:
    """Whether the run should have ended by now. Long work asks often, and then cuts itself short.

    It is not collective, so the ranks may get different answers.
    """
    clock = _running.get()
    return clock is not None and clock.is_overdue()


@contextmanager
def compiling() -> Iterator[None]:
    """Tell the running clock, if there is one. An interruption may raise anywhere in the block."""
    clock = _running.get() or Clock()
    began, earlier = clock.seconds, clock._compiling_seconds
    with clock._doing(_COMPILING):
        clock._abandon_compiling()
        yield
    clock._compiling_seconds = earlier + clock.seconds - began
