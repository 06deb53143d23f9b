"""Cuts the channels into chunks that stay in the cache until they are done, and shares them among threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from ..core.arena import Arena, with_arena
from ..simd.vectors import padded
from .arguments import MAX_THREADS

# A megabyte, the size of a second-level cache.
_CHUNK_FLOATS = 1 << 18


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept between calls. A forked process needs its own."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="xlmimo")


def by_user(channels: int, vectors: int, users: int, threads: int) -> int:
    """The channels in a chunk with the users across the lanes."""
    lanes = padded(users)
    return max(min(_CHUNK_FLOATS // (lanes * (2 * lanes + 5 * vectors)), -(-channels // threads)), 1)


def for_each(function: Callable[[Arena, slice], None], channels: int, size: int, threads: int) -> None:
    """Call it on chunks of at most `size` channels."""
    if 0 < channels <= size:
        with_arena(function, slice(0, channels))
        return
    starts = iter(range(0, channels, size))

    def work() -> None:
        for start in starts:
            with_arena(function, slice(start, start + size))

    others = [_pool(os.getpid()).submit(work) for _ in range(min(threads, -(-channels // size)) - 1)]
    try:
        work()
    finally:
        wait(others)
    for other in others:
        other.result()
