"""Decoding of whole transport blocks: rate recovery, each code block, and the CRCs."""

import numpy as np

from ..core.arena import Arena, clear, copy, empty, new, with_arena, zeros
from ..simd.jit import helper, inner_kernel, lean_kernel
from ..simd.structs import Struct, array_field
from . import elimination
from .crc import remainder
from .min_sum import FAILED, PASSED, STUCK, UNIT, DecoderMemory, decode_block, make_memory, read_beliefs
from .rate_matching import accumulate, columns_needed, combine, find_runs
from .scaling import scale_range
from .segmentation import Segmentation, block_start
from .soft_buffer import NOTHING_HELD, zero_llrs

# LLRs that fail although they claim this much more than a decodable block needs are scaled down, and tried again.
_OVERCONFIDENT = 1.5
_UNDERCONFIDENT = 1.3  # And LLRs that were taken as true are scaled up, if a decodable block needs this much more.
_LARGEST_HELD = np.float32(20)  # As much as the decoder itself believes of any input.
_NO_EXTRINSIC = np.empty((0, 0), np.float32)


class TransportBlock(Struct):
    """One transmission of a transport block, and how far decoding has come."""

    code: Segmentation
    rv: int
    trusts_scale: bool  # Whether the LLRs are first tried as they are, which spares most blocks the search for a scale.
    llr: np.ndarray = array_field(np.float32, "G")
    held: np.ndarray = array_field(np.float32, "code_block codeword_bit")  # Of earlier transmissions; may be empty.
    bits: np.ndarray = array_field(np.uint8, "bit")  # The pieces of all the code blocks: the payload, then its CRC.
    outcomes: np.ndarray = array_field(np.int64, "code_block")
    iterations: int  # The most that one try on a code block has taken.


@inner_kernel
def start_block(arena: Arena, code: Segmentation, rv: int) -> TransportBlock:
    """One of which nothing is decoded yet, and that has no LLRs."""
    block = new(arena, TransportBlock)
    block.code, block.rv = code, rv
    block.bits = zeros(arena, code.num_blocks * code.piece_bits, np.uint8)
    block.outcomes = empty(arena, code.num_blocks, np.int64)
    forget_outcomes(block)
    return block


@helper
def forget_outcomes(block: TransportBlock) -> None:
    for index in range(len(block.outcomes)):
        block.outcomes[index] = FAILED


@inner_kernel
def decode_transport(
    arena: Arena, block: TransportBlock, iterations: int, patience: int, extrinsic: np.ndarray
) -> bool:
    """Decode the code blocks that have not passed, and say whether all the CRCs hold.

    `patience` is as in `decode_block`. `extrinsic` [G], unless it is empty, gets what the code and the earlier
    transmissions add to the LLRs of the code blocks that are decoded now. The LLRs must then be true to scale.
    """
    code, had_passed = block.code, False
    for outcome in block.outcomes:
        had_passed = had_passed or outcome == PASSED
    for _ in range(1 + had_passed):
        if not _decode_code_blocks(arena, block, iterations, patience, extrinsic):
            break
        # A lone code block ends in the transport block's own CRC.
        if code.num_blocks == 1 or _crc_holds(code, block.bits):
            return True
        forget_outcomes(block)  # One of them passed by chance, or belongs to another transport block.
    return False


@inner_kernel
def _decode_code_blocks(
    arena: Arena, block: TransportBlock, iterations: int, patience: int, extrinsic: np.ndarray
) -> bool:
    top, code, graph, passed = arena.top, block.code, block.code.graph, True
    memory, message = make_memory(arena, graph), empty(arena, code.block_bits, np.uint8)
    room = empty(arena, graph.num_columns * graph.size)
    for index in range(code.num_blocks):
        if block.outcomes[index] == PASSED:
            continue
        start, end = block_start(code, index), block_start(code, index + 1)
        mark, runs = arena.top, find_runs(arena, code, block.rv, end - start)
        combined = room if block.held.size else room[: columns_needed(graph, runs) * graph.size]
        if block.held.size:
            copy(block.held[index], combined)
        else:
            clear(combined)
        combine(arena, block.llr[start:end], runs, code.bits_per_symbol, combined)
        seeks_scale = not (extrinsic.size or block.trusts_scale)
        least, most = scale_range(arena, combined, code.block_bits) if seeks_scale else (1.0, 1.0)
        scale = min(max(1.0, least), most)
        outcome = decode_block(graph, memory, combined, scale, iterations, patience, code.block_crc, message)
        if outcome > STUCK and block.trusts_scale and not extrinsic.size:
            least = scale_range(arena, combined, code.block_bits)[0]
        if outcome > STUCK and not least / _UNDERCONFIDENT <= scale <= least * _OVERCONFIDENT:
            outcome = decode_block(graph, memory, combined, least, iterations, patience, code.block_crc, message)
        block.iterations = max(block.iterations, memory.iterations)
        block.outcomes[index], passed = outcome, passed and outcome == PASSED
        copy(message[: code.piece_bits], block.bits[index * code.piece_bits :])
        if extrinsic.size:
            _write_extrinsic(block, index, memory, runs, extrinsic[start:end])
        arena.top = mark
    arena.top = top
    return passed


