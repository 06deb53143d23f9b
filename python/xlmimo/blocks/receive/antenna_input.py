"""What the blocks that search the antennas' streams for frames share: gaps, tags and counts."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...phy import checks
from ...phy.burst.cleaning import Burst
from ...phy.burst.frame import Frame
from ...phy.burst.notices import AntennaNotices
from ...phy.burst.receiver import warm_up_search
from ...phy.burst.sync.hypotheses import StreamSearch
from ...phy.core.reception import Reception
from ..runtime.antennas import AntennaBlock, AntennaComposite, radio_tags
from ..runtime.packets import Packet, Port
from ..runtime.radio_clock import ArrayClock
from ..runtime.tags import (
    ANTENNA_DELAYS,
    ANTENNAS_LEFT_OUT,
    CARRIER_OFFSET,
    FRAME_ID,
    FRAME_START,
    RX_RATE,
    RX_TIME,
    Tag,
    time_to_pmt,
)

_SILENT_SECONDS = 5.0  # Of the stream without a frame, before the first warning. Each later one waits twice as long.


class Found(NamedTuple):
    burst: Burst
    number: int
    time: tuple[int, float] | None  # The radio's, at the burst's start.


class SearchArguments(NamedTuple):
    """The arguments of a block that concern the search."""

    frame: Frame
    num_antennas: int
    sample_rate: float | None
    max_carrier_offset: float


class SearchingBlock(AntennaBlock):
    """Takes a plain stream of M-vectors from `front`, and calls `_found` with the frames in it."""

    def __init__(self, name: str, search: SearchArguments, outputs: Sequence[Port], len_tag_key: str) -> None:
        frame, antennas, rate, max_carrier_offset = search
        given = None if rate is None else checks.real_number("sample_rate", rate, least=1)
        self._finder, self._notices = StreamSearch(frame, antennas, max_carrier_offset), AntennaNotices(frame)
        self._clock, self._length = ArrayClock(antennas, given or frame.sample_rate, given is not None), frame.length
        self._finder.state(self._clock.rate)
        self.frames = self.gaps = self._position = self._frames_cut = self._last_heard = 0
        self._patience = _SILENT_SECONDS
        warm_up_search()
        super().__init__(name, [Port(np.complex64, antennas, tagged=False)], outputs, len_tag_key)

    def _found(self, frames: list[Found]) -> None:
        raise NotImplementedError

    def _has_frames_in_work(self) -> bool:
        return False

    def _process(self, packets: list[Packet]) -> None:
        self._search(packets[0])

    def _search(self, packet: Packet, skipped: int = 0) -> None:
        """The first `skipped` samples are passed over, as if they were lost."""
        samples, done = packet.data, skipped
        if skipped:
            self._send(self._finder.gap(skipped), "samples that were shed")
        stamps: dict[int, list[Tag]] = {}
        for tag in packet.tags:
            if tag.key == RX_TIME:
                stamps.setdefault(tag.offset, []).append(tag)
        for offset, values in radio_tags(packet.tags).items():
            stated = self._clock.rate, self._clock.delays
            missing = self._clock.note_all(
                self._position + offset, stamps.get(offset, []), values.get(RX_RATE), self._warn
            )
            if missing or stated != (self._clock.rate, self._clock.delays):
                self._send(self._finder.push(samples[done:offset]))
                done = max(offset, done)
                if missing:
                    self._note_gap(missing, self._position + offset)
                self._send(self._finder.state(self._clock.rate, self._clock.delays), "a change of rate or of start")
        self._send(self._finder.push(samples[done:]))
        self._position += len(samples)
        self._clock.forget_before(self._finder.oldest)
        self._note_silence(samples)

    def _note_gap(self, missing: int, position: int) -> None:
        self._send(self._finder.gap(), "a gap in rx_time")
        self.gaps += 1
        self._warn(
            f"rx_time jumps by {missing} samples at sample {position}: an overflow, unless the sample rate is not "
            f"{self._clock.rate:g}"
        )

    def _idle(self) -> None:
        if not self._finishing and self._input_has_ended():
            self._send(self._finder.gap(), "the end of the stream")
            if not self._has_frames_in_work():
                self._finish()

    def _send(self, bursts: Sequence[Burst], cause: str = "lost samples") -> None:
        if bursts:
            times = [self._clock.seconds_of(burst.start, round(self._length * burst.step)) for burst in bursts]
            self._found(list(map(Found, bursts, itertools.count(self.frames), times)))
            self.frames += len(bursts)
            self._last_heard, self._patience = bursts[-1].start + self._length, _SILENT_SECONDS
        while self._frames_cut < self._finder.frames_cut:
            self._frames_cut += 1
            self._drop(f"a frame is cut by {cause}")

    def _tags(self, found: Found, heard: Burst | Reception) -> dict[str, Any]:
        """Of a frame as it is with its antennas in agreement. What was done to them for that is also said in words."""
        tags: dict[str, Any] = {FRAME_ID: found.number, FRAME_START: heard.start, CARRIER_OFFSET: heard.carrier_offset}
        if found.time:
            moved = (heard.start - found.burst.start) / self._clock.rate
            tags[RX_TIME] = time_to_pmt(found.time[0], found.time[1] + moved)
        for key, values in (ANTENNA_DELAYS, heard.antenna_delays), (ANTENNAS_LEFT_OUT, heard.antennas_left_out):
            if values:
                tags[key] = list(values)
        for notice in self._notices.on_change(heard.antenna_delays, heard.antennas_left_out):
            self._warn(notice)
        return tags

    def _note_silence(self, samples: np.ndarray) -> None:
        seconds = (self._position - self._last_heard - self._length) / self._clock.rate
        if seconds >= self._patience:
            self._patience *= 2
            with np.errstate(all="ignore"):
                levels = 10 * np.log10(np.mean(np.abs(samples[-4096:]) ** 2, axis=0, dtype=float))
            self._warn(
                f"no frame in the last {seconds:.0f} s, with the antennas at {levels.min():.0f} to {levels.max():.0f} "
                "dBFS; record them with capture_sink, and `xlmimo inspect` will name the likeliest cause"
            )


class SearchingComposite(AntennaComposite):
    def __init__(
        self, name: str, inner: SearchingBlock, search: SearchArguments, vector_input: bool, outputs: Sequence[Port]
    ) -> None:
        super().__init__(name, inner, search.num_antennas, vector_input, outputs)
        self._inner = inner

    def frames(self) -> int:
        """How many frames were found."""
        return self._inner.frames
