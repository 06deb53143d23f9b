"""The OFDM demodulator block."""

import numpy as np

from ...phy.burst.frame import Frame
from ...phy.burst.ofdm import demodulate
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, Port


class ofdm_demodulator(FramedBlock):
    """Removes the cyclic prefixes of a burst and transforms its symbols, on every antenna.

    Input: packets of `frame.length` vectors of M samples, from frame_sync.
    Output: packets of M-vectors: the used bins of each training symbol, and then of each data symbol.
    """

    def __init__(self, frame: Frame, num_antennas: int, len_tag_key: str = "packet_len") -> None:
        self._frame = arguments.frame(frame)
        port = Port(np.complex64, arguments.num_antennas(num_antennas))
        demodulate(frame, np.zeros((frame.length, 1), np.complex64))  # Compiles.
        super().__init__("ofdm_demodulator", [port], [port], len_tag_key)

    def _process(self, packets: list[Packet]) -> None:
        grid = demodulate(self._frame, packets[0].shaped(self._frame.length))
        self._emit(Packet(grid, packets[0].tags_at_start()))
