"""The inside of pusch_receiver: it cuts slots in the block's thread, and sends on in order what the workers make."""

import math
from collections import deque
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pmt

from ...phy.nr.cell import Cell
from ...phy.nr.grant import Grant
from ...phy.nr.receiver import PuschReceiver
from ...phy.nr.result import PuschResult
from ...phy.nr.stream.cutter import Slot, SlotCutter
from ...phy.nr.stream.finder import NOT_FOUND, SlotFinder
from ...phy.nr.stream.reports import Totals, report_of, why_none_passed
from ...phy.nr.stream.scheduler import Granted, Job, SlotScheduler, slot_pool
from ..runtime.antennas import radio_tags
from ..runtime.buffers import buffer_items
from ..runtime.grants import GRANTS, SLOT, SLOT_START, read_grants
from ..runtime.packets import MalformedPacket, Packet, Port
from ..runtime.pooled import SHED_EFFORT, SHED_FRAMES, PooledBlock
from ..runtime.radio_clock import RadioClock, is_rate, is_time
from ..runtime.serialised import DictWriter
from ..runtime.tags import RX_RATE, RX_TIME, to_pmt
from .reports import PAYLOADS, STATS

START_SAMPLE, DMRS = "start_sample", "dmrs"
TIMINGS = (START_SAMPLE, RX_TIME, DMRS)
UNUSED_OUTPUT = Port(np.uint8, tagged=False)
_ADDED = pmt.intern("xlmimo: grants were added")
_INPUT_SECONDS = 0.016  # Of samples that may wait for the block: several turns of a busy scheduler.
_SILENT_SECONDS = 5.0  # Of the stream without a good CRC, before the first warning. Each later one waits twice as long.
_RATE_TOLERANCE = 1e-5  # A third of a sample in a slot of 30 720.


class Timing(NamedTuple):
    """`first_slot` begins at `start`, in samples or in the radio's seconds."""

    source: str
    start: Fraction
    first_slot: int


class _Work(NamedTuple):
    job: Job
    tags: dict[str, Any]
    time: Any  # The radio's, as a PMT, or None.


