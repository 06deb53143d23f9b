"""Cuts the channels into chunks that stay in the cache until they are done, and shares them among threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from ..simd.vectors import WIDTH, padded
from .arguments import MAX_THREADS

# A megabyte, the size of a second-level cache.
_CHUNK_FLOATS = 1 << 18
# With channels across the lanes each stage streams through its chunk, which the last cache serves well enough, and
# the Python between the stages costs more than a miss. This was the fastest from 2^17 up, at 8x4 and at 64x16.
_LANE_CHUNK_FLOATS = 1 << 21


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept between calls. A forked process needs its own."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="xlmimo")


def for_each(function: Callable[[slice], None], channels: int, vectors: int, users: int, threads: int) -> None:
    """With the users across the lanes."""
    lanes = padded(users)
    size = min(_CHUNK_FLOATS // (lanes * (2 * lanes + 5 * vectors)), -(-channels // threads))
    _share(function, channels, max(size, 1), threads)


def lane_channels(vectors: int, users: int) -> int:
    """The size of a chunk with the channels across the lanes."""
    return _LANE_CHUNK_FLOATS // (users * (2 * users + 3 * vectors))


def for_each_block(function: Callable[[slice], None], channels: int, size: int, threads: int) -> None:
    """In chunks of about `size` channels that fill whole vectors."""
    size = min(size, -(-channels // threads))
    _share(function, channels, padded(max(size, WIDTH)), threads)


def _share(function: Callable[[slice], None], channels: int, size: int, threads: int) -> None:
    if 0 < channels <= size:
        function(slice(0, channels))
        return
    starts = iter(range(0, channels, size))

    def work() -> None:
        for start in starts:
            function(slice(start, start + size))

    others = [_pool(os.getpid()).submit(work) for _ in range(min(threads, -(-channels // size)) - 1)]
    try:
        work()
    finally:
        wait(others)
    for other in others:
        other.result()
