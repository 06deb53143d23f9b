"""Bit selection from the circular buffer, and bit interleaving (TS 38.212 clause 5.4.2).

Both are described by a code block's runs: rows of (place in the codeword, place in the bits sent, length). A run steps
by one through the codeword, and by `bits_per_symbol` through the bits sent.
"""

import numpy as np

from ..core.arena import Arena, empty
from ..simd.hints import merged, widen_loops
from ..simd.jit import helper, inner_kernel, lean_kernel
from .graph import CORE_ROWS, PUNCTURED_COLUMNS, Graph
from .segmentation import Segmentation, block_start

_FIRST_COLUMN = np.array([[0, 17, 33, 56], [0, 13, 25, 43]])  # Table 5.4.2.1-2, by base graph and version.
_LARGEST_LLR = np.float32(1e37)


@merged
def find_runs(arena: Arena, code: Segmentation, rv: int, count: int) -> np.ndarray:
    """Of a code block that sends `count` bits."""
    # Each turn of the buffer sends all the parity bits, and ends one run at the fillers and one at its end.
    turns = count // (code.buffer_length - code.graph.message_columns * code.graph.size) + 2
    runs = empty(arena, (code.bits_per_symbol + 2 * turns, 3), np.int64)
    return runs[: _fill_runs(code, rv, count, runs)]


@inner_kernel
def _fill_runs(code: Segmentation, rv: int, count: int, runs: np.ndarray) -> int:
    graph, step = code.graph, code.bits_per_symbol
    first, whole = PUNCTURED_COLUMNS * graph.size, (graph.num_columns - PUNCTURED_COLUMNS) * graph.size
    end, fillers, parity = first + code.buffer_length, code.block_bits, graph.message_columns * graph.size
    column = _FIRST_COLUMN[0 if graph.message_columns == 22 else 1, rv]
    place, found = first + column * code.buffer_length // whole * graph.size, 0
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
    return found


@helper
def columns_needed(graph: Graph, runs: np.ndarray) -> int:
    """The codeword's columns up to the last that is sent, or that the core rows need. At high rates they are few."""
    columns = graph.message_columns + CORE_ROWS
    for run in range(len(runs)):
        columns = max(columns, (runs[run, 0] + runs[run, 2] - 1) // graph.size + 1)
    return columns


@helper
def select(codeword: np.ndarray, runs: np.ndarray, step: int, sent: np.ndarray) -> None:
    for run in range(len(runs)):
        source, target = codeword[runs[run, 0] :], sent[runs[run, 1] :]
        if step == 1:  # Apart, so that it is vectorised.
            for index in range(runs[run, 2]):
                target[index] = source[index]
        else:
            for index in range(runs[run, 2]):
                target[np.uint64(index * step)] = source[index]


@inner_kernel
def combine(arena: Arena, llr: np.ndarray, runs: np.ndarray, step: int, combined: np.ndarray) -> None:
    """Add each LLR to that of its codeword bit. NaN is an erasure, and opposite infinities cancel."""
    widen_loops()
    top, spare = arena.top, empty(arena, len(combined) if step > 1 else 0)
    for run in range(len(runs)):
        source, target = llr[runs[run, 1] :], combined[runs[run, 0] :]
        # In two loops, so that the second vectorises.
        for index in range(runs[run, 2] if step > 1 else 0):
            spare[index] = source[np.uint64(index * step)]
        gathered = spare if step > 1 else source
        for index in range(runs[run, 2]):
            value = gathered[index] if gathered[index] == gathered[index] else np.float32(0)
            target[index] += min(max(value, -_LARGEST_LLR), _LARGEST_LLR)
    arena.top = top


@lean_kernel
def accumulate(arena: Arena, code: Segmentation, rv: int, llr: np.ndarray, held: np.ndarray) -> None:
    """Add one transmission's LLRs [G] to those `held` [code block, codeword bit]."""
    # The last code block is the longest, so if the arena is too small it shows before anything is added.
    for block in range(code.num_blocks - 1, -1, -1):
        top, sent = arena.top, llr[block_start(code, block) : block_start(code, block + 1)]
        combine(arena, sent, find_runs(arena, code, rv, len(sent)), code.bits_per_symbol, held[block])
        arena.top = top
