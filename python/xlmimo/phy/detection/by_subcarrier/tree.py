"""The breadth-first search of WIDTH received vectors, with a constellation's points across the lanes.

A node has decided the users of the levels above it. Its weight is the probability of those decisions, with the users
below still Gaussian. Deciding x for a user whose likelihood has mean z and precision r multiplies the weight by

    prior(x) CN(x; z, 1 / r) / CN(m; z, 1 / r + 1 / p)

A child with more than a set share of its level's weight becomes a node. The others are not thrown away: they stay
open, and count with the weight that they have. So every bit has a counter-hypothesis, and a list that is too short
makes the result less sharp, not too sure. All the vectors' nodes share one loop, so that none waits on another.
"""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, empty, zeros
from ...modulation.posterior import Alphabets, point_of
from ...simd.hints import merged, one_vector_wide
from ...simd.jit import helper, inline, inner_kernel
from ...simd.masks import lane_bits, lowest_bit
from ...simd.memory import load, store, transpose
from ...simd.vectors import (
    WIDTH,
    Vector,
    at_least,
    broadcast,
    complex_of,
    exp,
    lane_sum,
    log,
    multiply_add,
    power,
    where,
)
from .ordering import LOG_SCALE, MEAN_IMAG, MEAN_REAL, PRECISION, SHARPNESS, UNBIAS, USER, Ordering

# The arrays are flat and their indices unsigned, since working out addresses would take longer than the arithmetic.
_ZERO, _ONE, _STEP, _RECORD = np.array([0, 1, WIDTH, 8], np.uintp)
# A node's numbers: its likelihood's mean and precision, the logarithm of its weight, and the weight under it.
_REAL, _IMAG, _SHARPNESS, _LOG_WEIGHT, _BELOW = np.arange(5, dtype=np.uintp)
# Its links: its lane, the span of its user's points, what takes those to its lane's, its parent, and its own point.
_LANE, _FIRST, _STOP, _TO_LANE, _PARENT, _POINT = np.arange(6, dtype=np.uintp)
_NOTHING, _FAR_AWAY = -1e37, 1e9


class Tree(NamedTuple):
    """Q is the most points of any user, in whole vectors."""

    real: np.ndarray  # [N Q]: the points in label order, as is the next. Those that pad a user's are far away.
    imag: np.ndarray
    spans: np.ndarray  # [2 N]: where each user's start and stop
    log_prior: np.ndarray  # [WIDTH N Q], set by the caller
    weights: np.ndarray  # [WIDTH N Q]: the result, each point's posterior up to a factor for each lane
    undecided: np.ndarray  # [N, WIDTH]: and the weight that was left open above the user's level
    numbers: np.ndarray  # [node 8]
    links: np.ndarray  # [node 8]
    shifts: np.ndarray  # [node level] complex
    starts: np.ndarray  # [N + 1]: each level's first node
    tops: np.ndarray  # [N, WIDTH]: each level's largest log weight
    bars: np.ndarray  # [N, WIDTH]: how far from that a child becomes a node
    maxima: np.ndarray  # [WIDTH, WIDTH]: a row for each lane to gather in, as is the next
    sums: np.ndarray
    tile: np.ndarray  # [WIDTH, WIDTH]


@inner_kernel
def make_tree(arena: Arena, tables: Alphabets, widths: np.ndarray, longest_list: int) -> Tree:
    """`widths` [N] are the users' bits a symbol."""
    users, size = len(widths), WIDTH
    for width in widths:
        size = max(size, 1 << width)
    planes, spans = empty(arena, (2, users * size)), empty(arena, 2 * users, np.uint32)
    for user in range(users):
        spans[2 * user], spans[2 * user + 1] = user * size, user * size + (1 << widths[user])
        for label in range(size):
            point = complex(_FAR_AWAY, _FAR_AWAY)
            if label < 1 << widths[user]:
                point = point_of(tables, tables.of_user[user], label)
            planes[0, user * size + label], planes[1, user * size + label] = point.real, point.imag
    by_point, by_user = zeros(arena, (2, WIDTH * users * size)), zeros(arena, (3, users, WIDTH))
    tiles, nodes = zeros(arena, (3, WIDTH, WIDTH)), WIDTH * (1 + longest_list * (users - 1))
    for row in range(WIDTH):
        store(tiles, (0, row, 0), broadcast(_NOTHING))
    return Tree(
        planes[0],
        planes[1],
        spans,
        by_point[0],
        by_point[1],
        by_user[0],
        empty(arena, nodes * np.intp(_RECORD)),
        empty(arena, nodes * np.intp(_RECORD), np.uint32),
        empty(arena, nodes * users, np.complex64),
        zeros(arena, users + 1, np.uintp),
        by_user[1],
        by_user[2],
        tiles[0],
        tiles[1],
        tiles[2],
    )


