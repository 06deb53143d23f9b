"""A .npy file written a row at a time, so that its size costs no memory."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.lib import format as npy

from .atomic import replacing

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
        file.write(np.asarray(row, dtype).reshape(row_shape).tobytes())
        rows += 1

    with replacing(path) as scratch, open(scratch, "wb") as file:
        if not file.seekable():
            raise OSError(f"cannot write an array to the pipe or terminal {path}; give a file name")
        file.write(header())
        yield append
        file.seek(0)
        file.write(header())
