"""A block that cuts its input up in its own thread, and sends on in order what a pool of workers makes of it."""

import time
from typing import Any

from ...phy.core.pool import OrderedPool
from .antennas import AntennaBlock
from .packets import Packet

# With shed_load, effort goes once this many backlogs are waiting, and whole frames at the second figure.
SHED_EFFORT, SHED_FRAMES = 1, 4
_LEAST_BACKLOG = 4  # Frames. Fewer come together now and then even when the receiver keeps up.
_POLL_SECONDS = 0.003  # How long a frame in work is waited for before the input is looked at again.
_TRICKLE = 0.125  # Of the input buffer. Reading less, packet by packet, would keep the interpreter from the workers.
_TURN_SECONDS = 0.04  # The longest wait, so that the flowgraph can stop.
_SEARCH_BEHIND = 0.9  # Of the input buffer: this full, the block's own thread is too slow, and half is passed over.


class PooledBlock(AntennaBlock):
    """It has one plain input, and needs an output: the scheduler never calls a sink that has no input waiting."""

    def _use_pool(self, pool: OrderedPool, shed_load: bool, unit: str) -> None:
        self._pool, self._shed_load = pool, shed_load
        pool.gives_way = shed_load
        self._backlog = max(pool.workers * pool.batch_size, _LEAST_BACKLOG)
        self._input_full = _SEARCH_BEHIND * self.input_items
        self.shed = {"effort": 0, unit: 0, "samples": 0}

    def _search(self, packet: Packet, skipped: int = 0) -> None:
        """Put the work in these samples in line. The first `skipped` are passed over, as if they were lost."""
        raise NotImplementedError

    def _dispatch(self) -> None:
        raise NotImplementedError

    def _deliver(self, work: Any, result: Any) -> None:
        raise NotImplementedError

    def stop(self) -> bool:
        self._pool.close()
        return super().stop()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        needs = super().forecast(noutput_items, ninputs)
        return [0] if self._pool else needs

    def _work(self, room: int, counts: list[int], inputs: list, outputs: list) -> None:
        reads = counts[0] > 0 and not self._finishing and (self._shed_load or not (self._outbox or self._pool.is_full))
        if reads:
            skipped = counts[0] // 2 if self._shed_load and counts[0] > self._input_full else 0
            if skipped:
                self.shed["samples"] += skipped
                self._warn(f"{skipped} samples are shed, as the search has fallen behind")
            self._search(self._read_plain(inputs, counts[0])[0], skipped)
            self.gateway.consume(0, counts[0])
        patience = _TURN_SECONDS if counts[0] and not (reads or self._shed_load) else _POLL_SECONDS
        if reads and counts[0] > _TRICKLE * self._input_full:
            patience = 0.0
        written = [0] * len(outputs)
        self._dispatch()
        # The scheduler stops calling a block whose output is full, so one that must go on reading leaves it an item.
        while self._outbox.drain(outputs, room - self._shed_load, written) and (done := self._pool.take(patience)):
            self._dispatch()
            patience = 0.0
            for work, result in done:
                self._deliver(work, result)
        for index, count in enumerate(written):
            if count:
                self.gateway.produce(index, count)
        if self._outbox and not reads and not any(written):
            time.sleep(_POLL_SECONDS / 3)
