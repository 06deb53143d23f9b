"""A Dask cluster whose workers run this very gr-xlmimo, with its failures put into words."""

import asyncio
import functools
import hashlib
import logging
import os
import pickle
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from .shipping import with_own_modules

_CONNECT_SECONDS = 10
_POLL_SECONDS = 2
_DESERTED_SECONDS = 120
_RUN_ON_WORKERS = ("cli", "files", "phy", "sim")


class Cluster:
    """Dask runs a lost worker's tasks again elsewhere, and they come out the same."""

    def __init__(self, client: Any, address: str, remedy: str) -> None:
        self._client, self._address, self._remedy = client, address, remedy
        self._run = _runner()

    def check_workers(self) -> None:
        """Refuse those that are there now. One that joins later is refused at its first task."""
        idle_task = pickle.dumps(tuple)
        for answer in self._client.run(self._run, idle_task, on_error="return").values():
            if isinstance(answer, RuntimeError):
                raise answer

    def share(self, value: Any) -> Any:
        """Send once what many tasks need. A task's result, unlike scattered data, outlives the workers that hold it."""
        # Pickle ignores the random tail, which keeps a worker from reusing what it unpickled for an earlier run.
        return self._submit(bytes, with_own_modules(value) + os.urandom(8))

    def submit(self, task: Callable[..., Any], *shared: Any) -> Any:
        """Call `task` with values that `share` has sent."""
        return self._submit(self._run, pickle.dumps(task), *shared)

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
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
        cluster = Cluster(client, address, remedy)
        cluster.check_workers()
        yield cluster


def _runner() -> Callable[..., Any]:
    """Checks a worker, and only then unpickles a task. It is nested so that it travels whole, and runs anywhere."""
    module, package = __name__, __name__.rsplit(".", 2)[0]
    version, source = import_module(package).__version__, source_digest()
    remedy = "install this gr-xlmimo for every worker, and start them again"

    def run(task: bytes, *shared: bytes) -> Any:
        try:
            theirs = import_module(package).__version__
            there = import_module(module) if theirs == version else None
        except ImportError as error:
            fault = f"cannot import gr-xlmimo ({error})"
        else:
            if there and hasattr(there, "source_digest") and there.source_digest() == source:
                return there.run_pickled(task, *shared)
            fault = f"has gr-xlmimo {theirs}{' from other source code' if there else ''}, and this is {version}"
        raise RuntimeError(f"a Dask worker on {socket.gethostname()} {fault}; {remedy}")

    return run


@functools.cache
def source_digest() -> str:
    """Tells apart two checkouts of one version. It is kept, as a process goes on with the code that it has loaded."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted(file for folder in _RUN_ON_WORKERS for file in (package / folder).rglob("[!.]*.py")):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def run_pickled(task: bytes, *shared: bytes) -> Any:
    try:
        return pickle.loads(task)(*map(_unpickled, shared))
    except Exception as error:
        if isinstance(missing := error.__cause__ or error, ImportError):
            raise RuntimeError(
                f"a Dask worker cannot import a module that the work needs ({missing}); install it for every worker"
            ) from error
        raise


_unpickled = functools.lru_cache(maxsize=2)(pickle.loads)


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
