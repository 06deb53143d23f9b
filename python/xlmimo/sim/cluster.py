"""A Dask cluster, with its failures put into words."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_CONNECT_SECONDS = 10
_POLL_SECONDS = 2
_DESERTED_SECONDS = 120


class Cluster:
    """Dask runs a lost worker's tasks again elsewhere, and they come out the same."""

    def __init__(self, client: Any, address: str, remedy: str) -> None:
        self._client, self._address, self._remedy = client, address, remedy

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return self._client.submit(task, *arguments, pure=False)
        except Exception:
            self._threads()
            raise

    def cores(self) -> int:
        return max(self._threads(), 1)

    def wait(self, future: Any) -> Any:
        from distributed import KilledWorker

        manned = time.monotonic()
        while time.monotonic() - manned < _DESERTED_SECONDS:
            try:
                return future.result(_POLL_SECONDS)
            except (TimeoutError, asyncio.TimeoutError):
                manned = time.monotonic() if self._threads() else manned
            except KilledWorker as error:
                raise self._lost("loses every worker that it gives one batch to") from error
            except Exception:
                self._threads()  # A lost scheduler shows as a cancelled batch.
                raise
        raise self._lost(f"has had no worker for {_DESERTED_SECONDS} s")

    def _threads(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except Exception as error:  # Which one depends on how far the client has got in closing.
            raise self._lost("has gone") from error

    def _lost(self, how: str) -> RuntimeError:
        return RuntimeError(f"the Dask cluster at {self._address} {how}; start it again, and {self._remedy}")


@contextmanager
def connect(address: str, work: str, remedy: str) -> Iterator[Cluster]:
    """`work` names what runs there, and `remedy` what to do once a lost cluster is back."""
    try:
        from distributed import Client
    except ImportError as error:
        raise RuntimeError(f"{work} on a cluster needs Dask: pip install 'gr-xlmimo[cluster]'") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no Dask scheduler answers at {address}; start `dask scheduler`, and give tcp://HOST:PORT"
        ) from error
    with _without_client_tracebacks(), client:
        yield Cluster(client, address, remedy)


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
