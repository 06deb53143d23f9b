"""The frame synchroniser block."""

import numpy as np

from ...phy.burst.alignment import AntennaAligner
from ...phy.burst.frame import Frame
from ...phy.burst.sync.finder import MAX_CFO
from ..runtime import arguments
from ..runtime.packets import Packet, Port
from ..runtime.tags import make_tags
from .antenna_input import Found, SearchArguments, SearchingBlock, SearchingComposite


class frame_sync(SearchingComposite):
    """Finds frames in the antennas' samples, with one timing decision for all, and removes the carrier offset.

    Inputs: a stream for each antenna or, with `vector_input`, one stream of M-vectors.
    Output: packets of `frame.length` M-vectors, tagged frame_id, frame_start, carrier_offset and, if the input
    has it, rx_time. Where antennas were lined up or left out, also antenna_delays or antennas_left_out.

    sample_rate: the input's, whatever a stale rx_rate tag says. By default the tag's, or the frame's. Where it is not
        the frame's, the input is resampled unless it fits better as it is.
    max_carrier_offset: how far to look for the carrier, in subcarriers either way.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        vector_input: bool = False,
        sample_rate: float | None = None,
        len_tag_key: str = "packet_len",
        *,
        max_carrier_offset: float = MAX_CFO,
    ) -> None:
        search = SearchArguments(
            arguments.frame(frame), arguments.num_antennas(num_antennas), sample_rate, max_carrier_offset
        )
        outputs = [Port(np.complex64, search.num_antennas)]
        super().__init__("frame_sync", _BurstCutter(search, outputs, len_tag_key), search, vector_input, outputs)


class _BurstCutter(SearchingBlock):
    def __init__(self, search: SearchArguments, outputs: list[Port], len_tag_key: str) -> None:
        super().__init__("frame_sync", search, outputs, len_tag_key)
        self._aligner = AntennaAligner(search.frame)

    def _found(self, frames: list[Found]) -> None:
        for found in frames:
            (burst,), _ = self._aligner.grids([found.burst])
            self._emit(Packet(self._aligner.cleaner.samples(burst), make_tags(self._tags(found, burst))))
