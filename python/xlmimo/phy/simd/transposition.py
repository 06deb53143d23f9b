"""Between NumPy's arrays, with a problem in each row, and the kernels' arrays, with a problem in each lane.

Rows are float32 [C, K] and lanes are [F, R, P]. Row c is lane c % P of block c // P, and `order` [K] gives the place
among the R of each of its numbers.
"""

import functools

import numpy as np

from ..core.arena import Arena, empty, with_arena
from .jit import helper, lean_kernel
from .memory import load, store, transpose
from .planes import aligned_zeros
from .vectors import WIDTH, broadcast


@functools.lru_cache(maxsize=64)
def swapped(outer: int, inner: int, parts: int) -> np.ndarray:
    """The order that takes rows of shape [outer, inner, parts] to lanes of shape [inner, outer, parts]."""
    return np.arange(outer * inner * parts).reshape(inner, outer, parts).swapaxes(0, 1).flatten()


def as_read_only(values: np.ndarray) -> np.ndarray:
    """The same values, C-contiguous, aligned and read-only, so that one compiled kernel reads any caller's array."""
    flags = values.flags
    values = values.view() if flags.c_contiguous and flags.aligned else np.array(values, order="C")
    values.setflags(write=False)
    return values


def as_rows(values: np.ndarray, dtype: type) -> np.ndarray:
    """`values` [C, ...] as `dtype`, seen as read-only float32 [C, K] so that one compiled kernel reads them all."""
    if values.dtype != dtype:
        with np.errstate(over="ignore"):
            values = np.array(values, dtype, order="C")
    return as_read_only(values).reshape(len(values), -1).view(np.float32)


def to_lanes(rows: np.ndarray, order: np.ndarray, lanes: np.ndarray, first: int = 0) -> None:
    """Fill `lanes` [F, ..., P] from lane `first` on, with zeros up to the end of the last vector."""
    with_arena(rows_to_lanes, rows, order, lanes.reshape(len(lanes), -1, lanes.shape[-1]), first)


def from_lanes(lanes: np.ndarray, order: np.ndarray, values: np.ndarray, first: int = 0) -> None:
    """Fill C-contiguous float32 or complex64 `values` [C, ...] from lane `first` on."""
    rows = values.reshape(len(values), -1).view(np.float32)
    with_arena(vectors_to_rows, lanes.reshape(len(lanes), -1, lanes.shape[-1]), order, rows, first)


def prepare() -> None:
    lanes, values = aligned_zeros(1, 1, WIDTH), np.zeros((1, 1), np.float32)
    to_lanes(as_rows(values, np.float32), swapped(1, 1, 1), lanes)
    from_lanes(lanes, swapped(1, 1, 1), values)


@helper
def rows_to_vectors(rows: np.ndarray, row: int, vectors: np.ndarray) -> None:
    """Up to WIDTH rows from `row` on, in their own order, to the first K vectors of `vectors` [R, 2, WIDTH]."""
    count, length = min(WIDTH, len(rows) - row), rows.shape[1]
    if count < WIDTH or length < WIDTH:
        for index in range(length):
            store(vectors, (0, 0, index * WIDTH), broadcast(0.0))
            for offset in range(count):
                vectors.flat[index * WIDTH + offset] = rows[np.uintp(row + offset), index]
        return
    for start in range(0, length, WIDTH):
        start = min(start, length - WIDTH)
        transpose(rows, (row, start), length, vectors, (0, 0, start * WIDTH), WIDTH)


@lean_kernel
def rows_to_lanes(arena: Arena, rows: np.ndarray, order: np.ndarray, lanes: np.ndarray, first: int) -> None:
    vectors = empty(arena, (len(order) // 2 + 1, 2, WIDTH))
    for row in range(0, len(rows), WIDTH):
        block, lane = divmod(first + row, lanes.shape[2])
        rows_to_vectors(rows, row, vectors)
        for index in range(len(order)):
            store(lanes, (block, order[index], lane), load(vectors, (0, 0, index * WIDTH)))


@lean_kernel
def vectors_to_rows(arena: Arena, lanes: np.ndarray, order: np.ndarray, rows: np.ndarray, first: int) -> None:
    length, tile = len(order), empty(arena, (WIDTH, WIDTH))
    for row in range(0, len(rows), WIDTH):
        block, lane = divmod(first + row, lanes.shape[2])
        count = min(WIDTH, len(rows) - row)
        if count < WIDTH or length < WIDTH:
            for index in range(length):
                source = lanes[block, order[index]]
                for offset in range(count):
                    rows[np.uintp(row + offset), index] = source[np.uintp(lane + offset)]
            continue
        for start in range(0, length, WIDTH):
            start = min(start, length - WIDTH)
            for index in range(WIDTH):
                store(tile, (index, 0), load(lanes, (block, order[np.uintp(start + index)], lane)))
            transpose(tile, (0, 0), WIDTH, rows, (row, start), length)
