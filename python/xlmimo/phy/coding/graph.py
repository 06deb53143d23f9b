"""The two LDPC base graphs of TS 38.212 clause 5.3.2, lifted to any of their 51 sizes."""

import functools
from importlib import resources

import numpy as np

from ..simd.jit import inline
from ..simd.structs import Struct, array_field
from ..simd.vectors import SHORT_WIDTH

PUNCTURED_COLUMNS = 2
CORE_ROWS = 4  # These alone define the code at its highest rate; each later row adds one parity column.

_SET_INDEX = {
    size: index
    for index, smallest in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for size in (smallest << power for power in range(8))
    if size <= 384
}
LIFTING_SIZES = tuple(sorted(_SET_INDEX))


class Graph(Struct):
    """A parity-check matrix. Check `z` of a row takes bit `(z + shift) % size` from the column of each edge.

    Kernels keep a column of int16 every `stride` places, its first lanes repeated after its end, so that a
    vector read from any place in it is a piece of the column rotated.
    """

    size: int
    stride: int
    message_columns: int
    num_columns: int
    num_rows: int
    row_starts: np.ndarray = array_field(np.int64, "row")
    columns: np.ndarray = array_field(np.int64, "edge")
    shifts: np.ndarray = array_field(np.int64, "edge")
    schedule: np.ndarray = array_field(np.int64, "row")  # The order in which the decoder takes the rows.


@inline
def wrap(place: int, size: int) -> int:
    """`place % size`, for a place less than twice the size."""
    return place - size if place >= size else place


@functools.cache
def _table() -> np.ndarray:
    lines = resources.files(__package__).joinpath("shifts.csv").read_text(encoding="ascii").splitlines()
    return np.loadtxt(lines, np.int64, delimiter=",")


@functools.cache
def lift(base_graph: int, size: int) -> Graph:
    edges = _table()[_table()[:, 0] == base_graph]
    num_rows, num_columns = (edges[-1, 1:3] + 1).tolist()
    # Rows with few edges, and then those with few punctured bits, learn soonest. It saves a quarter of the iterations.
    schedule = np.lexsort((np.bincount(edges[:, 1], edges[:, 2] < PUNCTURED_COLUMNS), np.bincount(edges[:, 1])))
    return Graph(
        size=size,
        stride=(-(-size // SHORT_WIDTH) + 1) * SHORT_WIDTH,
        message_columns=num_columns - num_rows,
        num_columns=num_columns,
        num_rows=num_rows,
        row_starts=np.searchsorted(edges[:, 1], np.arange(num_rows + 1)),
        columns=edges[:, 2].copy(),
        shifts=edges[:, 3 + _SET_INDEX[size]] % size,
        schedule=schedule,
    )
