"""Records all antennas as one SigMF recording."""

import math
import os
import time
from fractions import Fraction
from itertools import pairwise

import numpy as np

from ...files.sigmf_reader import ARCHIVE, META
from ...files.sigmf_writer import SigMFWriter
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, antenna_ports
from ..runtime.radio_clock import is_rate, true_rate
from ..runtime.tags import RX_RATE, RX_TIME, Tag, from_pmt

_METADATA_SECONDS = 1.0
_LAST_SECOND = 253_402_300_799  # Of the year 9999, past which SigMF has no dates.


class capture_sink(FramedBlock):
    """Writes interleaved cf32_le SigMF. A gap in rx_time, or a new rx_freq, starts a new capture segment.

    path: the recording's name, with or without .sigmf-meta. One of that name is replaced when samples come.
    sample_rate: for the metadata. An rx_rate tag within 1% of it, which is the radio's exact rate, takes its place.
    center_freq: for the metadata; rx_freq tags take its place.
    vector_input: one stream of vectors, in place of a stream for each antenna.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        num_antennas: int,
        sample_rate: float,
        center_freq: float | None = None,
        vector_input: bool = False,
        description: str = "",
    ) -> None:
        if not isinstance(path, str | os.PathLike) or os.fspath(path).lower().endswith(ARCHIVE):
            raise ValueError(f"path must be a name such as uplink{META} (an archive cannot grow), not {path!r}")
        writer = SigMFWriter(os.path.expanduser(path), num_antennas, sample_rate, center_freq, description)
        super().__init__("capture_sink", antenna_ports(writer.num_antennas, vector_input), [])
        self._writer, self._frequency = writer, center_freq
        self._given_rate = self._tagged_rate = writer.sample_rate
        self._time_origin: Fraction | None = None  # Of the first sample, had none been lost since.
        self._stale, self._next_update = True, 0.0

    def _process(self, packets: list[Packet]) -> None:
        samples = packets[0].data if len(packets) == 1 else np.concatenate([each.data for each in packets], axis=1)
        tags = packets[0].tags
        for start, stop in pairwise(sorted({0, len(samples), *(tag.offset for tag in tags)})):
            self._note([tag for tag in tags if tag.offset == start])
            self._writer.write(samples[start:stop])
        # The metadata is kept up as we go, so that a process that is killed leaves a recording that can be read.
        if self._stale and len(samples) and time.monotonic() >= self._next_update:
            self._writer.publish()
            self._stale, self._next_update = False, time.monotonic() + _METADATA_SECONDS

    def stop(self) -> bool:
        if self._stale and self._writer.num_samples:
            self._writer.publish()
        return super().stop()

    def _note(self, tags: list[Tag]) -> None:
        values = {tag.key: from_pmt(tag.value) for tag in tags if tag.key in (RX_RATE, "rx_freq", RX_TIME)}
        writer, rate, frequency = self._writer, values.get(RX_RATE), values.get("rx_freq")
        if is_rate(rate) and not math.isclose(rate, self._tagged_rate):
            self._note_rate(rate)
        if isinstance(frequency, int | float) and abs(frequency) <= 1e12 and frequency != self._frequency:
            writer.mark(frequency=frequency)
            self._frequency, self._stale = frequency, True
        match values.get(RX_TIME):
            case (int(seconds), float(fraction)) if 0 <= seconds + fraction < _LAST_SECOND:
                self._note_time(seconds + Fraction(fraction))

    def _note_rate(self, tagged: float) -> None:
        writer, self._tagged_rate = self._writer, tagged
        if not writer.num_samples:
            writer.sample_rate = true_rate(tagged, self._given_rate)
        if not math.isclose(tagged, writer.sample_rate):
            self._warn(f"an rx_rate tag says {tagged:g} S/s, but the recording stays labelled {writer.sample_rate:g}")

    def _note_time(self, now: Fraction) -> None:
        rate = Fraction(self._writer.sample_rate)
        origin = now - self._writer.num_samples / rate
        lost = 0 if self._time_origin is None else round((origin - self._time_origin) * rate)
        if lost or self._time_origin is None:
            self._writer.mark(lost=lost, seconds=now)
            self._time_origin, self._stale = origin, True
