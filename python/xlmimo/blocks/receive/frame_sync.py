"""The frame synchroniser block."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gnuradio import blocks

from ...phy import checks
from ...phy.waveforms.burst.finder import Burst, FrameFinder
from ...phy.waveforms.burst.frame import Frame
from ..runtime import arguments
from ..runtime.buffers import buffer_items
from ..runtime.composite import CompositeBlock
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, Port, antenna_ports
from ..runtime.radio_clock import RadioClock
from ..runtime.tags import CARRIER_OFFSET, FRAME_ID, FRAME_START, RX_RATE, RX_TIME, Tag, from_pmt, make_tags


class frame_sync(CompositeBlock):
    """Finds frames in the antennas' samples, with one timing decision for all, and removes the carrier offset.

    Inputs: a stream for each antenna or, with `vector_input`, one stream of M-vectors.
    Output: packets of `frame.length` M-vectors, tagged frame_id, frame_start, carrier_offset and, if the input
    has it, rx_time.

    sample_rate: turns rx_time into samples, whatever a stale rx_rate tag says. By default the tag's, or the frame's.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        vector_input: bool = False,
        sample_rate: float | None = None,
        len_tag_key: str = "packet_len",
    ) -> None:
        frame, num_antennas = arguments.frame(frame), arguments.num_antennas(num_antennas)
        rate = frame.sample_rate if sample_rate is None else checks.real_number("sample_rate", sample_rate, least=1)
        inputs, vectors = antenna_ports(num_antennas, vector_input), Port(np.complex64, num_antennas)
        super().__init__("frame_sync", inputs, [vectors])
        # A Python block cannot see that its input has ended, but it can see that a block it knows has. So even
        # vectors pass through a stock block first.
        front = blocks.streams_to_vector(inputs[0].item_bytes, len(inputs))
        front.set_min_output_buffer(0, buffer_items(vectors.item_bytes))
        self._cutter = _BurstCutter(frame, vectors, RadioClock(rate, sample_rate is not None), front, len_tag_key)
        for index in range(len(inputs)):
            self.connect((self, index), (front, index))
        self.connect(front, self._cutter, self)

    def frames(self) -> int:
        """How many frames were found."""
        return self._cutter.frames

    def gaps(self) -> int:
        """How often rx_time showed that samples were lost."""
        return self._cutter.gaps


class _BurstCutter(FramedBlock):
    def __init__(self, frame: Frame, port: Port, clock: RadioClock, front: Any, len_tag_key: str) -> None:
        self._finder, self._clock, self._front = FrameFinder(frame, port.vlen), clock, front
        self.frames = self.gaps = self._position = self._frames_cut = 0
        super().__init__("frame_sync", [port._replace(tagged=False)], [port], len_tag_key)

    def _process(self, packets: list[Packet]) -> None:
        samples, done = packets[0].data, 0
        for offset, values in _radio_tags(packets[0].tags).items():
            missing = self._clock.note(self._position + offset, values.get(RX_TIME), values.get(RX_RATE))
            if missing:
                self._send(self._finder.push(samples[done:offset]))
                self._send(self._finder.gap(), "a gap in rx_time")
                self.gaps, done = self.gaps + 1, offset
                self._warn(
                    f"rx_time jumps by {missing} samples at sample {self._position + offset}: an overflow, "
                    f"unless the sample rate is not {self._clock.rate:g}"
                )
        self._send(self._finder.push(samples[done:]))
        self._position += len(samples)
        self._clock.forget_before(self._finder.oldest)

    def _idle(self) -> None:
        if not self._finishing and self._front.detail().done() and self._front.nitems_written(0) == self.nitems_read(0):
            self._send(self._finder.flush(), "the end of the stream")
            self._finish()

    def _send(self, bursts: Sequence[Burst], cause: str = "lost samples") -> None:
        for burst in bursts:
            tags = {
                FRAME_ID: self.frames,
                FRAME_START: burst.start,
                CARRIER_OFFSET: burst.carrier_offset,
                RX_TIME: self._clock.time_of(burst.start, len(burst.samples)),
            }
            self._emit(Packet(burst.samples, make_tags(tags)))
            self.frames += 1
        while self._frames_cut < self._finder.frames_cut:
            self._frames_cut += 1
            self._drop(f"a frame is cut by {cause}")


def _radio_tags(tags: list[Tag]) -> dict[int, dict[str, Any]]:
    """The first rx_time and rx_rate at each offset: a radio repeats them on every channel."""
    found: dict[int, dict[str, Any]] = {}
    for offset, key, value, _ in tags:
        if key in (RX_TIME, RX_RATE) and key not in found.setdefault(offset, {}):
            found[offset][key] = from_pmt(value)
    return found
