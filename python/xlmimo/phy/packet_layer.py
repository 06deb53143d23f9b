"""PDUs of any length in one user's payloads, which all have one size. docs/how-to/data-link.md gives the format."""

import struct
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

VERSION = 1
MAX_PDU_BYTES = 64 << 20

_MARK = 0xD0  # The high half of the first byte; the version is its low half.
_MORE = 1  # A flag: the sender had more to send.
_HEADER = struct.Struct(">BBII")  # Mark and version, flags, the payload's number, the number of its first PDU.
_FRAGMENT = struct.Struct(">H")
_FIRST, _LAST, _LENGTH = 0x8000, 0x4000, 0x3FFF
_NUMBERS = 1 << 32
_OVERHEAD = _HEADER.size + _FRAGMENT.size


class Pdu(NamedTuple):
    number: int
    data: bytes


class _Fragment(NamedTuple):
    first: bool
    last: bool
    data: bytes


class Packer:
    """Queues PDUs, and cuts them into payloads. Short PDUs that wait together share a payload."""

    def __init__(self, payload_bytes: int) -> None:
        if payload_bytes <= _OVERHEAD:
            raise ValueError(
                f"a payload of {payload_bytes} bytes leaves no room beside {_OVERHEAD} of headers; "
                "give the frame more data_symbols, or a higher code_rate"
            )
        self._size = payload_bytes
        full_fragments, rest = divmod(payload_bytes - _HEADER.size, _FRAGMENT.size + _LENGTH)
        self.capacity = full_fragments * _LENGTH + max(rest - _FRAGMENT.size, 0)  # The longest PDU that one holds.
        self.waiting_bytes = 0
        self._waiting: deque[bytes] = deque()
        self._offset = 0  # How much of the first has left.
        self._payloads = self._pdus = 0

    def __len__(self) -> int:
        """How many PDUs wait."""
        return len(self._waiting)

    def add(self, pdu: bytes) -> None:
        if len(pdu) > MAX_PDU_BYTES:
            raise ValueError(f"a PDU of {len(pdu)} bytes passes the limit of {MAX_PDU_BYTES >> 20} MiB; split it")
        self._waiting.append(pdu)
        self.waiting_bytes += len(pdu)

    def next_payload(self, more: bool = False) -> bytes:
        """more: the caller has data that it has not added yet."""
        first_pdu, body, room = self._pdus, bytearray(), self._size - _HEADER.size
        while self._waiting and room - len(body) > _FRAGMENT.size:
            body += self._next_fragment(min(room - len(body) - _FRAGMENT.size, _LENGTH))
        flags = _MORE if more or self._waiting else 0
        header = _HEADER.pack(_MARK | VERSION, flags, self._payloads % _NUMBERS, first_pdu % _NUMBERS)
        self._payloads += 1
        return header + body.ljust(room, b"\0")

    def _next_fragment(self, most: int) -> bytes:
        pdu, first = self._waiting[0], self._offset == 0
        data = pdu[self._offset : self._offset + most]
        self._offset += len(data)
        self.waiting_bytes -= len(data)
        if last := self._offset == len(pdu):
            self._waiting.popleft()
            self._offset, self._pdus = 0, self._pdus + 1
        return _FRAGMENT.pack(first * _FIRST | last * _LAST | len(data)) + data


class Unpacker:
    """Rebuilds PDUs from the payloads whose CRC held. A PDU comes out whole, or is counted as lost."""

    def __init__(self) -> None:
        self.pdus = self.bytes = self.lost_pdus = self.lost_payloads = 0
        self._next_payload = self._next_pdu = 0  # Every earlier PDU has been given out or counted.
        self._partial: bytearray | None = None
        self._more = False

    def counts(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in ("pdus", "bytes", "lost_pdus", "lost_payloads")}

    def push(self, payload: bytes) -> list[Pdu]:
        """The PDUs that this payload completes. Raises ValueError, and changes nothing, if it is not a Packer's."""
        more, number, pdu_number, fragments = _parse(payload)
        if _ahead(number, self._next_payload) < 0 or _ahead(pdu_number, self._next_pdu) < 0:
            self.finish()  # The sender has started again.
            self._next_payload = self._next_pdu = 0
        missing, skipped = (number - self._next_payload) % _NUMBERS, (pdu_number - self._next_pdu) % _NUMBERS
        if missing or skipped:
            self._partial = None
        self.lost_payloads += missing
        self.lost_pdus += skipped
        self._next_payload, self._next_pdu, self._more = (number + 1) % _NUMBERS, pdu_number, more
        return [pdu for fragment in fragments if (pdu := self._join(fragment))]

    def finish(self) -> None:
        """No more will come. If the sender had more, that was at least one payload and one PDU."""
        self.lost_payloads += self._more
        self.lost_pdus += self._more
        self._next_payload = (self._next_payload + self._more) % _NUMBERS
        self._next_pdu = (self._next_pdu + self._more) % _NUMBERS
        self._partial, self._more = None, False

    def _join(self, fragment: _Fragment) -> Pdu | None:
        if fragment.first:
            self._partial = bytearray()
        if self._partial is not None and len(self._partial) + len(fragment.data) <= MAX_PDU_BYTES:
            self._partial += fragment.data
        else:
            self._partial = None
        if not fragment.last:
            return None
        whole, number = self._partial, self._next_pdu
        self._partial, self._next_pdu = None, (number + 1) % _NUMBERS
        if whole is None:
            self.lost_pdus += 1
            return None
        self.pdus += 1
        self.bytes += len(whole)
        return Pdu(number, bytes(whole))


def _ahead(number: int, expected: int) -> int:
    """How far a number that wraps round lies past another; negative if it lies before."""
    return (number - expected + _NUMBERS // 2) % _NUMBERS - _NUMBERS // 2


def _parse(payload: bytes) -> tuple[bool, int, int, list[_Fragment]]:
    if len(payload) > _OVERHEAD and payload[0] & 0xF0 == _MARK:
        mark, flags, number, pdu_number = _HEADER.unpack_from(payload)
        if mark != _MARK | VERSION:
            raise ValueError(f"a payload is not in packet format {VERSION}; send it with this version's packet_encoder")
        if flags <= _MORE and (fragments := list(_fragments(payload))) and None not in fragments:
            return bool(flags), number, pdu_number, [each for each in fragments if each]
    raise ValueError("a payload holds no packets; the user must send with packet_encoder")


def _fragments(payload: bytes) -> Iterator[_Fragment | None]:
    """None stands for whatever no Packer writes."""
    at, expects_first = _HEADER.size, None
    while at + _FRAGMENT.size <= len(payload) and (word := _FRAGMENT.unpack_from(payload, at)[0]):
        start, at = at + _FRAGMENT.size, at + _FRAGMENT.size + (word & _LENGTH)
        fragment = _Fragment(bool(word & _FIRST), bool(word & _LAST), payload[start:at])
        yield fragment if at <= len(payload) and expects_first in (None, fragment.first) else None
        expects_first = fragment.last
    if any(payload[at:]):
        yield None
