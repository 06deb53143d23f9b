"""A .npy file written a row at a time, so that its size costs no memory."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from .atomic import replacing, writing
from .outputs import first_bytes

Append = Callable[[np.ndarray], None]

_HEADER_BYTES = 118  # With the ten before it, a multiple of 64 as the format asks.


@contextmanager
def growing_array(path: str | os.PathLike[str], dtype: type, row_shape: tuple[int, ...]) -> Iterator[Append]:
    """Yield a function that appends a row. The file, [row, *row_shape], appears if the body succeeds."""
    rows = 0

    def header() -> bytes:
        # NumPy's own header changes its length with the shape, and this one is written over at the end.
        fields = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": (rows, *map(int, row_shape))}
        text = repr(fields).ljust(_HEADER_BYTES - 1) + "\n"
        return npy.magic(1, 0) + _HEADER_BYTES.to_bytes(2, "little") + text.encode()

    def append(row: np.ndarray) -> None:
        nonlocal rows
        with writing(path, scratch):
            file.write(np.asarray(row, dtype).reshape(row_shape).tobytes())
            file.flush()  # So that a full disk shows before any of the command's files is put in place.
        rows += 1

    with replacing(path) as scratch, open(scratch, "wb") as file:
        if not file.seekable():
            raise OSError(f"cannot write an array to the pipe or terminal {path}; give a file name")
        file.write(header())
        yield append
        file.seek(0)
        file.write(header())


def is_grown(path: Path) -> bool:
    """Whether `growing_array` wrote the file. NumPy ends its header's fields with a comma."""
    return re.fullmatch(rb"\x93NUMPY.{4}\{'descr'.*\)\} *\n", first_bytes(path, 10 + _HEADER_BYTES), re.S) is not None
