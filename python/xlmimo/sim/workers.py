"""Where a sweep's batches run: on this machine's cores, or on a Dask cluster."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from .link import Link, Outcome, Point

_CONNECT_SECONDS = 10
_POLL_SECONDS = 2
_DESERTED_SECONDS = 120

# Waits for a batch, and gives its outcomes.
Pending = Callable[[], list[list[Outcome]]]


class Workers(NamedTuple):
    submit: Callable[[range, Sequence[Point]], Pending]
    cores: Callable[[], int]


@contextmanager
def local_workers(link: Link, count: int | None) -> Iterator[Workers]:
    """Threads, as the kernels release the GIL: they leave no orphans after a kill, and nothing need be pickled."""
    threads = count or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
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
def cluster_workers(link: Link, address: str) -> Iterator[Workers]:
    """Dask runs a lost worker's batches again elsewhere, and they come out the same."""
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise RuntimeError("a sweep on a cluster needs Dask: pip install 'gr-xlmimo[cluster]'") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no Dask scheduler answers at {address}; start `dask scheduler`, and give tcp://HOST:PORT"
        ) from error
    lost = f"the Dask cluster at {address} {{}}; start it again, and the same command resumes the sweep"

    def count() -> int:
        try:
            return sum(client.nthreads().values())
        except Exception as error:  # Which one depends on how far the client has got in closing.
            raise RuntimeError(lost.format("has gone")) from error

    def wait(future: Any) -> list[list[Outcome]]:
        manned = time.monotonic()
        while time.monotonic() - manned < _DESERTED_SECONDS:
            try:
                return list(future.result(_POLL_SECONDS))
            except (TimeoutError, asyncio.TimeoutError):
                manned = time.monotonic() if count() else manned
            except KilledWorker as error:
                raise RuntimeError(lost.format("loses every worker that it gives one batch to")) from error
            except Exception:
                count()  # A lost scheduler shows as a cancelled batch.
                raise
        raise RuntimeError(lost.format(f"has had no worker for {_DESERTED_SECONDS} s"))

    with _without_client_tracebacks(), client:
        # A task's result, unlike scattered data, outlives the workers that hold it.
        remote_link = client.submit(_Constant(link), pure=False)

        def submit(draws: range, points: Sequence[Point]) -> Pending:
            future = client.submit(_Batch(draws, points), remote_link, pure=False)
            return lambda: wait(future)

        yield Workers(submit, lambda: max(count(), 1))


@contextmanager
def _without_client_tracebacks() -> Iterator[None]:
    """A client that loses its scheduler logs several, which say nothing that our own error does not."""

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    log = logging.getLogger("distributed.client")
    log.addFilter(is_plain)
    try:
        yield
    finally:
        log.removeFilter(is_plain)


# Callables, because Dask takes apart the tuples and dataclasses that it finds among a task's arguments.
class _Constant:
    def __init__(self, link: Link) -> None:
        self._link = link

    def __call__(self) -> Link:
        return self._link


class _Batch:
    def __init__(self, draws: range, points: Sequence[Point]) -> None:
        self._draws, self._points = draws, points

    def __call__(self, link: Link) -> list[list[Outcome]]:
        return link.measure(self._draws, self._points)
