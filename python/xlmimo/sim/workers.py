"""Where a sweep's batches run: on this machine's cores, or on a Dask cluster."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from ..phy.core.pool import worker_count
from .cluster import connect
from .experiment import Experiment, Outcome, Point
from .probe import has_changed, probe_functions

# Waits for a batch, and gives its outcomes.
Pending = Callable[[], list[list[Outcome]]]


class Workers(NamedTuple):
    submit: Callable[[range, Sequence[Point]], Pending]
    cores: Callable[[], int]


@contextmanager
def local_workers(experiment: Experiment, count: int | None) -> Iterator[Workers]:
    """Threads, as the kernels release the GIL: they leave no orphans after a kill, and nothing need be pickled."""
    threads = worker_count(count)
    cancelled = Event()
    with threadpool_limits(1), ThreadPoolExecutor(threads, "xlmimo-sweep") as pool:
        try:
            yield Workers(
                lambda draws, points: pool.submit(experiment.measure, draws, points, cancelled).result, lambda: threads
            )
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


@contextmanager
def cluster_workers(experiment: Experiment, points: Sequence[Point], address: str) -> Iterator[Workers]:
    with connect(address, "a sweep", "the same command resumes the sweep") as cluster:
        shared = cluster.share(_RemoteSweep(experiment, points))
        indices = {point: index for index, point in enumerate(points)}

        def submit(draws: range, due: Sequence[Point]) -> Pending:
            task = functools.partial(_RemoteSweep.measure, draws=draws, indices=[indices[point] for point in due])
            future = cluster.submit(task, shared)
            return lambda: list(cluster.wait(future))

        yield Workers(submit, cluster.cores)


class _RemoteSweep:
    """What each worker gets once. It first checks that a user's detector gives there what it gives here."""

    def __init__(self, experiment: Experiment, points: Sequence[Point]) -> None:
        self._experiment, self._points = experiment, points
        self._probed = [point for point in points if point.snr_db == points[0].snr_db]
        self._expected, self._checked = probe_functions(experiment, self._probed), False

    def measure(self, draws: range, indices: list[int]) -> list[list[Outcome]]:
        if not self._checked:
            for label, probe in probe_functions(self._experiment, self._probed).items():
                if probe and has_changed(self._expected[label], probe):  # One that fails says why below.
                    raise RuntimeError(
                        f"the detector {label} gives another output on a Dask worker than here; give the workers the "
                        "same files and modules and start them again, or seed the detector if it is random"
                    )
            self._checked = True
        return self._experiment.measure(draws, [self._points[index] for index in indices])
