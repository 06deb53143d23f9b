"""Where a sweep's batches run: on this machine's cores, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event
from typing import Any, NamedTuple, Protocol

from threadpoolctl import threadpool_limits

from ..phy.workers import worker_count
from .cluster import connect
from .link import Point

# Waits for a batch, and gives its outcomes.
Pending = Callable[[], list[list[Any]]]


class Measured(Protocol):
    """What a sweep measures: each point's outcome in each draw, as its `Tally` adds them."""

    @property
    def draws_per_batch(self) -> int: ...

    def measure(self, draws: range, points: Sequence[Point], cancelled: Event | None = None) -> list[list[Any]]: ...


class Workers(NamedTuple):
    submit: Callable[[range, Sequence[Point]], Pending]
    cores: Callable[[], int]


@contextmanager
def local_workers(link: Measured, count: int | None) -> Iterator[Workers]:
    """Threads, as the kernels release the GIL: they leave no orphans after a kill, and nothing need be pickled."""
    threads = worker_count(count)
    cancelled = Event()
    with threadpool_limits(1), ThreadPoolExecutor(threads, "xlmimo-sweep") as pool:
        try:
            yield Workers(
                lambda draws, points: pool.submit(link.measure, draws, points, cancelled).result, lambda: threads
            )
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


@contextmanager
def cluster_workers(link: Measured, address: str) -> Iterator[Workers]:
    with connect(address, "a sweep", "the same command resumes the sweep") as cluster:
        # A task's result, unlike scattered data, outlives the workers that hold it.
        remote_link = cluster.submit(_Constant(link))

        def submit(draws: range, points: Sequence[Point]) -> Pending:
            future = cluster.submit(_Batch(draws, points), remote_link)
            return lambda: list(cluster.wait(future))

        yield Workers(submit, cluster.cores)


# Callables, because Dask takes apart the tuples and dataclasses that it finds among a task's arguments.
class _Constant:
    def __init__(self, link: Measured) -> None:
        self._link = link

    def __call__(self) -> Measured:
        return self._link


class _Batch:
    def __init__(self, draws: range, points: Sequence[Point]) -> None:
        self._draws, self._points = draws, points

    def __call__(self, link: Measured) -> list[list[Any]]:
        return link.measure(self._draws, self._points)