class SlotDispatcher(PooledBlock):
    def __init__(
        self, receiver: PuschReceiver, cell: Cell | None, timing: Timing, workers: int | None, shed_load: bool
    ) -> None:
        self._receiver, self._timing, self._carrier = receiver, timing, receiver.carrier
        antennas, pool = receiver.num_antennas, slot_pool(receiver, workers)
        searches = timing.source == DMRS
        self._cutter = SlotFinder(cell, antennas) if cell and searches else SlotCutter(self._carrier, antennas)
        if timing.source == START_SAMPLE:
            self._cutter.place(timing.first_slot, int(timing.start), pinned=True)
        self._scheduler = SlotScheduler(
            receiver, cell, lambda count, reason: self._drop(reason, count), takes_announcements=True
        )
        self._clock, self.totals = RadioClock(self._carrier.sample_rate, rate_is_given=True), Totals()
        self.is_serial = False
        self.slots = self._last_passed = 0
        self._patience = _SILENT_SECONDS
        self._added: deque[tuple[int, Sequence[Grant]]] = deque()
        self._writer: DictWriter | None = None
        samples = Port(np.complex64, receiver.num_antennas, tagged=False)
        super().__init__("pusch_receiver", [samples], [UNUSED_OUTPUT])
        self._use_pool(pool, shed_load, "slots")
        self._add_message_input(GRANTS, self._announce)
        self._add_message_output(STATS)
        self._add_message_output(PAYLOADS)

    @property
    def input_items(self) -> int:
        return buffer_items(self._inputs[0].item_bytes, least_items=round(_INPUT_SECONDS * self._carrier.sample_rate))

    def add_grants(self, slot: int, grants: Sequence[Grant]) -> None:
        """From any thread. The message only holds their place among the others, so they are not read again."""
        self._added.append((slot, grants))
        self.gateway.to_basic_block()._post(pmt.intern(GRANTS), _ADDED)

    def _announce(self, message: Any) -> None:
        try:
            granted = self._scheduler.announce(*self._added.popleft() if message is _ADDED else read_grants(message))
        except ValueError as error:
            raise MalformedPacket(str(error)) from None
        self._admit(granted)

    def _search(self, packet: Packet, skipped: int = 0) -> None:
        self._handle_waiting(GRANTS)  # What was sent before these samples counts, however the threads ran.
        samples, base, done = packet.data, self._cutter.position, skipped
        if skipped:
            self._offer(self._cutter.flush())
            self._cutter.gap(0, skipped)
        for offset, values in radio_tags(packet.tags).items():
            self._offer(self._cutter.push(samples[done:offset]))
            done = max(offset, done)
            self._note_tags(base + offset, values.get(RX_TIME), values.get(RX_RATE))
        self._offer(self._cutter.push(samples[done:]))
        self._clock.forget_before(self._cutter.oldest)
        seconds = (self._cutter.position - self._last_passed) / self._carrier.sample_rate
        if seconds >= self._patience:
            self._patience *= 2
            self._warn(f"no CRC has held in the last {seconds:.0f} s: {self._likeliest_cause()}")

    def _note_tags(self, position: int, time: Any, rate: Any) -> None:
        own_rate, (source, start, first_slot) = self._carrier.sample_rate, self._timing
        if is_rate(rate) and not math.isclose(rate, own_rate, rel_tol=_RATE_TOLERANCE):
            self._warn(
                f"an rx_rate tag says {rate:.10g} S/s, and the carrier needs {own_rate}; resample, if it is true"
            )
        if missing := self._clock.note(position, time, None):
            self._offer(self._cutter.flush())
            self._cutter.gap(missing)
            self.gaps += 1
            self._warn(f"rx_time jumps by {missing} samples at sample {position}")
        if source == RX_TIME and is_time(time) and (missing or not self._cutter.is_placed):
            self._cutter.place(first_slot, position + round((start - time[0] - Fraction(time[1])) * own_rate))

    def _idle(self) -> None:
        if self._finishing or not self._input_has_ended():
            return
        self._handle_waiting(GRANTS)
        self._offer(self._cutter.flush())
        if not self._pool:
            self._scheduler.finish(self._cutter.unfinished)
            if not self._last_passed:
                self._warn(f"no CRC held in the whole stream: {self._likeliest_cause()}")
            self._finish()

    def _likeliest_cause(self) -> str:
        if not self._cutter.is_placed:
            if self._timing.source == RX_TIME:
                return "the samples have no rx_time tag; choose another timing"
            return NOT_FOUND
        if not self.slots:
            return "no slot has had both samples and grants; check start, first_slot and the grants' slot numbers"
        return why_none_passed(self.totals)

    def _offer(self, slots: list[Slot]) -> None:
        for slot in slots:
            time = self._clock.time_of(slot.start, len(slot.samples))
            self._admit(self._scheduler.offer(slot._replace(time=time)))

    def _admit(self, granted: Granted | None) -> None:
        if granted is None:
            return
        slot, behind = granted.slot, self._shed_load * len(self._pool.waiting) / self._backlog
        if behind >= SHED_FRAMES:
            self._scheduler.forget(granted.grants)
            self.shed["slots"] += 1
            self._drop(f"slot {slot.number} is shed, as the receiver has fallen behind")
            return
        level = int(behind / SHED_EFFORT)
        self.shed["effort"] += level > 0
        tags = {SLOT: slot.number, SLOT_START: slot.start}
        self._pool.waiting.append(_Work(self._scheduler.defer(granted, level), tags, slot.time))

    def _dispatch(self) -> None:
        self._pool.dispatch(_run_jobs, self.is_serial)

    def _deliver(self, work: _Work, results: list[PuschResult]) -> None:
        self.slots += bool(results)
        wanted = self._subscribed(STATS), self._subscribed(PAYLOADS)
        for result in results:
            self._publish_result(work, result, *wanted)
            if result.crc_ok:
                self._last_passed, self._patience = self._cutter.position, _SILENT_SECONDS

    def _publish_result(self, work: _Work, result: PuschResult, wants_stats: bool, wants_payloads: bool) -> None:
        report = {**work.tags, **report_of(result)}
        self.totals.add(report)
        if not (wants_stats or wants_payloads):
            return
        self._writer = self._writer or DictWriter(report)
        metadata = self._writer.write(report)
        if work.time is not None:
            metadata = pmt.dict_add(metadata, pmt.intern(RX_TIME), work.time)
        if wants_payloads and result.grant.tbs:
            self._publish(PAYLOADS, pmt.cons(metadata, to_pmt(np.packbits(result.bits).tobytes())))
        if wants_stats:
            for part, llr in result.control.items():
                metadata = pmt.dict_add(metadata, pmt.intern(part), to_pmt(llr))
            self._publish(STATS, metadata)


def _run_jobs(batch: list[_Work]) -> list[list[PuschResult]]:
    return [work.job() for work in batch]
