"""Cuts the channels into chunks that stay in the cache until they are done, and shares them among threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from ..kernels.simd import padded
from .arguments import MAX_THREADS

_CHUNK_FLOATS = 1 << 18


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept between calls. A forked process needs its own."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="xlmimo")


def for_each(function: Callable[[slice], None], channels: int, vectors: int, users: int, threads: int) -> None:
    if not channels:
        return
    lanes = padded(users)
    size = min(max(_CHUNK_FLOATS // (lanes * (2 * lanes + 5 * vectors)), 1), -(-channels // threads))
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
