"""LDPC encoding (TS 38.212 clause 5.3.2) of whole transport blocks."""

import numpy as np

from ..simd.jit import helper, lean_kernel
from ..simd.planes import aligned_shorts
from ..simd.vectors import SHORT_WIDTH, broadcast_short, load, store
from .crc import attach
from .graph import CORE_ROWS, Graph, wrap
from .rate_matching import Runs, is_longer, select
from .segmentation import Segmentation


def encode(segmentation: Segmentation, runs: Runs, payloads: np.ndarray) -> np.ndarray:
    """Uint8 bits [item, A] to the bits sent, [item, G]."""
    graph = segmentation.graph
    transport = np.zeros((segmentation.bounds.size - 1) * segmentation.piece_bits, np.uint8)
    word = aligned_shorts((graph.num_columns + 1) * graph.stride)
    codeword = np.zeros(graph.num_columns * graph.size, np.uint8)
    sent = np.empty((len(payloads), segmentation.bounds[-1]), np.uint8)
    _encode_blocks(segmentation, runs, payloads, transport, word, codeword, sent)
    return sent


@helper
def _add_edges(graph: Graph, word: np.ndarray, first: int, end: int, turn: int, column: int) -> None:
    """Set a column to the XOR of some edges' rotated columns, rotated on by `turn`."""
    size, target = graph.size, column * graph.stride
    spare = graph.num_columns * graph.stride  # The edges may read the column itself.
    for lane in range(0, size, SHORT_WIDTH):
        total = broadcast_short(0)
        for edge in range(first, end):
            place = wrap(wrap(graph.shifts[edge] + turn, size) + lane, size)
            total = total ^ load(word, (graph.columns[edge] * graph.stride + place,))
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


@helper
def _copy_bits(source: np.ndarray, target: np.ndarray) -> None:
    for index in range(source.size):
        target[index] = source[index]


@lean_kernel
def _encode_blocks(
    segmentation: Segmentation,
    runs: Runs,
    payloads: np.ndarray,
    transport: np.ndarray,
    word: np.ndarray,
    codeword: np.ndarray,
    sent: np.ndarray,
) -> None:
    graph, piece, num_blocks = segmentation.graph, segmentation.piece_bits, segmentation.bounds.size - 1
    message, num_rows = codeword[: segmentation.block_bits], CORE_ROWS
    for run in runs[1]:
        num_rows = max(num_rows, (run[0] + run[2] - 1) // graph.size + 1 - graph.message_columns)
    for item in range(len(payloads)):
        _copy_bits(payloads[item], transport)
        attach(segmentation.transport_crc, transport[: segmentation.payload_bits + segmentation.transport_crc.length])
        for block in range(num_blocks):
            _copy_bits(transport[block * piece : (block + 1) * piece], message)
            if num_blocks > 1:
                attach(segmentation.block_crc, message)
            _add_parity(graph, num_rows, word, codeword)
            target = sent[item][segmentation.bounds[block] : segmentation.bounds[block + 1]]
            select(codeword, runs[is_longer(segmentation, block)], segmentation.bits_per_symbol, target)
