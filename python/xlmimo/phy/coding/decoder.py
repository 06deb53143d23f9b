"""Decoding of whole transport blocks: rate recovery, each code block, and the CRCs."""

import numpy as np

from ..jit import helper, kernel
from .crc import remainder
from .encoder import copy_bits
from .graph import Graph
from .lanes import LANES, aligned_shorts
from .min_sum import UNIT, Workspace, decode_block, make_workspace, read_beliefs
from .rate_matching import combine, find_runs
from .scaling import scale_range
from .segmentation import Layout

# LLRs that fail although they claim this much more than a decodable block needs get a second, humbler reading.
_OVERCONFIDENT = 1.5


@helper
def _write_extrinsic(
    graph: Graph, space: Workspace, posterior: np.ndarray, runs: np.ndarray, step: int, extrinsic: np.ndarray
) -> None:
    """What the checks have added to each bit sent."""
    read_beliefs(graph, space, graph.message_columns + graph.num_rows, posterior)
    for run in range(len(runs)):
        after, before, target = posterior[runs[run, 0] :], space.channel[runs[run, 0] :], extrinsic[runs[run, 1] :]
        for index in range(runs[run, 2]):
            target[np.uint64(index * step)] = np.float32(before[index] - after[index]) * np.float32(1 / UNIT)


@kernel
def decode_transport_blocks(
    layout: Layout,
    rv: int,
    iterations: int,
    llr: np.ndarray,
    payloads: np.ndarray,
    ok: np.ndarray,
    extrinsic: np.ndarray,
) -> None:
    """Fill `payloads` and `ok`; and `extrinsic` unless it is empty, for which the LLRs must be true to scale."""
    graph, piece, num_blocks = layout.graph, layout.piece_bits, layout.bounds.size - 1
    length = (graph.message_columns + graph.num_rows) * graph.size
    space, posterior, combined = make_workspace(graph), aligned_shorts(length + LANES), np.zeros(length, np.float32)
    transport, message = np.zeros(num_blocks * piece, np.uint8), np.zeros(layout.block_bits, np.uint8)
    for item in range(len(llr)):
        ok[item] = True
        for block in range(num_blocks):
            start, end = layout.bounds[block], layout.bounds[block + 1]
            runs = find_runs(layout, rv, end - start)
            combine(llr[item][start:end], runs, layout.bits_per_symbol, combined)
            least, most = (1.0, 1.0) if extrinsic.size else scale_range(combined, message.size)
            scale = min(max(1.0, least), most)
            passed = decode_block(graph, space, combined, scale, iterations, layout.block_crc, posterior, message)
            if not passed and scale > _OVERCONFIDENT * least:
                passed = decode_block(graph, space, combined, least, iterations, layout.block_crc, posterior, message)
            ok[item] &= passed
            copy_bits(message[:piece], transport[block * piece :])
            if extrinsic.size:
                _write_extrinsic(graph, space, posterior, runs, layout.bits_per_symbol, extrinsic[item][start:end])
        ok[item] &= remainder(layout.transport_crc, transport[: payloads.shape[1] + layout.transport_crc.length]) == 0
        copy_bits(transport[: payloads.shape[1]], payloads[item])
