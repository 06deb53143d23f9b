"""One user's payloads to the coded bits of its frames."""

from collections import deque
from typing import Any

import numpy as np

from ...phy.checks import whole_number
from ...phy.waveforms.burst.frame import Frame
from ...phy.waveforms.burst.resources import frame_codec
from ..runtime import arguments
from ..runtime.backlog import check_backlog
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet, Port
from ..runtime.tags import Tag, make_tags, read_pdu


class ldpc_encoder(FramedBlock):
    """Encodes and scrambles each PDU on `payloads` into a packet of bits, one a byte. Its metadata become tags.

    A PDU must hold `frame.payload_bytes(user)` bytes; any other is dropped, logged and counted.
    pad: fill a shorter PDU up with zeros instead.
    """

    def __init__(self, frame: Frame, user: int = 0, pad: bool = False, len_tag_key: str = "packet_len") -> None:
        self._codec = frame_codec(arguments.frame(frame))
        self._user = whole_number("user", user, 0, frame.num_users - 1)
        self._pad = bool(pad)
        self._waiting: deque[tuple[bytes, list[Tag]]] = deque()
        super().__init__("ldpc_encoder", [], [Port(np.uint8)], len_tag_key)
        self._add_message_input("payloads", self._accept)

    def _process(self, packets: list[Packet]) -> None:
        self._handle_waiting("payloads")
        if self._waiting:
            payload, tags = self._waiting.popleft()
            self._emit(Packet(self._codec.encode(self._user, payload), tags))

    def _accept(self, message: Any) -> None:
        size = self._codec.payload_bytes[self._user]
        try:
            metadata, payload = read_pdu(message)
            tags = make_tags({str(key): value for key, value in metadata.items()})
        except ValueError as error:
            raise MalformedPacket(str(error)) from None
        if len(payload) > size or (len(payload) < size and not self._pad):
            remedy = "split it" if len(payload) > size else "fill it up, or turn on pad"
            raise MalformedPacket(
                f"a PDU has {len(payload)} bytes, but user {self._user} sends {size} a frame; {remedy}"
            )
        check_backlog(len(self._waiting), len(self._waiting) * size)
        self._waiting.append((payload.ljust(size, b"\0"), tags))
