"""Spreading batches of frames over workers, with their order kept."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ..checks import whole_number

MAX_WORKERS = 1024
_QUEUED_EACH = 2  # Batches for each worker, so that none runs dry while the search has the caller's thread.
# Of a batch. Less is mostly the interpreter's work, and two such jobs at once take longer than one after the other.
_WORTH_A_THREAD = 0.25
_NICENESS = 10  # Such a thread gets a tenth of the time of one that competes with it.

Work = TypeVar("Work")
Result = TypeVar("Result")


def worker_count(workers: Any) -> int:
    """By default, the cores that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, 1, MAX_WORKERS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _keep_freed_memory() -> None:
    """glibc gives freed memory back at once, and a batch would fault it all in again: a fifth of the receiver's time.

    Once any program has freed a block of a size up to 32 MiB, glibc keeps twice that for it. No page is touched here.
    """
    np.empty(31 << 20, np.uint8)


def _give_way() -> None:
    """Let this thread have only the time that the others leave. Linux alone gives each thread a priority of its own."""
    if sys.platform == "linux":
        with suppress(OSError):
            own = os.PRIO_PROCESS, threading.get_native_id()
            os.setpriority(*own, os.getpriority(*own) + _NICENESS)


class OrderedPool:
    """Frames wait here until a worker is nearly free, and then go in one batch: a lone frame goes at once.

    Threads, as the kernels release the GIL. They start with the first batch, and end with `close`.
    """

    def __init__(self, workers: int, batch_size: int) -> None:
        self.workers, self.batch_size = workers, batch_size
        self.gives_way = False  # To the threads that bring the samples, which must never wait for a core.
        self._executor: ThreadPoolExecutor | None = None
        _keep_freed_memory()
        self.waiting: deque[Any] = deque()
        self._running: deque[tuple[list[Any], Future]] = deque()

    def __bool__(self) -> bool:
        return bool(self.waiting or self._running)

    @property
    def is_full(self) -> bool:
        return len(self.waiting) >= self.batch_size

    def dispatch(self, job: Callable[[list[Any]], Any], one_at_a_time: bool = False) -> None:
        """Start `job` on as many of the waiting frames as there is room for."""
        while self.waiting and len(self._running) < (1 if one_at_a_time else _QUEUED_EACH * self.workers):
            if self._running and len(self.waiting) < self.batch_size * _WORTH_A_THREAD:
                break
            idle = max(self.workers - len(self._running), 1)
            batch = [self.waiting.popleft() for _ in range(min(-(-len(self.waiting) // idle), self.batch_size))]
            if self._executor is None:
                self._executor = ThreadPoolExecutor(
                    self.workers, "xlmimo-receive", _give_way if self.gives_way else None
                )
            self._running.append((batch, self._executor.submit(job, batch)))

    def take(self, timeout: float | None) -> list[tuple[Any, Any]]:
        """The oldest batch's frames with their results, if they come in time. A job's exception is raised here."""
        if not self._running:
            return []
        batch, future = self._running[0]
        if not (future.done() or timeout is None or (timeout > 0 and wait([future], timeout).done)):
            return []
        self._running.popleft()
        return list(zip(batch, future.result(), strict=True))

    def abandon(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(wait=False, cancel_futures=True)

    def close(self) -> None:
        """Let the batches that have started finish. They can still be taken, and more can be dispatched."""
        if self._executor is not None:
            self._executor.shutdown()
            self._executor = None


def in_order(
    found: Iterable[Sequence[Work]], pool: OrderedPool, job: Callable[[list[Work]], list[Result]], serial: bool = False
) -> Generator[Result, None, None]:
    """The result of each piece of work, while more is being found."""
    try:
        for pieces in found:
            pool.waiting.extend(pieces)
            pool.dispatch(job, serial)
            while done := pool.take(None if pool.is_full else 0):
                pool.dispatch(job, serial)
                yield from (result for _, result in done)
        while pool:
            pool.dispatch(job, serial)
            yield from (result for _, result in pool.take(None))
    except BaseException:
        pool.abandon()
        raise
    pool.close()
