"""Hands each block to CS-IGA or NCS-IGA, and takes back the vectors that settle.

Their vectors stop after different numbers of sweeps, which suits users across the lanes better than channels.
"""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, empty, zeros
from ...modulation.posterior import Alphabets, level_log_odds
from ...simd.jit import helper, inline, inner_kernel
from ...simd.memory import load, load_complex, store, transpose
from ...simd.structs import reshaped
from ...simd.vectors import WIDTH, any_lane, at_least, broadcast, conj, padded, power, where
from ..batch import Batch
from ..by_user import cs_iga, ncs_iga
from ..by_user.coupling import worst_coupling
from ..by_user.prior import Prior
from .batch import FELL_BACK, ITERATIONS, Block, LaneBatch, finish, locate, pending, rotation

# The symbols handed over at once, which keeps a block within the second-level cache.
_MOST_SYMBOLS = 48


class Iga(NamedTuple):
    linear: bool  # Whether it is CS-IGA.
    iterations: int
    damping: float
    prior: tuple[np.ndarray, np.ndarray, bool, int]  # As `user_tables` gives it.


class _Bridge(NamedTuple):
    batch: Batch  # Of WIDTH channels.
    outgoing: np.ndarray  # [P, 2, WIDTH], zero past the users
    incoming: np.ndarray  # [P, 2, WIDTH]
    incoming_variance: np.ndarray  # [P, 1, WIDTH]


@helper
def _new_bridge(arena: Arena, users: int, symbols: int) -> _Bridge:
    lanes = padded(users)
    gram, snr = zeros(arena, (WIDTH, lanes, 2, lanes)), zeros(arena, (WIDTH, lanes))
    means, variance = zeros(arena, (2, WIDTH, symbols, 2, lanes)), zeros(arena, (WIDTH, symbols, lanes))
    marks, sweeps = empty(arena, (WIDTH, symbols), np.bool_), empty(arena, (WIDTH, symbols), np.int32)
    batch = Batch(gram, snr, means[0], means[1], variance, marks, sweeps, users)
    planes = zeros(arena, (2, lanes, 2, WIDTH))
    return _Bridge(batch, planes[0], planes[1], zeros(arena, (lanes, 1, WIDTH)))


@inner_kernel
def settle(arena: Arena, lanes: LaneBatch, tables: Alphabets, iga: Iga) -> None:
    (_, users, length, _), phase, llr = lanes.variance.shape, lanes.phase, lanes.prior
    (points, log_odds, qam, closed_form), symbols, informed = iga.prior, min(length, _MOST_SYMBOLS), llr.size > 0
    bridge, (factors, levels, _, width) = _new_bridge(arena, users, symbols), points.shape
    rotations = zeros(arena, (WIDTH if phase.size and not iga.linear else 0, symbols, 2, width))
    odds, weights = zeros(arena, (width, factors, levels, WIDTH)), empty(arena, (levels, 2, WIDTH))
    if informed:
        log_odds, closed_form = zeros(arena, (WIDTH, symbols, factors, levels, width)), 0
    prior = Prior(points, log_odds, rotations, weights, qam, closed_form, informed)
    for block in range(len(lanes.gram)):
        at = locate(lanes, block)
        if not _hand_over_gram(lanes.gram[block], bridge):
            continue
        for first in range(at.start, at.stop, symbols):
            _hand_over_vectors(lanes, at, first, bridge)
            for symbol in range(first, min(first + symbols, at.stop)):
                if rotations.size:
                    for user in range(users):
                        store(bridge.outgoing, (user, 0), rotation(phase, at, user, symbol))
                    _send(bridge.outgoing, rotations, symbol - first)
                if informed:
                    for user in range(users):
                        level_log_odds(tables, tables.of_user[user], llr[at.frame, user, symbol], at.lane, odds[user])
                    target = reshaped(log_odds, (WIDTH, symbols, factors * levels, width))
                    _send(reshaped(odds, (width, factors * levels, WIDTH)), target, symbol - first)
            if iga.linear:
                cs_iga.settle(arena, bridge.batch, iga.iterations, iga.damping)
            else:
                ncs_iga.settle(arena, bridge.batch, prior, iga.iterations, iga.damping)
            _take_back(lanes, at, first, bridge)


