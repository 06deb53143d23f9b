"""PMTs by way of their serialised form: one call into GNU Radio, where walking a PMT takes one for each part."""

import functools
import struct
import sys
from collections.abc import Mapping
from typing import Any

import pmt

# The tags of pmt_serial_tags.h.
_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _, _NULL, _PAIR, _VECTOR, _DICT, _UNIFORM, _, _TUPLE, _INT64 = range(14)
_ENTRY = bytes([_DICT, _PAIR, _SYMBOL])
_INT32_AT, _COUNT_AT, _INT64_AT, _DOUBLE_AT = (struct.Struct(code).unpack_from for code in (">i", ">I", ">q", ">d"))


def read_plain(message: Any) -> Any:
    """As pmt.to_python, for dictionaries, vectors and tuples of numbers, symbols and booleans.

    Anything else raises ValueError.
    """
    try:
        return _read(pmt.serialize_str(message), 0)[0]
    except (RuntimeError, NotImplementedError, RecursionError, IndexError) as error:
        raise ValueError(f"this PMT is not plain: {error}") from None


def _read(data: bytes, at: int) -> tuple[Any, int]:
    """The value at this place, and the place after it."""
    tag = data[at]
    if tag == _DICT:
        return _read_dict(data, at)
    if tag == _INT32:
        return _INT32_AT(data, at + 1)[0], at + 5
    if tag in (_VECTOR, _TUPLE):
        items, count, at = [], _COUNT_AT(data, at + 1)[0], at + 5
        for _ in range(count):
            item, at = _read(data, at)
            items.append(item)
        return items if tag == _VECTOR else tuple(items), at
    if tag == _SYMBOL:
        end = at + 3 + (data[at + 1] << 8 | data[at + 2])
        return data[at + 3 : end].decode(), end
    if tag in (_DOUBLE, _INT64):
        return (_DOUBLE_AT if tag == _DOUBLE else _INT64_AT)(data, at + 1)[0], at + 9
    if tag in (_TRUE, _FALSE, _NULL):
        return None if tag == _NULL else tag == _TRUE, at + 1
    raise NotImplementedError(f"it holds the tag {tag}")


def _read_dict(data: bytes, at: int) -> tuple[dict[str, Any], int]:
    entries = {}
    while data.startswith(_ENTRY, at):
        end = at + 5 + (data[at + 3] << 8 | data[at + 4])
        key = _keyword(data[at + 5 : end])
        if data[end] == _INT32:  # The usual case, without a call.
            entries[key], at = _INT32_AT(data, end + 1)[0], end + 5
        else:
            entries[key], at = _read(data, end)
    if data[at] != _NULL:
        raise NotImplementedError("a dictionary's key is no symbol")
    return entries, at + 1


@functools.lru_cache(256)
def _keyword(name: bytes) -> str:
    """Interned, as Python then finds it among a function's keywords without comparing any text."""
    return sys.intern(name.decode())


class DictWriter:
    """Makes PMT dictionaries with the keys of `example`, whose values are of its types: bool, int or float."""

    def __init__(self, example: Mapping[str, Any]) -> None:
        layout, self._parts, self._flags = ">", list[Any](), list[int]()
        for index, (key, value) in enumerate(example.items()):
            head = _ENTRY + struct.pack(">H", len(key)) + key.encode()
            if isinstance(value, bool):  # Its tag is its value.
                self._flags.append(2 * index + 1)
                code = "?"
            else:
                head, code = (head + bytes([_INT64]), "q") if isinstance(value, int) else (head + bytes([_DOUBLE]), "d")
            layout += f"{len(head)}s{code}"
            self._parts += head, value
        self._pack = struct.Struct(layout + "B").pack

    def write(self, values: Mapping[str, Any]) -> Any:
        """`values` has the example's keys in their order."""
        parts = self._parts.copy()
        parts[1::2] = values.values()
        for place in self._flags:
            parts[place] = not parts[place]  # True has the tag 0.
        return pmt.deserialize_str(self._pack(*parts, _NULL))
