"""PDUs of any length into one user's payloads, which all have one size."""

import os
from collections import deque

from . import packet_format
from .packet_format import CHECK_BYTES, FRAGMENT_BYTES, HEADER_BYTES, LONGEST_FRAGMENT, Fragment, PayloadHeader

MAX_PDU_BYTES = 64 << 20


class Packer:
    """Queues PDUs, and cuts them into payloads. Short PDUs that wait together share a payload.

    `version` is the newest format for which the payloads have room, and `capacity` the longest PDU that one holds.
    """

    def __init__(self, payload_bytes: int) -> None:
        versions = [version for version in HEADER_BYTES if payload_bytes >= packet_format.smallest_payload(version)]
        if not versions:
            raise ValueError(
                f"a payload of {payload_bytes} bytes leaves no room beside {packet_format.smallest_payload(1) - 1} of "
                "headers; give the frame more data_symbols, or a higher code_rate"
            )
        self.version, self._size = max(versions), payload_bytes
        # Random, as nothing else tells a sender that has started again from one that is heard again.
        self._session = os.urandom(packet_format.SESSION_BYTES) if self.version > 1 else b""
        room = payload_bytes - HEADER_BYTES[self.version] - CHECK_BYTES[self.version]
        full_fragments, rest = divmod(room, FRAGMENT_BYTES + LONGEST_FRAGMENT)
        self.capacity = full_fragments * LONGEST_FRAGMENT + max(rest - FRAGMENT_BYTES, 0)
        self.waiting_bytes = 0
        self._waiting: deque[bytes] = deque()
        self._sent_of_first = 0  # Bytes of the first waiting PDU that are in earlier fragments.
        self._payloads = self._pdus = self._offset = 0

    def __len__(self) -> int:
        """How many PDUs wait."""
        return len(self._waiting)

    @property
    def is_full(self) -> bool:
        """Whether enough waits to fill a payload."""
        return self.waiting_bytes + FRAGMENT_BYTES * len(self._waiting) >= self._size

    def add(self, pdu: bytes) -> None:
        check_length(len(pdu))
        self._waiting.append(pdu)
        self.waiting_bytes += len(pdu)

    def next_payload(self, more: bool = False) -> bytes:
        """more: the caller has data that it has not added yet."""
        header = PayloadHeader(self.version, more, self._payloads, self._pdus, self._session, self._offset)
        room, fragments = self._size - HEADER_BYTES[self.version], []
        while self._waiting and (fragment := self._next_fragment(room - FRAGMENT_BYTES)):
            fragments.append(fragment)
            room -= FRAGMENT_BYTES + len(fragment.data) + len(fragment.check)
        self._payloads += 1
        return packet_format.write(header._replace(more=more or bool(self._waiting)), fragments, self._size)

    def _next_fragment(self, room: int) -> Fragment | None:
        """A PDU's check is never split, so its last fragment may have no data."""
        pdu, start = self._waiting[0], self._sent_of_first
        data = pdu[start : start + min(max(room, 0), LONGEST_FRAGMENT)]
        last = start + len(data) == len(pdu) and len(data) + CHECK_BYTES[self.version] <= room
        if not (data or last):
            return None
        self._sent_of_first += len(data)
        self._offset += len(data)
        self.waiting_bytes -= len(data)
        if not last:
            return Fragment(start == 0, False, data)
        check = packet_format.pdu_check(self._session, self._pdus, self._waiting.popleft())
        self._sent_of_first, self._pdus = 0, self._pdus + 1
        return Fragment(start == 0, True, data, check)


def check_length(pdu_bytes: int) -> None:
    if pdu_bytes > MAX_PDU_BYTES:
        raise ValueError(f"a PDU of {pdu_bytes} bytes passes the limit of {MAX_PDU_BYTES >> 20} MiB; split it")
