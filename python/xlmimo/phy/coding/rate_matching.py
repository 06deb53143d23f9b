"""Bit selection from the circular buffer, and bit interleaving (TS 38.212 clause 5.4.2).

Both are described by runs: rows of (place in the codeword, place in the bits sent, length). A run steps by one
through the codeword, and by `bits_per_symbol` through the bits sent.
"""

import numpy as np

from ..kernels.jit import helper, inline, lean_kernel
from .graph import PUNCTURED_COLUMNS
from .segmentation import Layout

Runs = tuple[np.ndarray, np.ndarray]  # Those of the first code block and of the last, which may be longer.

_FIRST_COLUMN = {22: (0, 17, 33, 56), 10: (0, 13, 25, 43)}  # Table 5.4.2.1-2, by message columns and version.
_LARGEST_LLR = np.float32(1e37)


def find_runs(layout: Layout, rv: int) -> Runs:
    lengths = np.diff(layout.bounds).tolist()
    return _runs_for(layout, rv, lengths[0]), _runs_for(layout, rv, lengths[-1])


def _runs_for(layout: Layout, rv: int, count: int) -> np.ndarray:
    graph, step = layout.graph, layout.bits_per_symbol
    first, end = PUNCTURED_COLUMNS * graph.size, graph.num_columns * graph.size
    fillers, parity = layout.block_bits, graph.message_columns * graph.size
    place, runs = first + _FIRST_COLUMN[graph.message_columns][rv] * graph.size, []
    for bit in range(step):
        sent = bit
        while sent < count:
            if place == end:
                place = first
            if fillers <= place < parity:
                place = parity
            length = min((fillers if place < fillers else end) - place, -(-(count - sent) // step))
            runs.append((place, sent, length))
            place, sent = place + length, sent + length * step
    return np.array(runs, np.int64).reshape(-1, 3)


@inline
def is_longer(layout: Layout, block: int) -> int:
    """Which of the two sets of runs a code block takes."""
    return int(layout.bounds[block + 1] - layout.bounds[block] > layout.bounds[1])


@helper
def select(codeword: np.ndarray, runs: np.ndarray, step: int, sent: np.ndarray) -> None:
    for run in range(len(runs)):
        source, target = codeword[runs[run, 0] :], sent[runs[run, 1] :]
        for index in range(runs[run, 2]):
            target[np.uint64(index * step)] = source[index]


@lean_kernel
def combine(llr: np.ndarray, runs: np.ndarray, step: int, spare: np.ndarray, combined: np.ndarray) -> None:
    """Add up the LLRs of each codeword bit. NaN is an erasure, and opposite infinities cancel."""
    for place in range(combined.size):
        combined[place] = 0
    for run in range(len(runs)):
        source, target = llr[runs[run, 1] :], combined[runs[run, 0] :]
        # In two loops, so that the second vectorises.
        for index in range(runs[run, 2]):
            spare[index] = source[np.uint64(index * step)]
        for index in range(runs[run, 2]):
            value = spare[index] if spare[index] == spare[index] else np.float32(0)
            target[index] += min(max(value, -_LARGEST_LLR), _LARGEST_LLR)