@helper
def _send(source: np.ndarray, target: np.ndarray, row: int) -> None:
    """target[channel, row, part, user] = source[user, part, channel]."""
    for part in range(source.shape[1]):
        for user in range(0, len(source), WIDTH):
            transpose(source, (user, part, 0), source[0].size, target, (0, row, part, user), target[0].size)


@helper
def _fetch(source: np.ndarray, row: int, target: np.ndarray) -> None:
    """The reverse of `_send`."""
    for part in range(target.shape[1]):
        for user in range(0, len(target), WIDTH):
            transpose(source, (0, row, part, user), source[0].size, target, (user, part, 0), target[0].size)


@helper
def _hand_over_gram(gram: np.ndarray, bridge: _Bridge) -> bool:
    """Unless the guard would refuse all of these channels for their coupling."""
    if not _any_loose(gram, bridge.incoming_variance):
        return False
    batch, users = bridge.batch, len(gram)
    for row in range(users):
        for user in range(users):
            store(bridge.outgoing, (user, 0), load_complex(gram, (user, row, 0)))
        _send(bridge.outgoing, batch.gram, row)
        for channel in range(WIDTH):
            batch.snr[channel, row] = gram[row, row, 0, channel]
    return True


@inline
def _any_loose(gram: np.ndarray, scales: np.ndarray) -> bool:
    largest, strongest = broadcast(0.0), broadcast(0.0)
    for user in range(len(gram)):
        snr = load(gram, (user, user, 0, 0))
        store(scales, (user, 0, 0), 1.0 / (snr + 1.0))
        strongest = at_least(snr, strongest)
    for user in range(len(gram)):
        total = broadcast(0.0)
        for other in range(len(gram)):
            if other != user:
                total += power(load_complex(gram, (user, other, 0))) * load(scales, (other, 0, 0))
        largest = at_least(total * load(scales, (user, 0, 0)), largest)
    # A little slack leaves a channel on the edge to the guard itself, whatever is in the other lanes.
    return any_lane((largest < worst_coupling(len(gram)) * 1.001) & (strongest > 0.0))


@helper
def _hand_over_vectors(lanes: LaneBatch, at: Block, first: int, bridge: _Bridge) -> None:
    batch, count = bridge.batch, min(bridge.batch.pending.shape[1], at.stop - first)
    for row in range(count):
        for user in range(batch.num_users):
            store(bridge.outgoing, (user, 0), load_complex(lanes.symbols, (at.frame, user, first + row, at.lane)))
        _send(bridge.outgoing, batch.matched, row)
    for channel in range(WIDTH):
        heard = count if batch.snr[channel].sum() > 0 else 0
        for row in range(batch.pending.shape[1]):
            batch.pending[channel, row] = (
                row < heard and lanes.variance[at.frame, 0, first + row, at.lane + channel] < 0
            )
            batch.iterations[channel, row] = 0


@helper
def _take_back(lanes: LaneBatch, at: Block, first: int, bridge: _Bridge) -> None:
    batch, phase, effort = bridge.batch, lanes.phase, bridge.incoming[0]
    variance = reshaped(batch.variance, (WIDTH, batch.pending.shape[1], 1, batch.snr.shape[1]))
    for row in range(min(batch.pending.shape[1], at.stop - first)):
        symbol = first + row
        for channel in range(WIDTH):
            effort[FELL_BACK, channel] = batch.pending[channel, row]
            effort[ITERATIONS, channel] = batch.iterations[channel, row]
        fell_back, sweeps = load(effort, (FELL_BACK, 0)), load(effort, (ITERATIONS, 0))
        settled = pending(lanes, at, symbol) & (fell_back == 0.0) & (sweeps > 0.0)
        index = (at.frame, symbol, FELL_BACK, at.lane)
        store(lanes.effort, index, where(settled, 0.0, load(lanes.effort, index)))
        store(lanes.effort, (at.frame, symbol, ITERATIONS, at.lane), sweeps)
        _fetch(batch.mean, row, bridge.incoming)
        _fetch(variance, row, bridge.incoming_variance)
        for user in range(batch.num_users):
            mean = load_complex(bridge.incoming, (user, 0))
            if phase.size:
                mean *= conj(rotation(phase, at, user, symbol))
            finish(lanes, at, user, symbol, settled, mean, load(bridge.incoming_variance, (user, 0, 0)))
