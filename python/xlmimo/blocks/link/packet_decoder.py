"""One user's payloads back to the PDUs or bytes that it sent."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ...phy.checks import MAX_USERS, whole_number
from ...phy.packets.gaps import Gap
from ...phy.packets.unpacker import Pdu, Unpacker
from ..runtime import backlog
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet, Port
from ..runtime.tags import ABSENT, make_pdu, pdu_bytes, pdu_field

_PAYLOADS, _PDUS = "payloads", "pdus"
_PAYLOADS_AT_ONCE = 32  # Into the stream. One at a time would be slow.


class packet_decoder(FramedBlock):
    """Takes a receiver's `payloads`, and gives what one user gave its packet_encoder.

    Message output `pdus`: each PDU that arrived whole, with the metadata user and sequence.
    Output, optional: the same bytes as a stream. Losses are logged and counted, and leave nothing in either.
    """

    def __init__(self, user: int = 0) -> None:
        self._user = whole_number("user", user, 0, MAX_USERS - 1)
        self._unpacker = Unpacker()
        self._waiting: deque[list[Pdu]] = deque()  # Each payload's, until they are all in the stream's buffer.
        self._waiting_pdus = self._waiting_bytes = 0
        self._logged: tuple[int, int, Gap | None] = 0, 0, None
        self._stopped = False
        super().__init__("packet_decoder", [], [Port(np.uint8, tagged=False, optional=True)])
        self._add_message_input(_PAYLOADS, self._accept)
        self._add_message_output(_PDUS)

    def counts(self) -> dict[str, int]:
        """The pdus and bytes that were given out, lost_pdus and lost_payloads."""
        counts = self._unpacker.counts()
        counts["pdus"] -= self._waiting_pdus
        counts["bytes"] -= self._waiting_bytes
        if self._stopped:
            counts["lost_pdus"] += self._waiting_pdus
            counts["lost_payloads"] += len(self._waiting)
        return counts

    def summary(self, sent_bytes: int | None = None) -> str:
        """The counts in words, and a line for each place in the output at which data is missing.

        sent_bytes: how many the user sent, if you know. A loss at the very end may leave no other sign.
        """
        counts, total = self.counts(), None if sent_bytes is None else whole_number("sent_bytes", sent_bytes, 0)
        totals = "{pdus} PDUs of {bytes} bytes in all arrived".format(**counts)
        gaps = self._unpacker.gaps.in_words(counts["bytes"], self._ends_in_a_gap(), total)
        if not self._unpacker.was_heard:
            totals = "never heard"
        elif counts["lost_pdus"] or not gaps:
            totals += "; {lost_payloads} payloads and {lost_pdus} PDUs were lost".format(**counts)
        return "\n  ".join([f"user {self._user}: {totals}", *gaps])

    def start(self) -> bool:
        self._stopped = False
        return super().start()

    def stop(self) -> bool:
        self._handle_waiting(_PAYLOADS)
        if self.gateway.finished():  # Not when it is stopped from outside, with the rest still on its way.
            self._unpacker.finish()
        self._stopped = True
        if self._ends_in_a_gap() or not self._unpacker.was_heard or self.counts()["lost_pdus"]:
            self._log.warn(self.summary())  # Unlike the warnings on the way, this one is never held back.
        return super().stop()

    def _ends_in_a_gap(self) -> bool:
        return self._unpacker.ends_in_a_gap or (self._stopped and self._waiting_bytes > 0)

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        self._handle_waiting(_PAYLOADS)
        while payloads := list(islice(self._waiting, _PAYLOADS_AT_ONCE)):
            if data := b"".join(pdu.data for pdus in payloads for pdu in pdus):
                self._emit(Packet(np.frombuffer(data, np.uint8)))
                yield
            self._waiting_pdus -= sum(len(self._waiting.popleft()) for _ in payloads)
            self._waiting_bytes -= len(data)

    def _accept(self, message: Any) -> None:
        if pdu_field(message, "user", self._user) != self._user:
            return
        has_room = backlog.has_room(self._waiting_pdus, self._waiting_bytes)
        if pdu_field(message, "crc_ok", True):
            try:
                pdus = self._unpacker.push(pdu_bytes(message), has_room)
            except ValueError as error:
                raise MalformedPacket(f"user {self._user}: {error}") from None
            self._give_out(pdus)
        elif pdu_field(message, ABSENT) is not True:
            self._unpacker.fail()
        self._log_losses("" if has_room else "; the stream's reader is too slow")

    def _give_out(self, pdus: list[Pdu]) -> None:
        if self._subscribed(_PDUS):
            for pdu in pdus:
                self._publish(_PDUS, make_pdu({"user": self._user, "sequence": pdu.number}, pdu.data))
        if pdus and self._connected(0):
            self._waiting.append(pdus)
            self._waiting_pdus += len(pdus)
            self._waiting_bytes += sum(len(pdu.data) for pdu in pdus)

    def _log_losses(self, remark: str) -> None:
        counts, gap = self._unpacker.counts(), self._unpacker.gaps.latest
        was, self._logged = self._logged, (counts["lost_payloads"], counts["lost_pdus"], gap)
        if self._logged != was:
            place = gap if gap and gap != was[2] else "data is missing"
            self._warn(f"user {self._user}: {place}, {counts['lost_payloads']} payloads so far{remark}")