@inline
def _children(tree: Tree, at: int, first: int) -> Vector:
    """The log weights of WIDTH children of the node whose record is `at`, from point `first` on."""
    real = load(tree.real, (first,)) - tree.numbers[at + _REAL]
    imag = load(tree.imag, (first,)) - tree.numbers[at + _IMAG]
    known = load(tree.log_prior, (tree.links[at + _TO_LANE] + first,)) + tree.numbers[at + _LOG_WEIGHT]
    return multiply_add(power(complex_of(real, imag)), -tree.numbers[at + _SHARPNESS], known)


@inline
def _make_node(tree: Tree, level: np.ndarray, at: int, lane: int, shift: complex, log_weight: float) -> None:
    unbias, user = level[UNBIAS, lane], np.uintp(np.int32(level[USER, lane]))
    surprise = (shift.real * shift.real + shift.imag * shift.imag) * level[PRECISION, lane] * unbias
    tree.numbers[at + _REAL] = level[MEAN_REAL, lane] + shift.real * unbias
    tree.numbers[at + _IMAG] = level[MEAN_IMAG, lane] + shift.imag * unbias
    tree.numbers[at + _SHARPNESS] = level[SHARPNESS, lane]
    tree.numbers[at + _LOG_WEIGHT] = log_weight + surprise + level[LOG_SCALE, lane]
    tree.numbers[at + _BELOW] = 0
    tree.links[at + _LANE], tree.links[at + _TO_LANE] = lane, lane * np.uintp(len(tree.real))
    tree.links[at + _FIRST], tree.links[at + _STOP] = tree.spans[user + user], tree.spans[user + user + _ONE]


@helper
def _gathered(rows: np.ndarray, tile: np.ndarray, start: float) -> tuple[Vector, Vector]:
    """The sum and the maximum of each lane's row. The rows go back to `start`."""
    transpose(rows, (0, 0), WIDTH, tile, (0, 0), WIDTH)
    total, most = broadcast(0.0), broadcast(start)
    for row in range(0, WIDTH * WIDTH, WIDTH):
        total, most = total + load(tile, (0, row)), at_least(load(tile, (0, row)), most)
        store(rows, (0, row), broadcast(start))
    return total, most


@helper
def search(tree: Tree, ordering: Ordering, depth: int, lanes: int, list_size: Vector) -> None:
    """Fill `weights` and `undecided` for the lanes whose bits are set. The share is one over `list_size`."""
    tree, ordering = one_vector_wide((tree, ordering))
    count, log_share = _ZERO, -log(list_size)
    while lanes:
        root, lanes = np.uintp(lowest_bit(lanes)), lanes & (lanes - 1)
        for level in range(depth):
            user = np.uintp(np.int32(ordering.levels[level, USER, root]))
            tree.shifts[count * depth + level] = complex(ordering.shifts[user, 0, root], ordering.shifts[user, 1, root])
        _make_node(tree, ordering.levels[0], count * _RECORD, root, tree.shifts[count * depth], np.float32(0))
        count += _ONE
    best_open = top = broadcast(_NOTHING)
    for level in range(depth):
        start, tree.starts[level + _ONE], tops = tree.starts[level], count, tree.tops[level]
        for node in range(start, count):
            at = node * _RECORD
            row, first = (tree.links[at + _LANE], 0), np.uintp(tree.links[at + _FIRST])
            while first < tree.links[at + _STOP]:
                store(tree.maxima, row, at_least(_children(tree, at, first), load(tree.maxima, row)))
                first += _STEP
        top = _gathered(tree.maxima, tree.tile, np.float32(_NOTHING))[1]
        store(tops, (0,), top)
        store(tree.bars, (level, 0), broadcast(np.inf))
        if level + _ONE == depth:
            break
        for node in range(start, count):
            at = node * _RECORD
            lane, first = tree.links[at + _LANE], np.uintp(tree.links[at + _FIRST])
            while first < tree.links[at + _STOP]:
                store(tree.sums, (lane, 0), load(tree.sums, (lane, 0)) + exp(_children(tree, at, first) - tops[lane]))
                first += _STEP
        whole = log(_gathered(tree.sums, tree.tile, np.float32(0))[0])
        store(tree.bars, (level, 0), at_least(whole, best_open - top) + log_share)
        count = _branch(tree, ordering, level, depth)
        best_open = at_least(_gathered(tree.maxima, tree.tile, np.float32(_NOTHING))[1], best_open)
    _add_up(tree, ordering.levels, depth, at_least(top, best_open))


