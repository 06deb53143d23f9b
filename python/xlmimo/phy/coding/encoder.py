"""LDPC encoding (TS 38.212 clause 5.3.2) of whole transport blocks."""

import numpy as np

from ..core.arena import Arena, clear, copy, empty, with_arena, zeros
from ..simd.hints import widen_loops
from ..simd.jit import helper, inner_kernel, lean_kernel
from ..simd.memory import load, store
from ..simd.vectors import SHORT_WIDTH, broadcast_short
from .crc import attach
from .graph import CORE_ROWS, Graph, wrap
from .rate_matching import columns_needed, find_runs, select
from .segmentation import Segmentation, block_start


def encode(code: Segmentation, rv: int, payloads: np.ndarray) -> np.ndarray:
    """Uint8 bits [item, A] to the bits sent, [item, G]."""
    sent = np.empty((len(payloads), code.coded_bits), np.uint8)
    with_arena(_encode_items, code, rv, payloads, sent)
    return sent


@helper
def _add_edges(graph: Graph, word: np.ndarray, first: int, end: int, turn: int, column: int) -> None:
    """Set a column to the XOR of some edges' rotated columns, rotated on by `turn`."""
    size, target = graph.size, column * graph.stride
    spare = graph.num_columns * graph.stride  # The edges may read the column itself.
    shifts, columns, stride = graph.shifts, graph.columns, graph.stride
    for lane in range(0, size, SHORT_WIDTH):
        total = broadcast_short(0)
        for edge in range(first, end):
            place = wrap(wrap(shifts[edge] + turn, size) + lane, size)
            total = total ^ load(word, (columns[edge] * stride + place,))
        store(word, (spare + lane,), total)
    for lane in range(0, size, SHORT_WIDTH):
        store(word, (target + lane,), load(word, (spare + lane,)))
    store(word, (target + size,), load(word, (target,)))


@helper
def _add_parity(graph: Graph, num_rows: int, word: np.ndarray, codeword: np.ndarray) -> None:
    """Follow the message in `codeword` with the parity of the first `num_rows` rows. `word` is room to work in."""
    size, stride, first_parity = graph.size, graph.stride, graph.message_columns
    for place in range(0, (first_parity + CORE_ROWS) * stride, SHORT_WIDTH):
        store(word, (place,), broadcast_short(0))
    for column in range(first_parity):
        bits, target = codeword[column * size : (column + 1) * size], word[column * stride :]
        for index in range(bits.size):
            target[index] = bits[index]
        store(target, (size,), load(target, (0,)))

    # In the sum of the core rows all parity cancels, but for one of the first parity column's three rotations.
    core_end, lone_shift = graph.row_starts[CORE_ROWS], 0
    for edge in range(core_end):
        if graph.columns[edge] == first_parity:
            lone_shift ^= graph.shifts[edge]
    _add_edges(graph, word, 0, core_end, size - lone_shift, first_parity)
    # Then each row ends in the one column that is still unknown, unrotated. The last core row has none left.
    for row in range(num_rows):
        if row != CORE_ROWS - 1:
            last = graph.row_starts[row + 1] - 1
            _add_edges(graph, word, graph.row_starts[row], last, np.int64(0), graph.columns[last])

    for column in range(first_parity, first_parity + num_rows):
        source, target = word[column * stride :], codeword[column * size :]
        for index in range(size):
            target[index] = source[index]


@inner_kernel
def encode_pieces(arena: Arena, code: Segmentation, rv: int, pieces: np.ndarray, sent: np.ndarray) -> None:
    """From the code blocks' `pieces`, which are the payload and its CRC, to the bits `sent` [G]."""
    widen_loops()
    top, graph = arena.top, code.graph
    word = empty(arena, (graph.num_columns + 1) * graph.stride, np.int16)
    codeword = zeros(arena, graph.num_columns * graph.size, np.uint8)
    for block in range(code.num_blocks):
        own = sent[block_start(code, block) : block_start(code, block + 1)]
        mark, runs = arena.top, find_runs(arena, code, rv, len(own))
        copy(pieces[block * code.piece_bits : (block + 1) * code.piece_bits], codeword)
        if code.num_blocks > 1:
            attach(code.block_crc, codeword[: code.block_bits])
        _add_parity(graph, columns_needed(graph, runs) - graph.message_columns, word, codeword)
        select(codeword, runs, code.bits_per_symbol, own)
        arena.top = mark
    arena.top = top


@inner_kernel
def attach_crc(code: Segmentation, payload: np.ndarray, pieces: np.ndarray) -> None:
    clear(pieces)
    copy(payload, pieces)
    attach(code.transport_crc, pieces[: code.payload_bits + code.transport_crc.length])


@lean_kernel
def _encode_items(arena: Arena, code: Segmentation, rv: int, payloads: np.ndarray, sent: np.ndarray) -> None:
    pieces = empty(arena, code.num_blocks * code.piece_bits, np.uint8)
    for item in range(len(payloads)):
        attach_crc(code, payloads[item], pieces)
        encode_pieces(arena, code, rv, pieces, sent[item])
