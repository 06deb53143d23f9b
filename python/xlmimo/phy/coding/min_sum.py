"""Layered min-sum decoding of one code block, in 16-bit integers, vectorised over the lifting size.

Plain min-sum keeps only the least reliable input of a check. Here the four least are joined by a close fit to
belief propagation's own rule, which costs little because it is done once per check and not once per edge.
Inside, a negative value means 1, so that the XOR of values has the parity in its sign.
"""

import numpy as np

from ..core.arena import Arena, clear, empty, new
from ..simd.hints import keep_loops_rolled, widen_loops
from ..simd.jit import helper, inline, inner_kernel
from ..simd.memory import load, store
from ..simd.structs import Struct, array_field
from ..simd.vectors import (
    SHORT_WIDTH,
    Vector,
    any_lane,
    at_least,
    at_most,
    broadcast_short,
    count_lanes,
    flip,
    other_of,
    short_lane_numbers,
    where,
)
from .crc import Crc, remainder
from .graph import CORE_ROWS, Graph, wrap

UNIT = 42.0  # Integer steps in an LLR of 1.
# A check can overrule any channel value, and no sum overflows: a column has at most 30 edges.
_LARGEST_INPUT, _LARGEST_MESSAGE, _FILLER = 840, 960, 3000
_MOST_EDGES = 19  # Of a row.
_ZEROS = _MOST_EDGES * SHORT_WIDTH

# How a block ends. One that is stuck has a column's worth of bits of which the checks could say nothing. One that has
# stalled was given up, and one that has failed ran out of iterations.
PASSED, STUCK, STALLED, FAILED = range(4)
# An iteration makes progress if it leaves no more than this share of the fewest unsatisfied checks so far.
_PROGRESS = 0.97


class DecoderMemory(Struct):
    channel: np.ndarray = array_field(np.int16, "bit")  # The quantised input, in codeword order.
    # Posteriors. A row leaves each column rotated as it needed it, and so in the other of that column's two places.
    beliefs: np.ndarray = array_field(np.int16, "bit")
    places: np.ndarray = array_field(np.int64, "column")
    rotations: np.ndarray = array_field(np.int64, "column")
    messages: np.ndarray = array_field(np.int16, "edge")  # From each check to each of its bits, after a row of zeros.
    # For each edge of the row in hand: where its column is, where its first check reads, and where the column goes;
    origins: np.ndarray = array_field(np.uintp, "edge 4")
    incoming: np.ndarray = array_field(np.int16, "edge")  # and its bits' beliefs without its own message.
    rows: np.ndarray = array_field(np.int64, "row")  # The rows that take part.
    posterior: np.ndarray = array_field(np.int16, "bit")  # The beliefs in codeword order, when asked for.
    iterations: int  # Begun on the latest block.


@helper
def patience_for(block_bits: int) -> int:
    """Iterations without progress after which to stop. A short block's count of unsatisfied checks is noisier.

    From 40 to 8424 bits and at rates of 0.2 to 0.9, this costs at most 0.06 dB at 10% block errors.
    """
    return 6 + 2000 // (block_bits + 250)


@helper
def make_memory(arena: Arena, graph: Graph) -> DecoderMemory:
    memory = new(arena, DecoderMemory)
    memory.channel = empty(arena, graph.num_columns * graph.size + SHORT_WIDTH, np.int16)
    memory.beliefs = empty(arena, 2 * graph.num_columns * graph.stride, np.int16)
    memory.places = empty(arena, graph.num_columns, np.int64)
    memory.rotations = empty(arena, graph.num_columns, np.int64)
    memory.messages = empty(arena, _ZEROS + graph.columns.size * (graph.stride - SHORT_WIDTH), np.int16)
    clear(memory.messages[:_ZEROS])
    memory.origins = empty(arena, (_MOST_EDGES, 4), np.uintp)
    memory.incoming = empty(arena, _ZEROS, np.int16)
    memory.rows = empty(arena, graph.num_rows, np.int64)
    memory.posterior = empty(arena, graph.num_columns * graph.size + 2 * graph.stride, np.int16)
    return memory


@inline
def _join(a: Vector, b: Vector) -> Vector:
    """The reliability of the XOR of two bits, `min(a, b) - f(|a - b|) + f(a + b)`.

    A parabola that meets zero at 128 steps stands for f(x) = log(1 + exp(-x)). The result is zero only if an
    input is, so what is certain spreads through erasures however small it is made.
    """
    least = at_most(a, b)
    near, far = at_least(128 - (at_least(a, b) - least), 0), at_least(128 - (a + b), 0)
    return least - ((near - far) * (near + far) >> 9)


