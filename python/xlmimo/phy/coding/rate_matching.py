"""Bit selection from the circular buffer, and bit interleaving (TS 38.212 clause 5.4.2).

Both are described by runs: rows of (place in the codeword, place in the bits sent, length). A run steps by one
through the codeword, and by `bits_per_symbol` through the bits sent.
"""

import numpy as np

from ..simd.jit import helper, inline, lean_kernel
from .graph import PUNCTURED_COLUMNS
from .segmentation import Segmentation

Runs = tuple[np.ndarray, np.ndarray]  # Those of the first code block and of the last, which may be longer.

_FIRST_COLUMN = {22: (0, 17, 33, 56), 10: (0, 13, 25, 43)}  # Table 5.4.2.1-2, by message columns and version.
_LARGEST_LLR = np.float32(1e37)


def find_runs(segmentation: Segmentation, rv: int, tbs_lbrm: int | None = None) -> Runs:
    lengths, length = np.diff(segmentation.bounds).tolist(), _buffer_length(segmentation, tbs_lbrm)
    return _runs_for(segmentation, rv, lengths[0], length), _runs_for(segmentation, rv, lengths[-1], length)


def _buffer_length(segmentation: Segmentation, tbs_lbrm: int | None) -> int:
    """N_cb of clause 5.4.2.1. A limited buffer holds the largest transport block at a rate of 2/3."""
    graph = segmentation.graph
    whole = (graph.num_columns - PUNCTURED_COLUMNS) * graph.size
    if tbs_lbrm is None:
        return whole
    limit = 3 * tbs_lbrm // (2 * (segmentation.bounds.size - 1))
    if limit <= graph.message_columns * graph.size:
        raise ValueError(
            f"tbs_lbrm = {tbs_lbrm} leaves too few parity bits for a payload of {segmentation.payload_bits}; "
            "it is the largest transport block that the carrier allows (TS 38.212 clause 5.4.2.1)"
        )
    return min(whole, limit)


def _runs_for(segmentation: Segmentation, rv: int, count: int, buffer_length: int) -> np.ndarray:
    graph, step = segmentation.graph, segmentation.bits_per_symbol
    first, whole = PUNCTURED_COLUMNS * graph.size, (graph.num_columns - PUNCTURED_COLUMNS) * graph.size
    end = first + buffer_length
    fillers, parity = segmentation.block_bits, graph.message_columns * graph.size
    place, runs = first + _FIRST_COLUMN[graph.message_columns][rv] * buffer_length // whole * graph.size, []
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
def is_longer(segmentation: Segmentation, block: int) -> int:
    """Which of the two sets of runs a code block takes."""
    return int(segmentation.bounds[block + 1] - segmentation.bounds[block] > segmentation.bounds[1])


@helper
def select(codeword: np.ndarray, runs: np.ndarray, step: int, sent: np.ndarray) -> None:
    for run in range(len(runs)):
        source, target = codeword[runs[run, 0] :], sent[runs[run, 1] :]
        for index in range(runs[run, 2]):
            target[np.uint64(index * step)] = source[index]


@helper
def combine(llr: np.ndarray, runs: np.ndarray, step: int, spare: np.ndarray, combined: np.ndarray) -> None:
    """Add each LLR to that of its codeword bit. NaN is an erasure, and opposite infinities cancel."""
    for run in range(len(runs)):
        source, target = llr[runs[run, 1] :], combined[runs[run, 0] :]
        # In two loops, so that the second vectorises.
        for index in range(runs[run, 2] if step > 1 else 0):
            spare[index] = source[np.uint64(index * step)]
        gathered = spare if step > 1 else source
        for index in range(runs[run, 2]):
            value = gathered[index] if gathered[index] == gathered[index] else np.float32(0)
            target[index] += min(max(value, -_LARGEST_LLR), _LARGEST_LLR)


@lean_kernel
def accumulate(segmentation: Segmentation, runs: Runs, llr: np.ndarray, spare: np.ndarray, held: np.ndarray) -> None:
    """Add LLRs [item, G] to those `held` [item, code block, codeword bit]."""
    for item in range(len(llr)):
        for block in range(held.shape[1]):
            sent = llr[item][segmentation.bounds[block] : segmentation.bounds[block + 1]]
            combine(sent, runs[is_longer(segmentation, block)], segmentation.bits_per_symbol, spare, held[item, block])
