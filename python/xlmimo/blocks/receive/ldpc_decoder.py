"""The LDPC decoder block."""

import numpy as np

from ...phy import checks
from ...phy.burst.frame import Frame
from ...phy.burst.resources import stream_allocation
from ...phy.coding.transport import MAX_ITERATIONS
from ...phy.core.known_channel import decode_llrs
from ...phy.detection.result import sinr_db
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, Port
from .reports import PAYLOADS, absent_users, facts, payload_pdus


class ldpc_decoder(FramedBlock):
    """Descrambles and decodes each user's transport block.

    Input 0: the LLRs of soft_demapper, positive for 1. Input 1, optional: the variances of mimo_detector.
    Message output `payloads`: a PDU for each user and frame, whether or not its CRC holds. The metadata are user,
    frame_id and crc_ok; absent if the CRC fails; sinr_db with input 1; and the frame's tags frame_start and rx_time.

    iterations: the most that the decoder runs; None for its default.
    """

    def __init__(self, frame: Frame, iterations: int | None = None, len_tag_key: str = "packet_len") -> None:
        self._allocation = stream_allocation(arguments.frame(frame))
        self._shape, self._frames = (self._allocation.subcarriers, frame.num_users, frame.bits_per_symbol), 0
        decode_llrs(np.zeros(self._shape, np.float32), self._allocation, 1)  # Compiles.
        self.set_iterations(iterations)
        llrs = Port(np.float32, frame.num_users * frame.bits_per_symbol)
        super().__init__("ldpc_decoder", [llrs, Port(np.float32, frame.num_users, optional=True)], [], len_tag_key)
        self._add_message_output(PAYLOADS)

    def set_iterations(self, iterations: int | None) -> None:
        self._iterations = (
            None if iterations is None else checks.whole_number("iterations", iterations, 1, MAX_ITERATIONS)
        )

    def _process(self, packets: list[Packet]) -> None:
        llr, *variance = (packet.shaped(self._shape[0]) for packet in packets)
        payloads, ok = decode_llrs(llr.reshape(self._shape), self._allocation, self._iterations)
        sinr = sinr_db(variance[0]) if variance else None
        absent = absent_users(packets[0], llr.reshape(self._shape), ok)
        for pdu in payload_pdus(facts(packets[0], self._frames), payloads, ok, sinr, absent):
            self._publish(PAYLOADS, pdu)
        self._frames += 1
