"""Bit selection from the circular buffer, and bit interleaving (TS 38.212 clause 5.4.2)."""

import numpy as np

from ..jit import helper
from .graph import PUNCTURED_COLUMNS
from .segmentation import Layout


@helper
def find_runs(layout: Layout, rv: int, count: int) -> np.ndarray:
    """Where a code block's `count` sent bits come from, as rows of (codeword place, sent place, length).

    A run steps by one through the codeword, and by `bits_per_symbol` through the bits sent.
    """
    graph, step = layout.graph, layout.bits_per_symbol
    first, end = PUNCTURED_COLUMNS * graph.size, (graph.message_columns + graph.num_rows) * graph.size
    fillers, parity = layout.block_bits, graph.message_columns * graph.size
    runs = np.empty((step + 2 * (count // (end - parity) + 2), 3), np.int64)
    place, found = layout.starts[rv], 0
    for bit in range(step):
        sent = bit
        while sent < count:
            if place == end:
                place = first
            if fillers <= place < parity:
                place = parity
            length = min((fillers if place < fillers else end) - place, (count - sent + step - 1) // step)
            runs[found, 0], runs[found, 1], runs[found, 2] = place, sent, length
            place, sent, found = place + length, sent + length * step, found + 1
    return runs[:found]


@helper
def select(codeword: np.ndarray, runs: np.ndarray, step: int, sent: np.ndarray) -> None:
    for run in range(len(runs)):
        source, target = codeword[runs[run, 0] :], sent[runs[run, 1] :]
        for index in range(runs[run, 2]):
            target[np.uint64(index * step)] = source[index]


@helper
def combine(llr: np.ndarray, runs: np.ndarray, step: int, combined: np.ndarray) -> None:
    """Add up the LLRs of each codeword bit. NaN is an erasure, and opposite infinities cancel."""
    for place in range(combined.size):
        combined[place] = 0
    for run in range(len(runs)):
        source, target = llr[runs[run, 1] :], combined[runs[run, 0] :]
        for index in range(runs[run, 2]):
            value = source[np.uint64(index * step)]
            target[index] += min(max(value, np.float32(-1e37)), np.float32(1e37)) if value == value else np.float32(0)
