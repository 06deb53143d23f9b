"""Ending a command by Ctrl-C, SIGTERM or SIGHUP alike, so that it removes its scratch files."""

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
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main_thread = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in numbers if in_main_thread}
    taken = {number: was for number, was in handlers.items() if was in (signal.SIG_DFL, signal.default_int_handler)}
    received: list[KeyboardInterrupt] = []

    def stop(number: int, frame: FrameType | None) -> None:
        # A closing terminal sends SIGHUP twice, and the second must not cut the cleaning short. A second Ctrl-C may.
        if number == signal.SIGINT or not isinstance(sys.exc_info()[1], KeyboardInterrupt):
            received.append(KeyboardInterrupt() if number == signal.SIGINT else Stopped(number))
            raise received[-1]

    try:
        for number in taken:
            signal.signal(number, stop)
        yield
    except Exception:
        if received:  # A library that is interrupted at the wrong moment raises an error of its own.
            raise received[0] from None
        raise
    finally:
        for number, was in taken.items():
            signal.signal(number, was)
