"""The bytes of a payload that holds users' packets. docs/how-to/data-link.md gives the format."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

NUMBERS, OFFSETS = 1 << 32, 1 << 48  # Where they wrap round.
LONGEST_FRAGMENT = 0x3FFF

_MARK = 0xD0  # The high half of the first byte; the version is its low half.
_MORE = 1  # A flag: the sender had more to send.
_COMMON = struct.Struct(">BBII")  # Mark and version, flags, the payload's number, the number of its first PDU.
SESSION_BYTES, _OFFSET_BYTES, _HEADER_CHECK_BYTES = 4, 6, 2
_FIRST, _LAST = 0x8000, 0x4000

HEADER_BYTES = {1: _COMMON.size, 2: _COMMON.size + SESSION_BYTES + _OFFSET_BYTES + _HEADER_CHECK_BYTES}
FRAGMENT_BYTES = 2  # Before each fragment's data.
CHECK_BYTES = {1: 0, 2: 4}  # After a PDU's last fragment.


class PayloadHeader(NamedTuple):
    version: int
    more: bool
    number: int
    pdu_number: int
    session: bytes = b""  # Empty in version 1.
    offset: int = 0  # Bytes of PDUs in the session's earlier payloads; 0 when read from version 1.


class Fragment(NamedTuple):
    first: bool
    last: bool
    data: bytes
    check: bytes = b""


def smallest_payload(version: int) -> int:
    """That holds a PDU of one byte."""
    return HEADER_BYTES[version] + FRAGMENT_BYTES + 1 + CHECK_BYTES[version]


def pdu_check(session: bytes, number: int, data: bytes | bytearray) -> bytes:
    """Empty without a session, as in version 1."""
    if not session:
        return b""
    return zlib.crc32(data, zlib.crc32(session + (number % NUMBERS).to_bytes(4, "big"))).to_bytes(4, "big")


def write(header: PayloadHeader, fragments: Sequence[Fragment], size: int) -> bytes:
    words = (each.first * _FIRST | each.last * _LAST | len(each.data) for each in fragments)
    body = (word.to_bytes(2, "big") + each.data + each.check for word, each in zip(words, fragments, strict=True))
    return b"".join([_header_bytes(header), *body]).ljust(size, b"\0")


def _header_bytes(header: PayloadHeader) -> bytes:
    start = _COMMON.pack(_MARK | header.version, header.more, header.number % NUMBERS, header.pdu_number % NUMBERS)
    if header.version == 1:
        return start
    start += header.session + (header.offset % OFFSETS).to_bytes(_OFFSET_BYTES, "big")
    return start + zlib.crc32(start).to_bytes(4, "big")[-_HEADER_CHECK_BYTES:]


def read(payload: bytes) -> tuple[PayloadHeader, list[Fragment]]:
    """Raises ValueError for whatever no sender writes."""
    if len(payload) >= smallest_payload(1) and payload[0] & 0xF0 == _MARK:
        mark, flags, number, pdu_number = _COMMON.unpack_from(payload)
        header = PayloadHeader(mark & 0x0F, flags == _MORE, number, pdu_number)
        if header.version not in HEADER_BYTES:
            raise ValueError("a payload is not in packet format 1 or 2; send it with this version's packet_encoder")
        if header.version == 2:
            rest = payload[_COMMON.size :]
            offset = int.from_bytes(rest[SESSION_BYTES : SESSION_BYTES + _OFFSET_BYTES], "big")
            header = header._replace(session=rest[:SESSION_BYTES], offset=offset)
        fragments = list(_fragments(payload, header.version))
        if payload.startswith(_header_bytes(header)) and fragments and None not in fragments:
            return header, [each for each in fragments if each]
    raise ValueError("a payload holds no packets; the user must send with packet_encoder")


def _fragments(payload: bytes, version: int) -> Iterator[Fragment | None]:
    """None stands for a fault."""
    at, expects_first = HEADER_BYTES[version], None
    while at + FRAGMENT_BYTES <= len(payload) and (word := int.from_bytes(payload[at : at + FRAGMENT_BYTES], "big")):
        first, last, start = bool(word & _FIRST), bool(word & _LAST), at + FRAGMENT_BYTES
        stop = start + (word & LONGEST_FRAGMENT)
        at = stop + last * CHECK_BYTES[version]
        is_sound = at <= len(payload) and expects_first in (None, first)
        yield Fragment(first, last, payload[start:stop], payload[stop:at]) if is_sound else None
        expects_first = last
    if any(payload[at:]):
        yield None
