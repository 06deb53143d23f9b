"""Plays a multi-antenna recording as a radio would deliver it."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from ...files.capture_formats import Paths, open_capture
from ...files.tuning import tuned
from ...phy.checks import real_number
from ..runtime.buffers import buffer_items
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, antenna_ports, split_antennas
from ..runtime.tags import RX_RATE, RX_TIME, Tag, make_tags, time_to_pmt


class capture_source(FramedBlock):
    """Samples from SigMF, WAV, File Meta Sink, raw, .npy or .mat files, with UHD's rx_time, rx_rate and rx_freq tags.

    path: a file, a SigMF base name, a folder or a wildcard pattern; or a list of files, of antennas or parts in time.
    num_antennas: how many the recording must have; None takes what it has.
    vector_output: one stream of vectors, in place of a stream for each antenna.
    repeat: start again at the end.
    sample_rate: for the tags, where the recording does not state its own.
    variable, antenna_axis: which array of a .mat or .npz file, and which of its axes, where that is ambiguous.
    datatype: the SigMF name of the sample type of raw files, where their suffix does not tell it.
    center_freq: shift this frequency to the centre, from the one that the recording states.
    shift: shift what lies this many hertz above the centre to the centre.
    output_rate: resample to this rate.
    """

    def __init__(
        self,
        path: Paths,
        num_antennas: int | None = None,
        vector_output: bool = False,
        repeat: bool = False,
        *,
        sample_rate: float | None = None,
        variable: str | None = None,
        antenna_axis: int | None = None,
        datatype: str | None = None,
        center_freq: float | None = None,
        shift: float = 0.0,
        output_rate: float | None = None,
    ) -> None:
        if sample_rate is not None:
            sample_rate = real_number("sample_rate", sample_rate, least=1)
        capture = open_capture(
            path, num_antennas=num_antennas, variable=variable, antenna_axis=antenna_axis, datatype=datatype
        )
        capture = tuned(
            replace(capture, sample_rate=capture.sample_rate or sample_rate), center_freq, shift, output_rate
        )
        ports = antenna_ports(capture.num_antennas, vector_output)
        super().__init__("capture_source", [], ports)
        for warning in capture.warnings:
            self._log.warn(warning)
        self._capture, self._repeat, self._vector_output = capture, bool(repeat), bool(vector_output)
        self._rate = capture.sample_rate
        self._piece_samples = buffer_items(ports[0].item_bytes, len(ports)) // 2
        self._pieces = self._one_pass()
        self._position = 0

    def num_antennas(self) -> int:
        return self._capture.num_antennas

    def num_samples(self) -> int:
        """The length of the recording, on each antenna."""
        return self._capture.num_samples

    def position(self) -> int:
        """How many of its samples have been read."""
        return self._position

    def _process(self, packets: list[Packet]) -> None:
        start, self._position, tags = next(self._pieces)
        samples = self._capture.read(start, self._position)
        self._emit(*split_antennas(samples, self._vector_output, tags))
        if self._position == self._capture.num_samples:
            # The time starts again too, so a receiver sees a gap and makes no frame out of the two ends.
            self._pieces = self._one_pass()
            if not self._repeat:
                self._finish()

    def _one_pass(self) -> Iterator[tuple[int, int, list[Tag]]]:
        """The start, end and tags of each piece to read."""
        capture, lost = self._capture, 0
        ends = [*(segment.start for segment in capture.segments[1:]), capture.num_samples]
        for segment, end in zip(capture.segments, ends, strict=True):
            lost += segment.lost
            values = {RX_RATE: self._rate, "rx_freq": segment.frequency}
            if self._rate or segment.lost or (segment.start == 0 and len(ends) > 1):
                seconds, fraction = divmod(capture.start_time + (segment.start + lost) / Fraction(self._rate or 1), 1)
                values[RX_TIME] = time_to_pmt(seconds, float(fraction))
            end = min(end, capture.num_samples)
            for start in range(segment.start, end, self._piece_samples):
                yield start, min(start + self._piece_samples, end), make_tags(values) if start == segment.start else []
