"""One user's payloads back to the PDUs or bytes that it sent."""

from collections import deque
from typing import Any

import numpy as np

from ...phy.checks import MAX_USERS, whole_number
from ...phy.packet_layer import Pdu, Unpacker
from ..runtime.backlog import check_backlog
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet, Port
from ..runtime.tags import make_pdu, pdu_field, read_pdu

_PAYLOADS, _PDUS = "payloads", "pdus"


class packet_decoder(FramedBlock):
    """Takes a receiver's `payloads`, and gives what one user gave its packet_encoder.

    Message output `pdus`: each PDU that arrived whole, with the metadata user and sequence.
    Output, optional: the same bytes as a stream. Losses are logged and counted, and leave nothing in either.
    """

    def __init__(self, user: int = 0) -> None:
        self._user = whole_number("user", user, 0, MAX_USERS - 1)
        self._unpacker = Unpacker()
        self._waiting: deque[bytes] = deque()  # For room in the stream.
        self._waiting_bytes = self._losses_logged = 0
        super().__init__("packet_decoder", [], [Port(np.uint8, tagged=False, optional=True)])
        self._add_message_input(_PAYLOADS, self._accept)
        self._add_message_output(_PDUS)

    def counts(self) -> dict[str, int]:
        """pdus and bytes that arrived; lost_pdus and lost_payloads, by the sender's sequence numbers."""
        return self._unpacker.counts()

    def stop(self) -> bool:
        self._handle_waiting(_PAYLOADS)
        if self.gateway.finished():  # Not when it is stopped from outside, with the rest still on its way.
            self._unpacker.finish()
            self._log_losses("; the link ended before the sender had")
        return super().stop()

    def _process(self, packets: list[Packet]) -> None:
        self._handle_waiting(_PAYLOADS)
        if self._waiting_bytes:
            self._emit(Packet(np.frombuffer(b"".join(self._waiting), np.uint8)))
        self._waiting.clear()
        self._waiting_bytes = 0

    def _accept(self, message: Any) -> None:
        if pdu_field(message, "user", self._user) != self._user or not pdu_field(message, "crc_ok", True):
            return
        try:
            pdus = self._unpacker.push(read_pdu(message)[1])
        except ValueError as error:
            raise MalformedPacket(f"user {self._user}: {error}") from None
        self._log_losses()
        if self._subscribed(_PDUS):
            for pdu in pdus:
                self._publish(_PDUS, make_pdu({"user": self._user, "sequence": pdu.number}, pdu.data))
        if self._connected(0):
            self._queue(pdus)

    def _queue(self, pdus: list[Pdu]) -> None:
        check_backlog(len(self._waiting), self._waiting_bytes)
        self._waiting.extend(pdu.data for pdu in pdus)
        self._waiting_bytes += sum(len(pdu.data) for pdu in pdus)

    def _log_losses(self, remark: str = "") -> None:
        if (lost := self._unpacker.lost_payloads) > self._losses_logged:
            self._losses_logged = lost
            self._warn(f"user {self._user}: data is missing, {lost} payloads so far{remark}")
