"""The variables of a MAT file of version 5 to 7, listed without loading them. SciPy's listing fails on an object."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

_HEADER_BYTES, _LISTED_BYTES = 128, 4096
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _NUMERIC = 1, 2, range(6, 16)


def data_variables(path: Path) -> Iterator[tuple[str, int]]:
    """The name and size in bytes of each array, cell and struct. Objects, functions and text are passed over."""
    length = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        position = _HEADER_BYTES
        try:
            while position < length:
                file.seek(position)
                head = file.read(_LISTED_BYTES)
                kind, size = struct.unpack_from(f"{order}II", head)
                position += 8 + size
                if position > length or kind not in (_MATRIX, _COMPRESSED):
                    raise ValueError("it is cut short or damaged; copy or save it again")
                if kind == _COMPRESSED:
                    head = zlib.decompressobj().decompress(head[8 : 8 + size], _LISTED_BYTES)
                yield from _described(head, order)
        except (struct.error, zlib.error):
            raise ValueError("it is cut short or damaged; copy or save it again") from None


def _described(matrix: bytes, order: str) -> Iterator[tuple[str, int]]:
    _, size = struct.unpack_from(f"{order}II", matrix)
    if not size or struct.unpack_from(f"{order}I", matrix, 16)[0] & 0xFF not in (_CELL, _STRUCT, *_NUMERIC):
        return
    sizes, following = _element(matrix, 24, order)
    shape = struct.unpack(f"{order}{len(sizes) // 4}I", sizes)
    if name := _element(matrix, following, order)[0]:  # What objects hold is in a last variable with no name.
        yield name.decode("latin-1"), max(size, 8 * math.prod(shape))


def _element(matrix: bytes, start: int, order: str) -> tuple[bytes, int]:
    """Its content, and where the next begins. One of up to four bytes is packed in with its tag."""
    tag, size = struct.unpack_from(f"{order}II", matrix, start)
    if tag >> 16:
        return matrix[start + 4 : start + 4 + (tag >> 16)], start + 8
    return matrix[start + 8 : start + 8 + size], start + 8 + size + -size % 8
