"""The messages of GNU Radio's ZeroMQ stream blocks with Pass Tags on: a header, the tags, and then the items."""

import struct
from collections.abc import Sequence

import numpy as np
import pmt

from ..runtime.packets import MalformedPacket, Packet
from ..runtime.tags import Tag

_HEADER = struct.Struct("=HBQQ")  # A magic number, the version, the first item's offset, and the number of tags.
_OFFSET = struct.Struct("=Q")
_MAGIC, _VERSION = 0x5FF0, 1
_MOST_VALUES = 1 << 12  # In one tag, counting a uniform vector as one. Deeper nesting could overflow the stack.

# pmt's serial form. A value's first byte gives its type, and a uniform vector's second that of its items.
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_SYMBOL, _PAIR, _VECTOR, _DICTIONARY, _UNIFORM_VECTOR, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def write(items: np.ndarray, tags: Sequence[Tag]) -> bytes:
    parts = [_HEADER.pack(_MAGIC, _VERSION, 0, len(tags))]
    for offset, key, value, source in tags:
        parts += [_OFFSET.pack(offset), *map(pmt.serialize_str, (pmt.intern(key), value, source))]
    return b"".join([*parts, np.ascontiguousarray(items).data])


def read(message: bytes, vlen: int) -> Packet:
    """Its items, of `vlen` floats, and its tags."""
    if len(message) < _HEADER.size or _HEADER.unpack_from(message)[:2] != (_MAGIC, _VERSION):
        raise MalformedPacket("a message has no header; send it with panel_sink, or a ZMQ PUSH Sink with Pass Tags on")
    try:
        tags, at = _read_tags(message)
    except (struct.error, IndexError, ValueError, RuntimeError):
        raise MalformedPacket("a message's tags are damaged") from None
    count, rest = divmod(len(message) - at, 4 * vlen)
    if rest or not all(0 <= tag.offset < count for tag in tags):
        raise MalformedPacket(f"a message holds no whole items of {vlen} floats; give every panel that many users")
    return Packet(np.frombuffer(message, np.float32, offset=at).reshape(count, vlen), tags)


def _read_tags(message: bytes) -> tuple[list[Tag], int]:
    (*_, first, count), at, tags = _HEADER.unpack_from(message), _HEADER.size, []
    for _ in range(count):
        (offset,), at, values = _OFFSET.unpack_from(message, at), at + _OFFSET.size, []
        for _ in range(3):
            start, at = at, _end_of_value(message, at)
            values.append(pmt.deserialize_str(message[start:at]))
        tags.append(Tag(offset - first, pmt.symbol_to_string(values[0]), *values[1:]))
    return tags, at


def _end_of_value(message: bytes, at: int) -> int:
    """pmt does not say how much it has read, and would allocate whatever a damaged length asked for."""
    left, seen = 1, 0
    while left:
        kind, at, left, seen = message[at], at + 1, left - 1, seen + 1
        if kind == _SYMBOL:
            at += 2 + struct.unpack_from(">H", message, at)[0]
        elif kind in (_PAIR, _DICTIONARY):
            left += 2
        elif kind in (_VECTOR, _TUPLE):
            left, at = left + struct.unpack_from(">I", message, at)[0], at + 4
        elif kind == _UNIFORM_VECTOR:
            item, length, padding = struct.unpack_from(">BIB", message, at)
            at += 6 + padding + length * _ITEM_BYTES[item]
        elif kind in _FIXED_BYTES:
            at += _FIXED_BYTES[kind]
        else:
            raise ValueError(f"{kind} is no type of pmt")
        if at > len(message) or seen + left > _MOST_VALUES:
            raise ValueError("a value is too long")
    return at
