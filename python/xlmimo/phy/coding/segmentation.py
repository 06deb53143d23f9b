"""How a transport block is cut into code blocks, and which of their bits are sent (TS 38.212 clause 6.2)."""

from typing import NamedTuple

import numpy as np

from .crc import CRC16, CRC24A, CRC24B, Crc, make_crc
from .graph import LIFTING_SIZES, Graph, lift

LARGEST_SHORT_CRC_PAYLOAD = 3824

_LARGEST_BLOCK = {1: 8448, 2: 3840}


class Segmentation(NamedTuple):
    graph: Graph
    transport_crc: Crc
    block_crc: Crc  # The one that a code block ends in: the transport block's, where there is only one.
    payload_bits: int
    block_bits: int  # K': a code block with its CRC, without fillers.
    piece_bits: int  # The part of that which comes from the transport block.
    bits_per_symbol: int
    bounds: np.ndarray  # Code block r is sent as bits bounds[r] to bounds[r + 1].


def plan(payload_bits: int, coded_bits: int, bits_per_symbol: int, rate: float, layers: int) -> Segmentation:
    transport_crc = make_crc(CRC16 if payload_bits <= LARGEST_SHORT_CRC_PAYLOAD else CRC24A)
    total = payload_bits + transport_crc.length
    base_graph = 2 if payload_bits <= 292 or (payload_bits <= 3824 and rate <= 0.67) or rate <= 0.25 else 1

    if total <= _LARGEST_BLOCK[base_graph]:
        num_blocks, block_crc, piece_bits, block_bits = 1, transport_crc, total, total
    else:
        block_crc = make_crc(CRC24B)
        num_blocks = -(-total // (_LARGEST_BLOCK[base_graph] - block_crc.length))
        # The standard's sizes divide evenly. For any other, zeros follow the transport block's CRC.
        piece_bits = -(-total // num_blocks)
        block_bits = piece_bits + block_crc.length

    columns = 22 if base_graph == 1 else 10 if total > 640 else 9 if total > 560 else 8 if total > 192 else 6
    graph = lift(base_graph, next(size for size in LIFTING_SIZES if columns * size >= block_bits))

    unit = layers * bits_per_symbol
    shorter, num_longer = divmod(coded_bits // unit, num_blocks)
    lengths = unit * (shorter + (np.arange(num_blocks) >= num_blocks - num_longer))
    bounds = np.concatenate([[0], np.cumsum(lengths)])
    return Segmentation(graph, transport_crc, block_crc, payload_bits, block_bits, piece_bits, bits_per_symbol, bounds)
