"""One user's payloads to the coded bits of its frames."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...phy.burst.frame import Frame
from ...phy.burst.resources import frame_codec
from ...phy.checks import whole_number
from ..runtime import arguments
from ..runtime.backlog import Backlog, checked_length
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet, Port
from ..runtime.tags import make_tags, read_pdu


class ldpc_encoder(FramedBlock):
    """Encodes and scrambles each PDU on `payloads` into a packet of bits, one a byte. Its metadata become tags.

    A PDU must hold `frame.payload_bytes(user)` bytes; any other is dropped, logged and counted.
    pad: fill a shorter PDU up with zeros instead.
    """

    def __init__(self, frame: Frame, user: int = 0, pad: bool = False, len_tag_key: str = "packet_len") -> None:
        self._codec = frame_codec(arguments.frame(frame))
        self._user = whole_number("user", user, 0, frame.num_users - 1)
        self._pad, self._size, self._backlog = bool(pad), self._codec.payload_bytes[self._user], Backlog()
        super().__init__("ldpc_encoder", [], [Port(np.uint8)], len_tag_key)
        self._add_message_input("payloads", self._accept)

    def _count_unsent(self) -> int:
        return len(self._backlog)

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        self._handle_waiting("payloads")
        while self._backlog:
            try:
                metadata, payload = read_pdu(self._backlog.take())
                tags = make_tags({str(key): value for key, value in metadata.items()})
            except ValueError as error:
                self._drop(str(error))
                continue
            self._emit(Packet(self._codec.encode(self._user, payload.ljust(self._size, b"\0")), tags))
            yield

    def _accept(self, message: Any) -> None:
        length, size = checked_length(message), self._size
        if length > size or (length < size and not self._pad):
            remedy = "split it" if length > size else "fill it up, or turn on pad"
            raise MalformedPacket(f"a PDU has {length} bytes, but user {self._user} sends {size} a frame; {remedy}")
        self._backlog.put(message, size)
