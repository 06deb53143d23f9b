"""Decoding of whole transport blocks: rate recovery, each code block, and the CRCs."""

import numpy as np

from ..kernels.jit import helper, lean_kernel
from . import elimination
from .crc import remainder
from .graph import Graph
from .min_sum import FAILED, PASSED, STUCK, UNIT, Workspace, decode_block, make_workspace, read_beliefs
from .rate_matching import Runs, accumulate, combine, is_longer
from .scaling import NUM_BINS, scale_range
from .segmentation import Layout
from .soft_buffer import NOTHING_HELD

# LLRs that fail although they claim this much more than a decodable block needs get a second, humbler reading.
_OVERCONFIDENT = 1.5
_LARGEST_HELD = np.float32(20)  # As much as the decoder itself believes of any input.


def decode(
    layout: Layout,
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
    graph, num_blocks = layout.graph, layout.bounds.size - 1
    messages = np.empty((len(llr), num_blocks, layout.block_bits), np.uint8)
    outcomes = np.empty((len(llr), num_blocks), np.int64)
    floats = np.empty((2, graph.num_columns * graph.size), np.float32)
    room = make_workspace(graph), floats, np.empty(NUM_BINS, np.int32)
    wanted = np.empty((0, 0), np.float32) if extrinsic is None else extrinsic
    _decode_blocks(layout, runs, llr, held, iterations, *room, messages, outcomes, wanted)

    if eliminate:
        for item in np.flatnonzero(outcomes.max(axis=1) == STUCK):
            combined = held[[item]] if held.size else np.zeros((1, num_blocks, floats.shape[1]), np.float32)
            accumulate(layout, runs, llr[item : item + 1], floats[0], combined)
            _solve_stuck_blocks(layout, combined[0], messages[item], outcomes[item])
    transport = np.ascontiguousarray(messages[:, :, : layout.piece_bits]).reshape(-1, num_blocks * layout.piece_bits)
    ok = outcomes.max(axis=1) == PASSED
    _check_transport_blocks(layout, transport, ok)
    return np.ascontiguousarray(transport[:, : layout.payload_bits]), ok


def _solve_stuck_blocks(layout: Layout, combined: np.ndarray, messages: np.ndarray, outcomes: np.ndarray) -> None:
    for block in np.flatnonzero(outcomes == STUCK):
        message = elimination.solve(layout, combined[block])
        if message is None:
            return
        messages[block], outcomes[block] = message, PASSED


@lean_kernel
def _check_transport_blocks(layout: Layout, transport: np.ndarray, ok: np.ndarray) -> None:
    length = layout.payload_bits + layout.transport_crc.length
    for item in range(ok.size):
        ok[item] = ok[item] and remainder(layout.transport_crc, transport[item][:length]) == 0


@helper
def _write_extrinsic(graph: Graph, space: Workspace, runs: np.ndarray, step: int, extrinsic: np.ndarray) -> None:
    """What the checks have added to each bit sent."""
    read_beliefs(graph, space, graph.num_columns)
    for run in range(len(runs)):
        after, before = space.posterior[runs[run, 0] :], space.channel[runs[run, 0] :]
        target = extrinsic[runs[run, 1] :]
        for index in range(runs[run, 2]):
            target[np.uint64(index * step)] = np.float32(before[index] - after[index]) * np.float32(1 / UNIT)


@helper
def _add_held(held: np.ndarray, runs: np.ndarray, step: int, extrinsic: np.ndarray) -> None:
    """Earlier transmissions are news to the detector of this one."""
    for run in range(len(runs)):
        source, target = held[runs[run, 0] :], extrinsic[runs[run, 1] :]
        for index in range(runs[run, 2]):
            target[np.uint64(index * step)] += min(max(source[index], -_LARGEST_HELD), _LARGEST_HELD)


@lean_kernel
def _decode_blocks(
    layout: Layout,
    runs: Runs,
    llr: np.ndarray,
    held: np.ndarray,
    iterations: int,
    space: Workspace,
    floats: np.ndarray,
    histogram: np.ndarray,
    messages: np.ndarray,
    outcomes: np.ndarray,
    extrinsic: np.ndarray,
) -> None:
    graph, step, combined = layout.graph, layout.bits_per_symbol, floats[1]
    for item in range(len(llr)):
        for block in range(outcomes.shape[1]):
            start, end, message = layout.bounds[block], layout.bounds[block + 1], messages[item, block]
            own_runs = runs[is_longer(layout, block)]
            if held.size:
                for place in range(combined.size):
                    combined[place] = held[item, block, place]
            else:
                for place in range(combined.size):
                    combined[place] = 0
            combine(llr[item][start:end], own_runs, step, floats[0], combined)
            least, most = (1.0, 1.0) if extrinsic.size else scale_range(combined, message.size, histogram)
            scale = min(max(1.0, least), most)
            outcome = decode_block(graph, space, combined, scale, iterations, layout.block_crc, message)
            if outcome == FAILED and scale > _OVERCONFIDENT * least:
                outcome = decode_block(graph, space, combined, least, iterations, layout.block_crc, message)
            outcomes[item, block] = outcome
            if extrinsic.size:
                _write_extrinsic(graph, space, own_runs, step, extrinsic[item][start:end])
                if held.size:
                    _add_held(held[item, block], own_runs, step, extrinsic[item][start:end])
