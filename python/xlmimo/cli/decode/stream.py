"""A recording as a stream: read in pieces, searched in this thread, and received by a pool."""

import bisect
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ...files.capture import Capture
from ...phy.core.pool import OrderedPool, in_order

_PIECE = 1 << 19  # Samples of all antennas that are read at once.

# Each run of samples between gaps: how many were lost before it, and its pieces.
Runs = Iterator[tuple[int, Iterator[np.ndarray]]]


def receive_capture(
    capture: Capture,
    search: Callable[[Runs], Iterator[Sequence[Any]]],
    pool: OrderedPool,
    job: Callable[[list[Any]], list[Any]],
    take: Callable[[Any], None],
) -> None:
    """`search` finds the frames or slots, `job` receives a batch of them, and `take` gets each result in order."""
    with (
        threadpool_limits(1),
        tqdm(total=capture.num_samples, unit="S", unit_scale=True, leave=False, disable=None) as bar,
        closing(in_order(search(_runs(capture, bar.update)), pool, job)) as results,
    ):
        for result in results:
            take(result)


def _runs(capture: Capture, note_progress: Callable[[int], object]) -> Runs:
    step, lost = max(_PIECE // capture.num_antennas, 1), Counter({0: 0})
    for segment in capture.segments:
        if segment.lost:
            lost[min(segment.start, capture.num_samples)] += segment.lost

    def pieces(first: int, end: int) -> Iterator[np.ndarray]:
        for start in range(first, end, step):
            yield (samples := capture.read(start, min(start + step, end)))
            note_progress(len(samples))

    for first, end in pairwise([*sorted(lost), capture.num_samples]):
        yield lost[first], pieces(first, end)


def clock(capture: Capture, usual_rate: float, length: int) -> Callable[[int], float]:
    """Gives the time in seconds of the first of `length` samples."""
    starts, rate = [segment.start for segment in capture.segments], Fraction(capture.sample_rate or usual_rate)
    lost = list(accumulate(segment.lost for segment in capture.segments))

    def time_of(start: int) -> float:
        # Judged by the middle, as a start that is estimated can fall just before a gap.
        segment = max(bisect.bisect_right(starts, start + length // 2) - 1, 0)
        return float(capture.start_time + (start + lost[segment]) / rate)

    return time_of
