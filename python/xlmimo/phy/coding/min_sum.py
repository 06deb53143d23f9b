"""Layered min-sum decoding of one code block, in 16-bit integers, vectorised over the lifting size.

Plain min-sum keeps only the least reliable input of a check. Here the four least are joined by a close fit to
belief propagation's own rule, which costs little because it is done once per check and not once per edge.
Inside, a negative value means 1, so that the XOR of values has the parity in its sign.
"""

from typing import NamedTuple

import numpy as np

from ..simd.jit import helper, inline
from ..simd.planes import aligned_shorts
from ..simd.vectors import (
    SHORT_WIDTH,
    Vector,
    any_lane,
    at_least,
    at_most,
    broadcast_short,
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

# How a block ends. One that is stuck has a column's worth of bits of which the checks could say nothing.
PASSED, STUCK, FAILED = range(3)


class DecoderMemory(NamedTuple):
    channel: np.ndarray  # The quantised input, in codeword order.
    beliefs: np.ndarray  # Posteriors, each column left rotated as the last row to use it needed it.
    rotations: np.ndarray
    messages: np.ndarray  # From each check to each of its bits.
    origins: np.ndarray  # For each edge of the row in hand, where its column starts and its first check reads.
    rows: np.ndarray  # The rows that take part.
    posterior: np.ndarray  # The beliefs in codeword order, when asked for.


def make_memory(graph: Graph) -> DecoderMemory:
    return DecoderMemory(
        channel=aligned_shorts(graph.num_columns * graph.size + SHORT_WIDTH),
        beliefs=aligned_shorts(graph.num_columns * graph.stride),
        rotations=np.empty(graph.num_columns, np.int64),
        messages=aligned_shorts(graph.columns.size * (graph.stride - SHORT_WIDTH)),
        origins=np.empty(2 * graph.num_columns, np.int64),
        rows=np.empty(graph.num_rows, np.int64),
        posterior=aligned_shorts(graph.num_columns * graph.size + SHORT_WIDTH),
    )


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
def _update_row(graph: Graph, memory: DecoderMemory, row: int) -> None:
    size, width = graph.size, graph.stride - SHORT_WIDTH
    beliefs, messages, origins = memory.beliefs, memory.messages, memory.origins
    first = graph.row_starts[row]
    degree = graph.row_starts[row + 1] - first
    for edge in range(degree):
        column, shift = graph.columns[first + edge], graph.shifts[first + edge]
        origins[2 * edge] = column * graph.stride
        origins[2 * edge + 1] = wrap(shift + size - memory.rotations[column], size)
        memory.rotations[column] = shift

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


@helper
def _load(graph: Graph, memory: DecoderMemory, llr: np.ndarray, scale: float, message_bits: int) -> int:
    """Start on a new block, and return the number of rows that can tell anything. Later columns may be cut off."""
    size, channel, width = graph.size, memory.channel, graph.stride - SHORT_WIDTH
    factor, limit = np.float32(-min(scale * UNIT, 1e38)), np.float32(_LARGEST_INPUT)
    for place in range(llr.size):
        channel[place] = np.int32(np.rint(min(max(llr[place] * factor, -limit), limit)))
    for place in range(message_bits, graph.message_columns * size):
        channel[np.uint64(place)] = _FILLER

    num_rows = 0
    for column in range(llr.size // size):
        row, source, heard = column - graph.message_columns, channel[column * size :], np.int16(0)
        for index in range(size):
            heard = np.int16(heard | source[index])
        for lane in range(0, size, SHORT_WIDTH):
            store(memory.beliefs, (column * graph.stride + lane,), load(source, (lane,)))
        store(memory.beliefs, (column * graph.stride + size,), load(source, (0,)))
        memory.rotations[column] = 0
        if row >= 0 and (row < CORE_ROWS or heard != 0):
            memory.rows[num_rows] = row
            num_rows += 1
            for slot in range(graph.row_starts[row] * width, graph.row_starts[row + 1] * width, SHORT_WIDTH):
                store(memory.messages, (slot,), broadcast_short(0))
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


@helper
def read_beliefs(graph: Graph, memory: DecoderMemory, num_columns: int) -> None:
    """Undo the rotations of the first columns, into `memory.posterior`."""
    size = graph.size
    for column in range(num_columns):
        for lane in range(0, size, SHORT_WIDTH):
            place = wrap(wrap(size - memory.rotations[column], size) + lane, size)
            store(memory.posterior, (column * size + lane,), load(memory.beliefs, (column * graph.stride + place,)))


@helper
def decode_block(
    graph: Graph, memory: DecoderMemory, llr: np.ndarray, scale: float, iterations: int, crc: Crc, message: np.ndarray
) -> int:
    """Decide `message` from a codeword's LLRs. It has passed, at once, when its CRC holds with no bit unknown."""
    num_rows, unknown = _load(graph, memory, llr, scale, message.size), 0
    for iteration in range(iterations):
        for index in range(num_rows):
            _update_row(graph, memory, memory.rows[index])
            ends = index == num_rows - 1
            # A strong signal needs only the first rows, once.
            if not (ends or (iteration == 0 and index % CORE_ROWS == CORE_ROWS - 1)):
                continue
            settled = True
            for row in range(CORE_ROWS):
                settled = settled and _satisfied(graph, memory, row)
            if settled or (ends and iteration == iterations - 1):
                read_beliefs(graph, memory, graph.message_columns)
                unknown = 0
                for place in range(message.size):
                    message[place] = memory.posterior[place] < 0
                    unknown += memory.posterior[place] == 0
                if unknown == 0 and remainder(crc, message) == 0:
                    return PASSED
    return STUCK if unknown >= graph.size else FAILED
