"""The inside of uplink_receiver: it searches in the block's thread, and sends on in order what the workers make."""

import functools
import time
from collections.abc import Collection, Sequence

import numpy as np

from ...phy.options import Wanted
from ...phy.receiver import BurstReceiver
from ...phy.reception import Reception
from ..runtime.buffers import buffer_items
from ..runtime.packets import Packet, Port
from ..runtime.tags import make_tags
from .antenna_input import Found, Search, SearchingBlock
from .reports import PAYLOADS, STATS, channel_packet, payload_pdus, reception_report, subcarrier_bins, user_tags

_POLL_SECONDS = 0.001  # How long a frame in work is waited for before the input is looked at again.
_TURN_SECONDS = 0.04  # The longest wait, so that the flowgraph can stop.
# With shed_load, effort goes once this many batches for each worker are waiting, and frames at the second figure.
_SHED_EFFORT, _SHED_FRAMES = 1, 4
_LEAST_BACKLOG = 4  # Frames. Fewer come together now and then even when the receiver keeps up.
_SEARCH_BEHIND = 0.9  # Of the input buffer: this full, the search itself is too slow, and half is passed over.


class Dispatcher(SearchingBlock):
    def __init__(
        self,
        search: Search,
        receiver: BurstReceiver,
        workers: int | None,
        shed_load: bool,
        outputs: Sequence[Port],
        len_tag_key: str,
    ) -> None:
        self._receiver, self._pool, self._shed_load = receiver, receiver.pool(workers), shed_load
        super().__init__("uplink_receiver", search, outputs, len_tag_key)
        self._add_message_output(STATS)
        self._add_message_output(PAYLOADS)
        self._bins, self._read = subcarrier_bins(search.frame), [True] * len(outputs)
        self._backlog = max(self._pool.workers * self._pool.batch_size, _LEAST_BACKLOG)
        self._input_full = _SEARCH_BEHIND * buffer_items(self._inputs[0].item_bytes)
        self.shed = {"effort": 0, "frames": 0, "samples": 0}

    def make_only(self, outputs: Collection[int]) -> None:
        """The outputs that anyone reads."""
        self._read = [index in outputs for index in range(len(self._read))]

    def stop(self) -> bool:
        self._pool.close()
        return super().stop()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        needs = super().forecast(noutput_items, ninputs)
        return [0] if self._pool else needs

    def _has_frames_in_work(self) -> bool:
        return bool(self._pool)

    def _found(self, frames: list[Found]) -> None:
        self._pool.waiting.extend(frames)
        while self._shed_load and len(self._pool.waiting) > _SHED_FRAMES * self._backlog:
            self._pool.waiting.popleft()
            self.shed["frames"] += 1
            self._drop("a frame is shed, as the receiver has fallen behind")

    def _work(self, room: int, counts: list[int], inputs: list, outputs: list) -> None:
        reads = counts[0] > 0 and not self._finishing and (self._shed_load or not (self._outbox or self._pool.is_full))
        if reads:
            skipped = counts[0] // 2 if self._shed_load and counts[0] > self._input_full else 0
            if skipped:
                self.shed["samples"] += skipped
                self._warn(f"{skipped} samples are shed, as the search has fallen behind")
            self._search(self._read_plain(inputs, counts[0])[0], skipped)
            self.gateway.consume(0, counts[0])
        patience = 0.0 if reads else _TURN_SECONDS if counts[0] and not self._shed_load else _POLL_SECONDS
        written = [0] * len(outputs)
        self._dispatch()
        # The scheduler stops calling a block whose output is full, so one that must go on reading leaves it an item.
        while self._outbox.drain(outputs, room - self._shed_load, written) and (done := self._pool.take(patience)):
            self._dispatch()
            patience = 0.0
            for found, reception in done:
                self._deliver(found, reception)
        for index, count in enumerate(written):
            if count:
                self.gateway.produce(index, count)
        if self._outbox and not reads and not any(written):
            time.sleep(_POLL_SECONDS)

    def _dispatch(self) -> None:
        if waiting := len(self._pool.waiting):
            llr, symbols, variance, channel = self._read
            wanted = Wanted(llr, symbols or variance, channel, self._subscribed(STATS))
            hurried = self._shed_load and waiting > _SHED_EFFORT * self._backlog
            job = functools.partial(self._receive, wanted._replace(last_step=1) if hurried else wanted)
            self._pool.dispatch(job, self._receiver.is_serial)
            self.shed["effort"] += (waiting - len(self._pool.waiting)) * hurried

    def _receive(self, wanted: Wanted, frames: list[Found]) -> list[Reception]:
        return self._receiver.receive([found.burst for found in frames], wanted)

    def _deliver(self, found: Found, reception: Reception) -> None:
        if any(self._read):
            tags = make_tags(found.tags | user_tags(reception.user_offsets, reception.absent))
            arrays: list[np.ndarray | None] = [reception.llr, reception.symbols, reception.variance]
            packets = [
                None if array is None or not read else Packet(array, tags)
                for array, read in zip(arrays, self._read, strict=False)
            ]
            self._emit(*packets, reception.estimate and channel_packet(reception.estimate, tags, self._bins))
        if reception.evm_db is not None:
            self._publish(STATS, reception_report(found.tags, reception))
        if reception.payloads is not None and reception.crc_ok is not None and self._subscribed(PAYLOADS):
            for pdu in payload_pdus(found.tags, reception.payloads, reception.crc_ok, reception.sinr_db):
                self._publish(PAYLOADS, pdu)
