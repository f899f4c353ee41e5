"""What SIGTERM and Ctrl-C do to the command line."""

import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def ending_at_once(last_words: Callable[[], object] | None = None) -> AbstractContextManager[None]:
    """For when there is nothing to save. Without last words, not even C code can delay the end."""
    if last_words is None:
        return _handled_by(signal.SIG_DFL)

    def end(number: int, frame: Any) -> None:
        signal.signal(number, signal.SIG_DFL)
        last_words()
        signal.raise_signal(number)

    return _handled_by(end)


def ending_in_order(request_stop: Callable[[], None]) -> AbstractContextManager[None]:
    """For when there is. A second Ctrl-C ends the process at once."""

    def request(number: int, frame: Any) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)
        request_stop()

    return _handled_by(request)


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
