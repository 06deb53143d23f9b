"""A clock for the blocks' threads that moves only when a test moves it."""

import threading
import time

from .waiting import wait_until


class HandClock:
    def __init__(self, monkeypatch):
        self.now, self._readings, test_thread, real = 0.0, 0, threading.get_ident(), time.monotonic

        def monotonic():
            if threading.get_ident() == test_thread:
                return real()
            self._readings += 1
            return self.now

        monkeypatch.setattr(time, "monotonic", monotonic)

    def be_read(self):
        """Wait until a block that is waiting has seen the time, and has come back to look again."""
        enough = self._readings + 3
        wait_until(lambda: self._readings >= enough)

    def advance(self, seconds):
        self.be_read()
        self.now += seconds
        self.be_read()