@lean_kernel
def _crc_holds(code: Segmentation, bits: np.ndarray) -> bool:
    return remainder(code.transport_crc, bits[: code.payload_bits + code.transport_crc.length]) == 0


@inner_kernel
def _write_extrinsic(
    block: TransportBlock, index: int, memory: DecoderMemory, runs: np.ndarray, extrinsic: np.ndarray
) -> None:
    """What the checks have added to each bit sent. To this transmission's detector, earlier ones are extrinsic too."""
    graph, step = block.code.graph, block.code.bits_per_symbol
    read_beliefs(graph, memory, columns_needed(graph, runs))
    for run in range(len(runs)):
        after, before = memory.posterior[runs[run, 0] :], memory.channel[runs[run, 0] :]
        target = extrinsic[runs[run, 1] :]
        for bit in range(runs[run, 2]):
            target[np.uint64(bit * step)] = np.float32(before[bit] - after[bit]) * np.float32(1 / UNIT)
        if block.held.size:
            held = block.held[index][runs[run, 0] :]
            for bit in range(runs[run, 2]):
                target[np.uint64(bit * step)] += min(max(held[bit], -_LARGEST_HELD), _LARGEST_HELD)


def decode(
    code: Segmentation,
    rv: int,
    llr: np.ndarray,
    iterations: int,
    eliminate: bool,
    extrinsic: np.ndarray | None,
    held: np.ndarray = NOTHING_HELD,
) -> tuple[np.ndarray, np.ndarray]:
    """Float32 LLRs [item, G] to bits [item, A] and `ok`. With `extrinsic` to fill, they must be true to scale.

    `eliminate` allows a last resort that takes milliseconds, and is compiled when it is first needed.
    `held` [item, code block, codeword bit] are the LLRs of earlier transmissions, and stay as they are.
    """
    bits = np.empty((len(llr), code.num_blocks * code.piece_bits), np.uint8)
    outcomes, ok = np.empty((len(llr), code.num_blocks), np.int64), np.empty(len(llr), bool)
    wanted = _NO_EXTRINSIC if extrinsic is None else extrinsic
    with_arena(_decode_items, code, rv, llr, held, iterations, bits, outcomes, ok, wanted)
    for item in np.flatnonzero((outcomes <= STUCK).all(axis=1) & ~ok) if eliminate else ():
        combined = held[item].copy() if held.size else zero_llrs(code, 1)[0]
        with_arena(accumulate, code, rv, llr[item], combined)
        ok[item] = _solve_stuck_blocks(code, combined, bits[item], outcomes[item])
    return np.ascontiguousarray(bits[:, : code.payload_bits]), ok


@lean_kernel
def _decode_items(
    arena: Arena,
    code: Segmentation,
    rv: int,
    llr: np.ndarray,
    held: np.ndarray,
    iterations: int,
    bits: np.ndarray,
    outcomes: np.ndarray,
    ok: np.ndarray,
    extrinsic: np.ndarray,
) -> None:
    block = start_block(arena, code, rv)
    for item in range(len(llr)):
        block.llr, block.bits, block.outcomes = llr[item], bits[item], outcomes[item]
        if held.size:
            block.held = held[item]
        forget_outcomes(block)
        ok[item] = decode_transport(arena, block, iterations, 0, extrinsic[item] if extrinsic.size else llr[item][:0])


def _solve_stuck_blocks(code: Segmentation, combined: np.ndarray, bits: np.ndarray, outcomes: np.ndarray) -> bool:
    piece = code.piece_bits
    for block in np.flatnonzero(outcomes == STUCK):
        message = elimination.solve(code, combined[block])
        if message is None:
            return False
        bits[block * piece : (block + 1) * piece] = message[:piece]
    return _crc_holds(code, bits)
