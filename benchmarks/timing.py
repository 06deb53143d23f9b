"""CPU time, which a busy machine disturbs less than the clock's."""

import time
from collections.abc import Callable


def cpu_seconds(job: Callable[[], object], repeats: int) -> float:
    """The least of several runs, after one that may compile."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times[1:])
