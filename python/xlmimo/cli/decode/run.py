"""A recording through the search here, and its frames through the pipeline on this machine's cores or a cluster's."""

import bisect
import functools
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ...files.capture import Capture
from ...phy.burst.cleaning import Burst
from ...phy.burst.frame import Frame
from ...phy.burst.receiver import BurstReceiver
from ...phy.burst.sync.finder import FrameFinder
from ...phy.core.options import Options, Wanted
from ...phy.core.pool import in_order
from ...phy.core.reception import Reception
from ...sim.cluster import Cluster, connect

_PIECE = 1 << 19  # Samples of all antennas that are read at once.


class BurstDecoding(NamedTuple):
    frame: Frame
    options: Options
    wanted: Wanted
    max_carrier_offset: float
    workers: int | None
    scheduler: str | None


def receive_capture(capture: Capture, run: BurstDecoding, take: Callable[[Reception, float], None]) -> int:
    """Give `take` each frame and its time in seconds, in order. Returns how many frames were cut short."""
    if run.workers is not None and run.scheduler:
        raise ValueError("give --workers or --scheduler, not both: a cluster brings its own workers")
    receiver = BurstReceiver(run.frame, capture.num_antennas, run.options)
    finder = FrameFinder(run.frame, capture.num_antennas, run.max_carrier_offset)
    time_of = clock(capture, run.frame.sample_rate, run.frame.length)
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        job, pool = functools.partial(receiver.receive, wanted=run.wanted), receiver.pool(run.workers)
        if run.scheduler:
            cluster = stack.enter_context(connect(run.scheduler, "decoding", "run the command again"))
            job = functools.partial(_on_cluster, cluster, run._replace(options=receiver.options))
            pool.workers = 2 * cluster.cores()  # So that a batch is on its way while another is worked on.
        bar = stack.enter_context(tqdm(total=capture.num_samples, unit="S", unit_scale=True, leave=False, disable=None))
        for reception in stack.enter_context(closing(in_order(_search(capture, finder, bar.update), pool, job))):
            take(reception, time_of(reception.start))
    return finder.frames_cut


def runs(capture: Capture) -> Iterator[tuple[int, Iterator[np.ndarray]]]:
    """Each run of samples between gaps, in pieces, with how many were lost before it."""
    step, lost = max(_PIECE // capture.num_antennas, 1), Counter({0: 0})
    for segment in capture.segments:
        if segment.lost:
            lost[min(segment.start, capture.num_samples)] += segment.lost

    def pieces(first: int, end: int) -> Iterator[np.ndarray]:
        return (capture.read(start, min(start + step, end)) for start in range(first, end, step))

    for first, end in pairwise([*sorted(lost), capture.num_samples]):
        yield lost[first], pieces(first, end)


def _search(capture: Capture, finder: FrameFinder, note_progress: Callable[[int], object]) -> Iterator[list[Burst]]:
    for _, pieces in runs(capture):
        for samples in pieces:
            yield finder.push(samples)
            note_progress(len(samples))
        yield finder.gap()


def clock(capture: Capture, usual_rate: float, length: int) -> Callable[[int], float]:
    """Gives the time in seconds of the first of `length` samples."""
    starts, rate = [segment.start for segment in capture.segments], Fraction(capture.sample_rate or usual_rate)
    lost = list(accumulate(segment.lost for segment in capture.segments))

    def time_of(start: int) -> float:
        # Judged by the middle, as a start that is estimated can fall just before a gap.
        segment = max(bisect.bisect_right(starts, start + length // 2) - 1, 0)
        return float(capture.start_time + (start + lost[segment]) / rate)

    return time_of


def _on_cluster(cluster: Cluster, run: BurstDecoding, bursts: list[Burst]) -> list[Reception]:
    """The workers need no access to the recording: each gets just its frames' samples."""
    task = functools.partial(_receive, run, [burst.detached(run.frame) for burst in bursts])
    return list(cluster.wait(cluster.submit(task)))


def _receive(run: BurstDecoding, bursts: list[Burst]) -> list[Reception]:
    return _receiver(run.frame, len(bursts[0].planes), run.options).receive(bursts, run.wanted)


_receiver = functools.lru_cache(maxsize=4)(BurstReceiver)
