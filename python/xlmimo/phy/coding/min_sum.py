"""Layered min-sum decoding of one code block, in 16-bit integers, vectorised over the lifting size.

Plain min-sum keeps only the least reliable input of a check. Here the four least are joined by a close fit to
belief propagation's own rule, which costs little because it is done once per check and not once per edge.
Inside, a negative value means 1, so that the XOR of values has the parity in its sign.
"""

import numpy as np

from ..core.arena import Arena, empty, new
from ..simd.jit import helper, inline, inner_kernel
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
    load,
    short_lane_numbers,
    store,
    where,
)
from .crc import Crc, remainder
from .graph import CORE_ROWS, Graph, wrap

UNIT = 42.0  # Integer steps in an LLR of 1.
# A check can overrule any channel value, and no sum overflows: a column has at most 30 edges.
_LARGEST_INPUT, _LARGEST_MESSAGE, _FILLER = 840, 960, 3000

# How a block ends. One that is stuck has a column's worth of bits of which the checks could say nothing. One that has
# stalled was given up, and one that has failed ran out of iterations.
PASSED, STUCK, STALLED, FAILED = range(4)
# An iteration makes progress if it leaves no more than this share of the fewest unsatisfied checks so far.
_PROGRESS = 0.97


class DecoderMemory(Struct):
    channel: np.ndarray = array_field(np.int16, "bit")  # The quantised input, in codeword order.
    # Posteriors, each column left rotated as the last row to use it needed it.
    beliefs: np.ndarray = array_field(np.int16, "bit")
    rotations: np.ndarray = array_field(np.int64, "column")
    messages: np.ndarray = array_field(np.int16, "edge")  # From each check to each of its bits.
    # For each edge of the row in hand, where its column starts and its first check reads.
    origins: np.ndarray = array_field(np.int64, "edge")
    rows: np.ndarray = array_field(np.int64, "row")  # The rows that take part.
    posterior: np.ndarray = array_field(np.int16, "bit")  # The beliefs in codeword order, when asked for.


@helper
def make_memory(arena: Arena, graph: Graph) -> DecoderMemory:
    memory = new(arena, DecoderMemory)
    memory.channel = empty(arena, graph.num_columns * graph.size + SHORT_WIDTH, np.int16)
    memory.beliefs = empty(arena, graph.num_columns * graph.stride, np.int16)
    memory.rotations = empty(arena, graph.num_columns, np.int64)
    memory.messages = empty(arena, graph.columns.size * (graph.stride - SHORT_WIDTH), np.int16)
    memory.origins = empty(arena, 2 * graph.num_columns, np.int64)
    memory.rows = empty(arena, graph.num_rows, np.int64)
    memory.posterior = empty(arena, graph.num_columns * graph.size + SHORT_WIDTH, np.int16)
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


@helper
def _update_row(graph: Graph, memory: DecoderMemory, row: int) -> int:
    """Gives how many of the row's checks were not satisfied before."""
    size, stride, width, unsatisfied = graph.size, graph.stride, graph.stride - SHORT_WIDTH, 0
    beliefs, messages, origins, rotations = memory.beliefs, memory.messages, memory.origins, memory.rotations
    columns, shifts = graph.columns, graph.shifts
    first = graph.row_starts[row]
    degree = graph.row_starts[row + 1] - first
    for edge in range(degree):
        column, shift = columns[first + edge], shifts[first + edge]
        origins[2 * edge] = column * stride
        origins[2 * edge + 1] = wrap(shift + size - rotations[column], size)
        rotations[column] = shift

    # All of a column is read before any is written, as it goes back rotated. Meanwhile each message's place
    # holds the bit's belief without that message.
    for lane in range(0, size, SHORT_WIDTH):
        slot = first * width + lane * degree
        for edge in range(degree):
            belief = load(beliefs, (origins[2 * edge] + wrap(origins[2 * edge + 1] + lane, size),))
            store(messages, (slot + edge * SHORT_WIDTH,), belief - load(messages, (slot + edge * SHORT_WIDTH,)))

    for lane in range(0, size, SHORT_WIDTH):
        slot = first * width + lane * degree
        least = second = third = fourth = broadcast_short(_LARGEST_MESSAGE)
        signs = broadcast_short(0)
        for edge in range(degree):
            value = load(messages, (slot + edge * SHORT_WIDTH,))
            signs, reliability = signs ^ value, flip(value, value)
            fourth = at_most(fourth, at_least(third, reliability))
            third = at_most(third, at_least(second, reliability))
            second = at_most(second, at_least(least, reliability))
            least = at_most(least, reliability)
        unsatisfied += count_lanes(((signs < 0) | (least == 0)) & (short_lane_numbers() < size - lane))
        tail = _join(third, fourth)
        to_least, to_second, to_rest = _join(second, tail), _join(least, tail), _join(least, _join(second, fourth))
        for edge in range(degree):
            value = load(messages, (slot + edge * SHORT_WIDTH,))
            reliability = flip(value, value)
            message = where(reliability == least, to_least, where(reliability == second, to_second, to_rest))
            message = flip(message, signs ^ value)
            store(messages, (slot + edge * SHORT_WIDTH,), message)
            store(beliefs, (origins[2 * edge] + lane,), value + message)

    for edge in range(degree):
        store(beliefs, (origins[2 * edge] + size,), load(beliefs, (origins[2 * edge],)))
    return unsatisfied


