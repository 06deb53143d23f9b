"""The inside of uplink_receiver: it searches in the block's thread, and sends on in order what the workers make."""

import functools
from collections.abc import Collection, Sequence

import numpy as np

from ...phy.burst.receiver import BurstReceiver
from ...phy.core.options import FULL_EFFORT, Effort, Wanted
from ...phy.core.reception import Reception
from ..runtime.packets import Packet, Port
from ..runtime.pooled import SHED_EFFORT, SHED_FRAMES, PooledBlock
from ..runtime.tags import make_tags
from .antenna_input import Found, SearchArguments, SearchingBlock
from .reports import PAYLOADS, STATS, channel_packet, payload_pdus, reception_report, subcarrier_bins, user_tags


class Dispatcher(SearchingBlock, PooledBlock):
    def __init__(
        self,
        search: SearchArguments,
        receiver: BurstReceiver,
        workers: int | None,
        shed_load: bool,
        outputs: Sequence[Port],
        len_tag_key: str,
    ) -> None:
        self._receiver, pool = receiver, receiver.pool(workers)
        super().__init__("uplink_receiver", search, outputs, len_tag_key)
        self._add_message_output(STATS)
        self._add_message_output(PAYLOADS)
        self._bins, self._read = subcarrier_bins(search.frame), [True] * len(outputs)
        self._use_pool(pool, shed_load, "frames")

    def make_only(self, outputs: Collection[int]) -> None:
        """The outputs that anyone reads."""
        self._read = [index in outputs for index in range(len(self._read))]

    def _has_frames_in_work(self) -> bool:
        return bool(self._pool)

    def _found(self, frames: list[Found]) -> None:
        self._pool.waiting.extend(frames)
        while self._shed_load and len(self._pool.waiting) > SHED_FRAMES * self._backlog:
            self._pool.waiting.popleft()
            self.shed["frames"] += 1
            self._drop("a frame is shed, as the receiver has fallen behind")

    def _dispatch(self) -> None:
        if waiting := len(self._pool.waiting):
            llr, symbols, variance, channel = self._read
            wanted = Wanted(llr, symbols or variance, channel, self._subscribed(STATS))
            hurried = self._shed_load and waiting > SHED_EFFORT * self._backlog
            job = functools.partial(self._receive, wanted, Effort(last_step=1) if hurried else FULL_EFFORT)
            self._pool.dispatch(job, self._receiver.is_serial)
            self.shed["effort"] += (waiting - len(self._pool.waiting)) * hurried

    def _receive(self, wanted: Wanted, effort: Effort, frames: list[Found]) -> list[Reception]:
        return self._receiver.receive([found.burst for found in frames], wanted, effort)

    def _deliver(self, found: Found, reception: Reception) -> None:
        facts = self._tags(found, reception)
        if any(self._read):
            tags = make_tags(facts | user_tags(reception.user_offsets, reception.absent))
            arrays: list[np.ndarray | None] = [reception.llr, reception.symbols, reception.variance]
            packets = [
                None if array is None or not read else Packet(array, tags)
                for array, read in zip(arrays, self._read, strict=False)
            ]
            self._emit(*packets, reception.estimate and channel_packet(reception.estimate, tags, self._bins))
        if reception.evm_db is not None:
            self._publish(STATS, reception_report(facts, reception))
        if reception.payloads is not None and reception.crc_ok is not None and self._subscribed(PAYLOADS):
            for pdu in payload_pdus(facts, reception.payloads, reception.crc_ok, reception.sinr_db, reception.absent):
                self._publish(PAYLOADS, pdu)
