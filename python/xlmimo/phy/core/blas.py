"""Holds BLAS to one thread while any block runs, or a crowded slot is received. The limit is per process.

Blocks and slots have threads already. On matrices this small, BLAS's own threads spend more time waiting than working.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits


class _Limit(threading.Thread):
    """Sets the limit and lifts it again from one thread, which then ends.

    From 3.8, threadpoolctl obeys only the thread that set a limit for as long as that thread lives. Blocks start and
    stop in different threads, and Python takes GNU Radio's to live for ever.
    """

    def __init__(self) -> None:
        super().__init__(name="xlmimo-blas-limit", daemon=True)
        self.limits: Any = None
        self._set, self._unwanted, self._lifted = (threading.Event() for _ in range(3))
        self.start()
        self._set.wait()

    def run(self) -> None:
        try:
            with threadpool_limits(1, user_api="blas") as self.limits:
                self._set.set()
                self._unwanted.wait()
        finally:
            self._set.set()
            self._lifted.set()

    def lift(self) -> None:
        self._unwanted.set()
        self._lifted.wait()  # join() would leave a record of GNU Radio's thread among Python's.


class _SharedLimit:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: set[int] = set()
        self._limit: _Limit | None = None

    def acquire(self, holder: object) -> None:
        with self._lock:
            self._limit = self._limit or _Limit()
            self._holders.add(id(holder))

    def release(self, holder: object) -> None:
        with self._lock:
            self._holders.discard(id(holder))
            if self._limit and not self._holders:
                self._limit.lift()
                self._limit = None

    @contextmanager
    def held(self) -> Iterator[None]:
        self.acquire(holder := object())
        try:
            yield
        finally:
            self.release(holder)

    def forget(self) -> None:
        """In a forked child, where the parent's blocks do not run."""
        if self._limit and self._limit.limits:
            with self._limit.limits:
                pass  # Leaving restores them.
        self._lock, self._holders, self._limit = threading.Lock(), set(), None


ONE_BLAS_THREAD = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=ONE_BLAS_THREAD.forget)
