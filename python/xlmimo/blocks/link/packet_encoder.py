"""One user's PDUs or bytes to the coded bits of its frames."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...phy.burst.frame import Frame
from ...phy.burst.resources import frame_codec
from ...phy.checks import whole_number
from ...phy.packets.packer import Packer, check_length
from ...phy.packets.packet_format import smallest_payload
from ..runtime import arguments
from ..runtime.backlog import Backlog
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet, Port
from ..runtime.tags import pdu_bytes, pdu_length

_PDUS = "pdus"


class packet_encoder(FramedBlock):
    """Sends the bytes of PDUs of any length on `pdus`, in as many frames as they need, and nothing while it has none.

    Output: a packet of coded bits for each frame, as from ldpc_encoder. packet_decoder gives the PDUs back.

    stream_input: take a stream of bytes instead, and read it only as fast as frames leave.
    """

    def __init__(
        self, frame: Frame, user: int = 0, stream_input: bool = False, len_tag_key: str = "packet_len"
    ) -> None:
        self._codec = frame_codec(arguments.frame(frame))
        self._user = whole_number("user", user, 0, frame.num_users - 1)
        self._packer = Packer(self._codec.payload_bytes[self._user])
        self._unsent, self._backlog = bytearray(), Backlog()  # Of the stream, and of the PDUs.
        self._accepted = 0
        inputs = [Port(np.uint8, tagged=False)] if stream_input else []
        super().__init__("packet_encoder", inputs, [Port(np.uint8)], len_tag_key)
        if not stream_input:
            self._add_message_input(_PDUS, self._accept)
        if self._packer.version == 1:
            self._warn(
                f"a payload of {self._codec.payload_bytes[self._user]} bytes is too small for packet format 2, which "
                f"needs {smallest_payload(2)}, so format 1 is sent. That may join two PDUs if this sender starts "
                "again, and cannot say how much is missing; give the frame more data_symbols, or a higher code_rate"
            )

    def pdus(self) -> int:
        """How many PDUs have come in, those that were dropped included."""
        return self._accepted + self._dropped

    def _count_unsent(self) -> int:
        return len(self._backlog) + len(self._packer)

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        if packets:
            self._unsent += packets[0].data.tobytes()
            return self._send_stream()
        self._handle_waiting(_PDUS)
        return self._send_pdus()

    def _send_pdus(self) -> Iterator[None]:
        while self._packer or self._backlog:
            while self._backlog and not self._packer.is_full:
                self._packer.add(self._backlog.take())
            self._send()
            yield

    def _send_stream(self) -> Iterator[None]:
        # The last piece waits until it is known whether more follows.
        while len(self._unsent) > self._packer.capacity:
            self._send_piece()
            yield

    def _idle(self) -> None:
        if self._unsent and not self._busy():
            self._send_piece()

    def _send_piece(self) -> None:
        """A payload's worth of the stream, as a PDU of its own: a payload that is lost takes no other with it."""
        self._packer.add(bytes(self._unsent[: self._packer.capacity]))
        del self._unsent[: self._packer.capacity]
        self._send()

    def _send(self) -> None:
        payload = self._packer.next_payload(more=bool(self._unsent or self._backlog))
        self._emit(Packet(self._codec.encode(self._user, payload)))

    def _accept(self, message: Any) -> None:
        try:
            check_length(length := pdu_length(message))
        except ValueError as error:
            raise MalformedPacket(str(error)) from None
        self._backlog.put(pdu_bytes(message), length)
        self._accepted += 1
