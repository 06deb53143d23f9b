"""What the blocks that search the antennas' streams for frames share: gaps, tags and counts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...phy import checks
from ...phy.receiver import warm_up_search
from ...phy.waveforms.burst.cleaning import Burst
from ...phy.waveforms.burst.finder import FrameFinder
from ...phy.waveforms.burst.frame import Frame
from ..runtime.antennas import AntennaBlock, AntennaComposite, radio_tags
from ..runtime.packets import Packet, Port
from ..runtime.radio_clock import RadioClock
from ..runtime.tags import CARRIER_OFFSET, FRAME_ID, FRAME_START, RX_RATE, RX_TIME

_SILENT_SECONDS = 5.0  # Of the stream without a frame, before the first warning. Each later one waits twice as long.


class Found(NamedTuple):
    burst: Burst
    tags: dict[str, Any]


class Search(NamedTuple):
    """The arguments of a block that concern the search."""

    frame: Frame
    num_antennas: int
    sample_rate: float | None
    max_carrier_offset: float


class SearchingBlock(AntennaBlock):
    """Takes a plain stream of M-vectors from `front`, and calls `_found` with the frames in it."""

    def __init__(self, name: str, search: Search, outputs: Sequence[Port], len_tag_key: str) -> None:
        frame, antennas, rate, max_carrier_offset = search
        given = None if rate is None else checks.real_number("sample_rate", rate, least=1)
        self._finder = FrameFinder(frame, antennas, max_carrier_offset)
        self._clock, self._length = RadioClock(given or frame.sample_rate, given is not None), frame.length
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
        for offset, values in radio_tags(packet.tags).items():
            if missing := self._clock.note(self._position + offset, values.get(RX_TIME), values.get(RX_RATE)):
                self._send(self._finder.push(samples[done:offset]))
                self._send(self._finder.gap(), "a gap in rx_time")
                self.gaps, done = self.gaps + 1, max(offset, done)
                self._warn(
                    f"rx_time jumps by {missing} samples at sample {self._position + offset}: an overflow, "
                    f"unless the sample rate is not {self._clock.rate:g}"
                )
        self._send(self._finder.push(samples[done:]))
        self._position += len(samples)
        self._clock.forget_before(self._finder.oldest)
        self._note_silence(samples)

    def _idle(self) -> None:
        if not self._finishing and self._input_has_ended():
            self._send(self._finder.flush(), "the end of the stream")
            if not self._has_frames_in_work():
                self._finish()

    def _send(self, bursts: Sequence[Burst], cause: str = "lost samples") -> None:
        if bursts:
            self._found([Found(burst, self._tags(burst, self.frames + index)) for index, burst in enumerate(bursts)])
            self.frames += len(bursts)
            self._last_heard, self._patience = bursts[-1].start + self._length, _SILENT_SECONDS
        while self._frames_cut < self._finder.frames_cut:
            self._frames_cut += 1
            self._drop(f"a frame is cut by {cause}")

    def _tags(self, burst: Burst, number: int) -> dict[str, Any]:
        tags = {FRAME_ID: number, FRAME_START: burst.start, CARRIER_OFFSET: burst.carrier_offset}
        time = self._clock.time_of(burst.start, self._length)
        return tags if time is None else tags | {RX_TIME: time}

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
        self, name: str, inner: SearchingBlock, search: Search, vector_input: bool, outputs: Sequence[Port]
    ) -> None:
        super().__init__(name, inner, search.num_antennas, vector_input, outputs)
        self._inner = inner

    def frames(self) -> int:
        """How many frames were found."""
        return self._inner.frames
