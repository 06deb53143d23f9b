"""How a transport block is cut into code blocks, and which of their bits are sent (TS 38.212 clause 6.2)."""

import bisect
import functools
from typing import NamedTuple

from ..simd.jit import inline, lean_kernel
from ..simd.structs import Struct
from .crc import CRC16, CRC24A, CRC24B, Crc, make_crc
from .graph import LIFTING_SIZES, PUNCTURED_COLUMNS, Graph, lift

LARGEST_SHORT_CRC_PAYLOAD = 3824

_LARGEST_BLOCK, _MESSAGE_COLUMNS, _NUM_COLUMNS = {1: 8448, 2: 3840}, {1: 22, 2: 10}, {1: 68, 2: 52}


class BlockSizes(NamedTuple):
    """What follows from a transport block's size and nominal rate (clause 5.2.2)."""

    base_graph: int
    lifting_size: int
    num_blocks: int
    piece_bits: int  # The part of a code block that comes from the transport block.
    block_bits: int  # K': a code block with its CRC, without fillers.

    @property
    def message_bits(self) -> int:
        """K: a code block with its fillers."""
        return _MESSAGE_COLUMNS[self.base_graph] * self.lifting_size

    @property
    def codeword_bits(self) -> int:
        return _NUM_COLUMNS[self.base_graph] * self.lifting_size

    def buffer_length(self, tbs_lbrm: int | None, payload_bits: int) -> int:
        """N_cb of clause 5.4.2.1. A limited buffer holds the largest transport block at a rate of 2/3."""
        whole = self.codeword_bits - PUNCTURED_COLUMNS * self.lifting_size
        if tbs_lbrm is None:
            return whole
        limit = 3 * tbs_lbrm // (2 * self.num_blocks)
        if limit <= self.message_bits:
            raise ValueError(
                f"tbs_lbrm = {tbs_lbrm} leaves too few parity bits for a payload of {payload_bits}; "
                "it is the largest transport block that the carrier allows (TS 38.212 clause 5.4.2.1)"
            )
        return min(whole, limit)


def block_sizes(payload_bits: int, rate: float) -> BlockSizes:
    total = payload_bits + (16 if payload_bits <= LARGEST_SHORT_CRC_PAYLOAD else 24)
    base_graph = 2 if payload_bits <= 292 or (payload_bits <= 3824 and rate <= 0.67) or rate <= 0.25 else 1
    num_blocks, piece_bits, block_bits = 1, total, total
    if total > _LARGEST_BLOCK[base_graph]:
        num_blocks = -(-total // (_LARGEST_BLOCK[base_graph] - 24))
        # The standard's sizes divide evenly. For any other, zeros follow the transport block's CRC.
        piece_bits = -(-total // num_blocks)
        block_bits = piece_bits + 24
    columns = 22 if base_graph == 1 else 10 if total > 640 else 9 if total > 560 else 8 if total > 192 else 6
    size = LIFTING_SIZES[bisect.bisect_left(LIFTING_SIZES, -(-block_bits // columns))]
    return BlockSizes(base_graph, size, num_blocks, piece_bits, block_bits)


class Segmentation(Struct):
    """A transport block's code. The sizes are as in `BlockSizes`."""

    graph: Graph
    transport_crc: Crc
    block_crc: Crc  # The one that a code block ends in: the transport block's, where there is only one.
    payload_bits: int
    num_blocks: int
    piece_bits: int
    block_bits: int
    buffer_length: int
    coded_bits: int
    unit: int  # Each code block sends a multiple of this many bits: those of one symbol on every layer.
    bits_per_symbol: int  # Of the bit interleaver; 1 if the caller undoes that itself.


class CodeTables(Struct):
    graphs: list[Graph]  # Base graph 1 at each of the LIFTING_SIZES, and then base graph 2.
    crc16: Crc
    crc24a: Crc
    crc24b: Crc


@functools.cache
def code_tables() -> CodeTables:
    graphs = [lift(base_graph, size) for base_graph in (1, 2) for size in LIFTING_SIZES]
    return CodeTables(graphs=graphs, crc16=make_crc(CRC16), crc24a=make_crc(CRC24A), crc24b=make_crc(CRC24B))


@inline
def block_start(code: Segmentation, block: int) -> int:
    """Code block r is sent as the bits from block_start(r) to block_start(r + 1). The last ones may be longer."""
    shorter, num_longer = divmod(code.coded_bits // code.unit, code.num_blocks)
    return code.unit * (shorter * block + max(block - (code.num_blocks - num_longer), 0))


@lean_kernel
def choose_tables(code: Segmentation, tables: CodeTables, base_graph: int, lifting_size: int) -> None:
    """Give a code whose sizes are set its graph and its CRCs."""
    index = (base_graph - 1) * len(LIFTING_SIZES)
    while tables.graphs[index].size < lifting_size:
        index += 1
    code.graph = tables.graphs[index]
    code.transport_crc = tables.crc16 if code.payload_bits <= LARGEST_SHORT_CRC_PAYLOAD else tables.crc24a
    code.block_crc = tables.crc24b if code.num_blocks > 1 else code.transport_crc


def plan(
    payload_bits: int, coded_bits: int, bits_per_symbol: int, rate: float, layers: int, tbs_lbrm: int | None = None
) -> Segmentation:
    sizes = block_sizes(payload_bits, rate)
    code = Segmentation(
        payload_bits=payload_bits,
        num_blocks=sizes.num_blocks,
        piece_bits=sizes.piece_bits,
        block_bits=sizes.block_bits,
        buffer_length=sizes.buffer_length(tbs_lbrm, payload_bits),
        coded_bits=coded_bits,
        unit=layers * bits_per_symbol,
        bits_per_symbol=bits_per_symbol,
    )
    choose_tables(code, code_tables(), sizes.base_graph, sizes.lifting_size)
    return code