@inner_kernel
def _update_rows(graph: Graph, memory: DecoderMemory, rows: np.ndarray, is_first: bool) -> int:
    """Gives how many of their checks were not satisfied before. In the first iteration there are no messages yet."""
    keep_loops_rolled()
    size, width, unsatisfied = graph.size, graph.stride - SHORT_WIDTH, 0
    beliefs, messages, origins, incoming = memory.beliefs, memory.messages, memory.origins, memory.incoming
    for row in rows:
        first = graph.row_starts[row]
        degree = graph.row_starts[row + 1] - first
        _move_columns(graph, memory, first, degree)
        for lane in range(0, size, SHORT_WIDTH):
            own = messages[_ZEROS + first * width + lane * degree :]
            earlier, signs = messages if is_first else own, broadcast_short(0)
            least = second = third = fourth = broadcast_short(_LARGEST_MESSAGE)
            for edge in range(np.uintp(degree)):
                at, source = (edge * np.uintp(SHORT_WIDTH),), wrap(np.intp(origins[edge, 1]) + lane, size)
                value = load(beliefs, (np.intp(origins[edge, 0]) + source,)) - load(earlier, at)
                store(incoming, at, value)
                signs, reliability = signs ^ value, flip(value, value)
                least, reliability = _sorted(least, reliability)
                second, reliability = _sorted(second, reliability)
                third, reliability = _sorted(third, reliability)
                fourth = at_most(fourth, reliability)
            unsatisfied += count_lanes(((signs < 0) | (least == 0)) & (short_lane_numbers() < size - lane))
            tail = _join(third, fourth)
            to_least, to_second = flip(_join(second, tail), signs), flip(_join(least, tail), signs)
            to_rest = flip(_join(least, _join(second, fourth)), signs)
            for edge in range(np.uintp(degree)):
                at = (edge * np.uintp(SHORT_WIDTH),)
                value = load(incoming, at)
                reliability = flip(value, value)
                message = where(reliability == least, to_least, where(reliability == second, to_second, to_rest))
                store(own, at, flip(message, value))
                store(beliefs, (np.intp(origins[edge, 2]) + lane,), value + flip(message, value))
        for edge in range(np.uintp(degree)):
            store(beliefs, (np.intp(origins[edge, 2]) + size,), load(beliefs, (origins[edge, 2],)))
    return unsatisfied