@inner_kernel
def _load(graph: Graph, memory: DecoderMemory, llr: np.ndarray, scale: float, message_bits: int) -> int:
    """Start on a new block, and return the number of rows that can tell anything. Later columns may be cut off."""
    size, channel, width = graph.size, memory.channel, graph.stride - SHORT_WIDTH
    factor, limit = np.float32(-min(scale * UNIT, 1e38)), np.float32(_LARGEST_INPUT)
    for place in range(llr.size):
        channel[place] = np.int32(np.rint(min(max(llr[place] * factor, -limit), limit)))
    for place in range(message_bits, graph.message_columns * size):
        channel[np.uint64(place)] = _FILLER

    num_rows, beliefs, messages, stride = 0, memory.beliefs, memory.messages, graph.stride
    for column in range(llr.size // size):
        row, source, heard = column - graph.message_columns, channel[column * size :], np.int16(0)
        for index in range(size):
            heard = np.int16(heard | source[index])
        for lane in range(0, size, SHORT_WIDTH):
            store(beliefs, (column * stride + lane,), load(source, (lane,)))
        store(beliefs, (column * stride + size,), load(source, (0,)))
        memory.rotations[column] = 0
        if row >= 0 and (row < CORE_ROWS or heard != 0):
            memory.rows[num_rows] = row
            num_rows += 1
            for slot in range(graph.row_starts[row] * width, graph.row_starts[row + 1] * width, SHORT_WIDTH):
                store(messages, (slot,), broadcast_short(0))
    return num_rows


@helper
def _satisfied(graph: Graph, memory: DecoderMemory, row: int) -> bool:
    size = graph.size
    for lane in range(0, size, SHORT_WIDTH):
        signs = broadcast_short(0)
        for edge in range(graph.row_starts[row], graph.row_starts[row + 1]):
            column = graph.columns[edge]
            place = wrap(wrap(graph.shifts[edge] + size - memory.rotations[column], size) + lane, size)
            signs = signs ^ load(memory.beliefs, (column * graph.stride + place,))
        if any_lane((signs < 0) & (short_lane_numbers() < size - lane)):
            return False
    return True


@inner_kernel
def read_beliefs(graph: Graph, memory: DecoderMemory, num_columns: int) -> None:
    """Undo the rotations of the first columns, into `memory.posterior`."""
    size, stride, beliefs, posterior = graph.size, graph.stride, memory.beliefs, memory.posterior
    for column in range(num_columns):
        first = wrap(size - memory.rotations[column], size)
        for lane in range(0, size, SHORT_WIDTH):
            store(posterior, (column * size + lane,), load(beliefs, (column * stride + wrap(first + lane, size),)))


@inner_kernel
def _decide(graph: Graph, memory: DecoderMemory, message: np.ndarray) -> int:
    """Gives how many of the bits are unknown."""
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
    """Decide `message` from a codeword's LLRs. It has passed, at once, when its CRC holds with no bit unknown.

    It is given up after `patience` iterations in a row without progress, unless that is 0.
    """
    num_rows, unknown, fewest, idle = _load(graph, memory, llr, scale, message.size), 0, np.inf, 0
    for iteration in range(iterations):
        unsatisfied, stalled = 0, False
        for index in range(num_rows):
            unsatisfied += _update_row(graph, memory, memory.rows[index])
            ends = index == num_rows - 1
            # A strong signal needs only the first rows, once.
            if not (ends or (iteration == 0 and index % CORE_ROWS == CORE_ROWS - 1)):
                continue
            if ends:
                fewest, idle = (unsatisfied, 0) if unsatisfied <= _PROGRESS * fewest else (fewest, idle + 1)
                stalled = idle == patience > 0
            settled = True
            for row in range(CORE_ROWS):
                settled = settled and _satisfied(graph, memory, row)
            if settled or stalled or (ends and iteration == iterations - 1):
                unknown = _decide(graph, memory, message)
                if unknown == 0 and remainder(crc, message) == 0:
                    return PASSED
        if stalled:
            return STALLED
    return STUCK if unknown >= graph.size else FAILED
