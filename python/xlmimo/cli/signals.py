"""Ending a command by SIGTERM or SIGHUP as Ctrl-C does, so that it removes its scratch files."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__()
        self.signal = signal.Signals(number)


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """A signal that is ignored, as under nohup, or that the caller handles, is left as it is."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, _stop)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _stop(number: int, frame: FrameType | None) -> None:
    # A closing terminal sends SIGHUP twice, and the second must not cut the cleaning short.
    if not isinstance(sys.exc_info()[1], KeyboardInterrupt):
        raise Stopped(number)