@merged
def _branch(tree: Tree, ordering: Ordering, level: int, depth: int) -> int:
    """Make the next level's nodes, and give the number of nodes so far. `maxima` gathers what stays open."""
    levels, gains, tops, bars = ordering.levels, ordering.gains[level], tree.tops[level], tree.bars[level]
    here, below, count = levels[level], levels[level + _ONE], tree.starts[level + _ONE]
    for node in range(tree.starts[level], count):
        at = node * _RECORD
        lane, first = np.uintp(tree.links[at + _LANE]), np.uintp(tree.links[at + _FIRST])
        mean = complex(here[MEAN_REAL, lane], here[MEAN_IMAG, lane]) + tree.shifts[node * depth + level]
        while first < tree.links[at + _STOP]:
            children = _children(tree, at, first)
            likely = children - tops[lane] > bars[lane]
            store(tree.maxima, (lane, 0), at_least(where(likely, _NOTHING, children), load(tree.maxima, (lane, 0))))
            store(tree.tile, (0, 0), children)
            left = lane_bits(likely)
            while left and count * _RECORD < np.uintp(len(tree.links)):
                place, left = np.uintp(lowest_bit(left)), left & (left - 1)
                step = complex(tree.real[first + place], tree.imag[first + place]) - mean
                for later in range(level + _ONE, depth):
                    user = np.uintp(np.int32(levels[later, USER, lane]))
                    gain = complex(gains[user, 0, lane], gains[user, 1, lane])
                    tree.shifts[count * depth + later] = tree.shifts[node * depth + later] + gain * step
                child = count * _RECORD
                _make_node(tree, below, child, lane, tree.shifts[count * depth + level + _ONE], tree.tile[0, place])
                tree.links[child + _PARENT] = at
                tree.links[child + _POINT] = tree.links[at + _TO_LANE] + first + place
                count += _ONE
            first += _STEP
    return count


@helper
def _add_up(tree: Tree, levels: np.ndarray, depth: int, largest: Vector) -> None:
    """From the leaves to the roots, relative to each lane's `largest` log weight."""
    tree, levels = one_vector_wide((tree, levels))
    weights, unit, left_open = tree.weights, tree.tile[0], tree.tile[1]
    store(unit, (0,), largest)
    for index in range(0, len(weights), WIDTH):
        store(weights, (index,), broadcast(0.0))
    for step in range(depth):
        level = depth - _ONE - step
        tops, bars = tree.tops[level], tree.bars[level]
        store(left_open, (0,), broadcast(0.0))
        for node in range(tree.starts[level], tree.starts[level + _ONE]):
            at, total = node * _RECORD, broadcast(0.0)
            lane, first = tree.links[at + _LANE], np.uintp(tree.links[at + _FIRST])
            while first < tree.links[at + _STOP]:
                children, points = _children(tree, at, first), (tree.links[at + _TO_LANE] + first,)
                weight = where(children - tops[lane] > bars[lane], 0.0, exp(children - unit[lane]))
                store(weights, points, load(weights, points) + weight)
                total += weight
                first += _STEP
            own = lane_sum(total)
            left_open[lane] += own
            tree.numbers[at + _BELOW] += own
        for node in range(tree.starts[level], tree.starts[level + _ONE] if level else _ZERO):
            at = node * _RECORD
            tree.numbers[tree.links[at + _PARENT] + _BELOW] += tree.numbers[at + _BELOW]
            weights[tree.links[at + _POINT]] += tree.numbers[at + _BELOW]
        # What is open at this level is undecided for the users of the levels below, which this loop has passed.
        placed = load(levels, (level, USER, 0))
        for user in range(len(levels)):
            so_far = load(tree.undecided, (user, 0)) + load(left_open, (0,))
            store(tree.undecided, (user, 0), where(placed == user, 0.0, so_far))
