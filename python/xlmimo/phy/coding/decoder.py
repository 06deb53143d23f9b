"""Decoding of whole transport blocks: rate recovery, each code block, and the CRCs."""

from typing import NamedTuple

import numpy as np

from ..simd.jit import helper, lean_kernel
from . import elimination
from .crc import remainder
from .graph import CORE_ROWS, LIFTING_SIZES, Graph, lift
from .min_sum import FAILED, PASSED, STUCK, UNIT, DecoderMemory, decode_block, make_memory, read_beliefs
from .rate_matching import Runs, accumulate, combine, is_longer
from .scaling import NUM_BINS, scale_range
from .segmentation import Segmentation
from .soft_buffer import NOTHING_HELD, zero_llrs

# LLRs that fail although they claim this much more than a decodable block needs are scaled down, and tried again.
_OVERCONFIDENT = 1.5
_LARGEST_HELD = np.float32(20)  # As much as the decoder itself believes of any input.
_NO_EXTRINSIC = np.empty((0, 0), np.float32)


class _Scratch(NamedTuple):
    """Working arrays that are large enough for any code."""

    memory: DecoderMemory
    floats: np.ndarray  # [2, codeword bit]
    histogram: np.ndarray


# Kept between calls, as making one takes as long as decoding a block. Not in a threading.local: GNU Radio clears a
# block's thread state after every call, and under Python 3.13 freeing an array at that moment crashes.
_idle_scratch: list[_Scratch] = []


def _take_scratch() -> _Scratch:
    try:
        return _idle_scratch.pop()
    except IndexError:
        largest = lift(1, LIFTING_SIZES[-1])
        floats = np.empty((2, largest.num_columns * largest.size), np.float32)
        return _Scratch(make_memory(largest), floats, np.empty(NUM_BINS, np.int32))


def decode(
    segmentation: Segmentation,
    runs: Runs,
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
    num_blocks, scratch = segmentation.bounds.size - 1, _take_scratch()
    # A code block's CRC is written after its piece of the transport block, where the next piece then overwrites it.
    transport = np.empty((len(llr), (num_blocks - 1) * segmentation.piece_bits + segmentation.block_bits), np.uint8)
    outcomes, ok = np.empty((len(llr), num_blocks), np.int64), np.empty(len(llr), bool)
    wanted = _NO_EXTRINSIC if extrinsic is None else extrinsic
    _decode_blocks(segmentation, runs, llr, held, iterations, *scratch, transport, outcomes, ok, wanted)

    if eliminate:
        for item in np.flatnonzero(outcomes.max(axis=1) == STUCK):
            combined = held[[item]] if held.size else zero_llrs(segmentation, 1)
            accumulate(segmentation, runs, llr[item : item + 1], scratch.floats[0], combined)
            ok[item] = _solve_stuck_blocks(segmentation, combined[0], transport[item], outcomes[item])
    _idle_scratch.append(scratch)
    return np.ascontiguousarray(transport[:, : segmentation.payload_bits]), ok


def _solve_stuck_blocks(
    segmentation: Segmentation, combined: np.ndarray, transport: np.ndarray, outcomes: np.ndarray
) -> bool:
    piece = segmentation.piece_bits
    for block in np.flatnonzero(outcomes == STUCK):
        message = elimination.solve(segmentation, combined[block])
        if message is None:
            return False
        transport[block * piece : (block + 1) * piece] = message[:piece]
    return _crc_holds(segmentation, transport)


@lean_kernel
def _crc_holds(segmentation: Segmentation, transport: np.ndarray) -> bool:
    crc = segmentation.transport_crc
    return remainder(crc, transport[: segmentation.payload_bits + crc.length]) == 0


@helper
def _reach(graph: Graph, runs: np.ndarray) -> int:
    """The codeword's bits up to the last column that is sent, or that decoding needs. At high rates that is few."""
    columns = graph.message_columns + CORE_ROWS
    for run in range(len(runs)):
        columns = max(columns, (runs[run, 0] + runs[run, 2] - 1) // graph.size + 1)
    return columns * graph.size


@helper
def _write_extrinsic(graph: Graph, memory: DecoderMemory, runs: np.ndarray, step: int, extrinsic: np.ndarray) -> None:
    """What the checks have added to each bit sent."""
    read_beliefs(graph, memory, _reach(graph, runs) // graph.size)
    for run in range(len(runs)):
        after, before = memory.posterior[runs[run, 0] :], memory.channel[runs[run, 0] :]
        target = extrinsic[runs[run, 1] :]
        for index in range(runs[run, 2]):
            target[np.uint64(index * step)] = np.float32(before[index] - after[index]) * np.float32(1 / UNIT)


@helper
def _add_held(held: np.ndarray, runs: np.ndarray, step: int, extrinsic: np.ndarray) -> None:
    """Earlier transmissions are extrinsic information too, for the detector of this one."""
    for run in range(len(runs)):
        source, target = held[runs[run, 0] :], extrinsic[runs[run, 1] :]
        for index in range(runs[run, 2]):
            target[np.uint64(index * step)] += min(max(source[index], -_LARGEST_HELD), _LARGEST_HELD)


@lean_kernel
def _decode_blocks(
    segmentation: Segmentation,
    runs: Runs,
    llr: np.ndarray,
    held: np.ndarray,
    iterations: int,
    memory: DecoderMemory,
    floats: np.ndarray,
    histogram: np.ndarray,
    transport: np.ndarray,
    outcomes: np.ndarray,
    ok: np.ndarray,
    extrinsic: np.ndarray,
) -> None:
    graph, step = segmentation.graph, segmentation.bits_per_symbol
    combined = floats[1][: held.shape[2] if held.size else _reach(graph, runs[1])]
    for item in range(len(llr)):
        ok[item] = True
        for block in range(outcomes.shape[1]):
            start, end = segmentation.bounds[block], segmentation.bounds[block + 1]
            message = transport[item][block * segmentation.piece_bits :][: segmentation.block_bits]
            own_runs = runs[is_longer(segmentation, block)]
            if held.size:
                for place in range(combined.size):
                    combined[place] = held[item, block, place]
            else:
                for place in range(combined.size):
                    combined[place] = 0
            combine(llr[item][start:end], own_runs, step, floats[0], combined)
            least, most = (1.0, 1.0) if extrinsic.size else scale_range(combined, message.size, histogram)
            scale = min(max(1.0, least), most)
            outcome = decode_block(graph, memory, combined, scale, iterations, segmentation.block_crc, message)
            if outcome == FAILED and scale > _OVERCONFIDENT * least:
                outcome = decode_block(graph, memory, combined, least, iterations, segmentation.block_crc, message)
            outcomes[item, block], ok[item] = outcome, ok[item] and outcome == PASSED
            if extrinsic.size:
                _write_extrinsic(graph, memory, own_runs, step, extrinsic[item][start:end])
                if held.size:
                    _add_held(held[item, block], own_runs, step, extrinsic[item][start:end])
        if outcomes.shape[1] > 1:  # A lone code block ends in the transport block's own CRC.
            ok[item] = ok[item] and _crc_holds(segmentation, transport[item])