@inline
def _sorted(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    least = at_most(a, b)
    return least, other_of(a, b, least)


@inline
def _move_columns(graph: Graph, memory: DecoderMemory, first: int, degree: int) -> None:
    """Fill in the `origins` of a row's edges."""
    size, stride, columns, shifts = graph.size, graph.stride, graph.columns, graph.shifts
    places, rotations, origins = memory.places, memory.rotations, memory.origins
    for edge in range(np.uintp(degree)):
        column, shift = np.uintp(columns[np.uintp(first) + edge]), shifts[np.uintp(first) + edge]
        origins[edge, 0], origins[edge, 1] = places[column], wrap(shift + size - rotations[column], size)
        origins[edge, 2] = places[column] = (4 * np.intp(column) + 1) * stride - places[column]
        rotations[column] = shift


@inner_kernel
def _load(graph: Graph, memory: DecoderMemory, llr: np.ndarray, scale: float, message_bits: int) -> int:
    """Start on a new block, and return the number of rows that can tell anything. Later columns may be cut off."""
    widen_loops()
    size, channel = graph.size, memory.channel
    factor, limit = np.float32(-min(scale * UNIT, 1e38)), np.float32(_LARGEST_INPUT)
    for place in range(llr.size):
        channel[place] = np.int32(np.rint(min(max(llr[place] * factor, -limit), limit)))
    for place in range(message_bits, graph.message_columns * size):
        channel[np.uint64(place)] = _FILLER

    num_rows, beliefs = 0, memory.beliefs
    for column in range(llr.size // size):
        source, start = channel[column * size :], 2 * column * graph.stride
        for lane in range(0, size, SHORT_WIDTH):
            store(beliefs, (start + lane,), load(source, (lane,)))
        store(beliefs, (start + size,), load(source, (0,)))
        memory.places[column], memory.rotations[column] = start, 0
    for row in graph.schedule:
        parity, heard = channel[min((graph.message_columns + row) * size, llr.size) : llr.size][:size], np.int16(0)
        for index in range(len(parity)):
            heard = np.int16(heard | parity[index])
        if row < CORE_ROWS or heard != 0:
            memory.rows[num_rows] = row
            num_rows += 1
    return num_rows


@inner_kernel
def _is_settled(graph: Graph, memory: DecoderMemory, excuses_unknown: bool) -> bool:
    """Whether the core rows' checks are all satisfied; if it `excuses_unknown`, those that have no unknown bit."""
    keep_loops_rolled()
    size, beliefs, parities = graph.size, memory.beliefs, memory.posterior
    known = memory.posterior[graph.stride :]
    for row in range(CORE_ROWS):
        first = graph.row_starts[row]
        for edge in range(first, graph.row_starts[row + 1]):
            column = graph.columns[edge]
            own = beliefs[memory.places[column] :]
            place = wrap(graph.shifts[edge] + size - memory.rotations[column], size)
            for lane in range(0, size, SHORT_WIDTH):
                belief = load(own, (wrap(place + lane, size),))
                store(parities, (lane,), load(parities, (lane,)) ^ belief if edge > first else belief)
                if excuses_unknown:
                    store(known, (lane,), where(belief == 0, belief, load(known, (lane,))) if edge > first else belief)
        for lane in range(0, size, SHORT_WIDTH):
            parity = load(parities, (lane,))
            if excuses_unknown:
                parity = where(load(known, (lane,)) == 0, broadcast_short(0), parity)
            if any_lane((parity < 0) & (short_lane_numbers() < size - lane)):
                return False
    return True


@inner_kernel
def read_beliefs(graph: Graph, memory: DecoderMemory, num_columns: int) -> None:
    """Undo the rotations of the first columns, into `memory.posterior`."""
    size, beliefs, posterior = graph.size, memory.beliefs, memory.posterior
    for column in range(num_columns):
        start, first = memory.places[column], wrap(size - memory.rotations[column], size)
        for lane in range(0, size, SHORT_WIDTH):
            store(posterior, (column * size + lane,), load(beliefs, (start + wrap(first + lane, size),)))


@inner_kernel
def _decide(graph: Graph, memory: DecoderMemory, message: np.ndarray) -> int:
    """Gives how many of the bits are unknown."""
    widen_loops()
    read_beliefs(graph, memory, graph.message_columns)
    posterior, unknown = memory.posterior, np.int16(0)
    for place in range(message.size):
        message[place] = posterior[place] < 0
        unknown = np.int16(unknown + (posterior[place] == 0))
    return unknown


@inner_kernel
def decode_block(
    graph: Graph,
    memory: DecoderMemory,
    llr: np.ndarray,
    scale: float,
    iterations: int,
    patience: int,
    crc: Crc,
    message: np.ndarray,
) -> int:
    """Decide `message` from a codeword's LLRs.

    It has passed, at once, when the core checks and the CRC hold with no bit unknown. A CRC of 16 bits alone would pass
    one failure in 65,536, and a block is tried many times. It is given up after `patience` iterations in a row without
    progress, unless that is 0.
    """
    num_rows, unknown, fewest, idle = _load(graph, memory, llr, scale, message.size), 0, np.inf, 0
    for iteration in range(iterations):
        unsatisfied, stalled, memory.iterations = 0, False, iteration + 1
        # A strong signal needs only the first rows, once.
        step = num_rows if iteration else CORE_ROWS
        for first in range(0, num_rows, step):
            unsatisfied += _update_rows(graph, memory, memory.rows[first : min(first + step, num_rows)], iteration == 0)
            ends = first + step >= num_rows
            if ends:
                fewest, idle = (unsatisfied, 0) if unsatisfied <= _PROGRESS * fewest else (fewest, idle + 1)
                stalled = idle == patience > 0
            is_last = stalled or (ends and iteration == iterations - 1)
            settled = _is_settled(graph, memory, is_last)
            if settled or is_last:
                unknown = _decide(graph, memory, message)
                if settled and unknown == 0 and remainder(crc, message) == 0:
                    return PASSED
        if stalled:
            return STALLED
    return STUCK if unknown >= graph.size else FAILED
