"""Hands each block to CS-IGA or NCS-IGA, and takes back the vectors that settle.

Their vectors stop after different numbers of sweeps, which suits users across the lanes better than channels.
"""

from typing import Any, NamedTuple

import numpy as np

from ...modulation.posterior import Alphabets, alphabets, level_log_odds
from ...simd.jit import helper, inline, lean_kernel
from ...simd.planes import aligned_zeros
from ...simd.vectors import (
    WIDTH,
    any_lane,
    at_least,
    broadcast,
    conj,
    load,
    load_complex,
    power,
    store,
    transpose,
    where,
)
from ..arguments import DetectorSettings
from ..batch import Batch, Workspace
from ..by_user import cs_iga, ncs_iga
from ..by_user.coupling import worst_coupling
from ..by_user.prior import Prior, make_prior
from ..by_user.sweeps import Sweeps, make_sweeps
from .batch import FELL_BACK, ITERATIONS, Block, LaneBatch, finish, locate, pending, rotation

# The symbols handed over at once, which keeps a block within the second-level cache.
_MOST_SYMBOLS = 48


class _Bridge(NamedTuple):
    """A batch of WIDTH channels, and its arrays of any number of parts as [WIDTH, S, parts, P]."""

    batch: Batch
    variance: np.ndarray
    log_odds: np.ndarray
    outgoing: np.ndarray  # [P, parts, WIDTH], zero past the users
    outgoing_odds: np.ndarray  # [P, F, L, WIDTH]
    outgoing_odds_rows: np.ndarray  # The same as [P, F L, WIDTH].
    incoming: np.ndarray  # [P, 2, WIDTH]
    incoming_variance: np.ndarray  # [P, 1, WIDTH]
    effort: np.ndarray  # [2, WIDTH]


def settle(lanes: LaneBatch, phase: np.ndarray, llr: np.ndarray, settings: DetectorSettings, work: Workspace) -> None:
    symbols, tables = min(max(lanes.variance.shape[2], 1), _MOST_SYMBOLS), alphabets(settings.constellations)
    bridge, prior = work.state(_bridge, settings.constellations, symbols, phase.size > 0, llr.size > 0)
    linear = settings.algorithm == "cs-iga"
    iterations, damping = (cs_iga.ITERATIONS, cs_iga.DAMPING) if linear else (ncs_iga.ITERATIONS, 0.0)
    pace = settings.iterations or iterations, settings.damping or damping
    _settle(lanes, phase, llr, tables, bridge, prior, linear, *pace, work.state(make_sweeps))


def _bridge(work: Workspace, constellations: Any, symbols: int, rotated: bool, informed: bool) -> tuple[_Bridge, Prior]:
    batch, lanes = work.batch(np.zeros((WIDTH, symbols), np.int32)), work.lanes
    prior = make_prior(constellations, None, None, work)
    table = prior.points.shape[:2]
    if rotated:
        prior = prior._replace(rotation=work.array("rotation", WIDTH, symbols, 2, lanes))
    if informed:
        prior = prior._replace(
            log_odds=work.array("log odds", WIDTH, symbols, *table, lanes), closed_form=0, informed=True
        )
    odds = aligned_zeros(lanes, *table, WIDTH)
    bridge = _Bridge(
        batch,
        batch.variance[:, :, None],
        prior.log_odds.reshape(*prior.log_odds.shape[:2], -1, lanes),
        aligned_zeros(lanes, 2, WIDTH),
        odds,
        odds.reshape(lanes, -1, WIDTH),
        aligned_zeros(lanes, 2, WIDTH),
        aligned_zeros(lanes, 1, WIDTH),
        aligned_zeros(2, WIDTH),
    )
    return bridge, prior


@lean_kernel
def _settle(
    lanes: LaneBatch,
    phase: np.ndarray,
    llr: np.ndarray,
    tables: Alphabets,
    bridge: _Bridge,
    prior: Prior,
    linear: bool,
    iterations: int,
    damping: float,
    sweeps: Sweeps,
) -> None:
    users = lanes.gram.shape[1]
    for block in range(len(lanes.gram)):
        at = locate(lanes, block)
        if not _hand_over_gram(lanes.gram[block], bridge):
            continue
        for first in range(at.start, at.stop, bridge.variance.shape[1]):
            _hand_over_vectors(lanes, at, first, bridge)
            for symbol in range(first, min(first + bridge.variance.shape[1], at.stop)):
                if phase.size and not linear:
                    for user in range(users):
                        store(bridge.outgoing, (user, 0), rotation(phase, at, user, symbol))
                    _send(bridge.outgoing, prior.rotation, symbol - first)
                if llr.size:
                    for user in range(users):
                        own = llr[at.frame, user, symbol]
                        level_log_odds(tables, tables.of_user[user], own, at.lane, bridge.outgoing_odds[user])
                    _send(bridge.outgoing_odds_rows, bridge.log_odds, symbol - first)
            if linear:
                cs_iga.settle_batch(bridge.batch, iterations, damping, sweeps)
            else:
                ncs_iga.settle_batch(bridge.batch, prior, iterations, damping, sweeps)
            _take_back(lanes, at, first, phase, bridge)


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


@inline
def _is_heard(batch: Batch, channel: int) -> bool:
    total = 0.0
    for user in range(batch.num_users):
        total += batch.snr[channel, user]
    return total > 0


@helper
def _hand_over_vectors(lanes: LaneBatch, at: Block, first: int, bridge: _Bridge) -> None:
    batch, count = bridge.batch, min(bridge.variance.shape[1], at.stop - first)
    for row in range(count):
        for user in range(batch.num_users):
            store(bridge.outgoing, (user, 0), load_complex(lanes.symbols, (at.frame, user, first + row, at.lane)))
        _send(bridge.outgoing, batch.matched, row)
    for channel in range(WIDTH):
        heard = count if _is_heard(batch, channel) else 0
        for row in range(batch.pending.shape[1]):
            batch.pending[channel, row] = (
                row < heard and lanes.variance[at.frame, 0, first + row, at.lane + channel] < 0
            )
            batch.iterations[channel, row] = 0


@helper
def _take_back(lanes: LaneBatch, at: Block, first: int, phase: np.ndarray, bridge: _Bridge) -> None:
    batch = bridge.batch
    for row in range(min(bridge.variance.shape[1], at.stop - first)):
        symbol = first + row
        for channel in range(WIDTH):
            bridge.effort[FELL_BACK, channel] = batch.pending[channel, row]
            bridge.effort[ITERATIONS, channel] = batch.iterations[channel, row]
        fell_back, sweeps = load(bridge.effort, (FELL_BACK, 0)), load(bridge.effort, (ITERATIONS, 0))
        settled = pending(lanes, at, symbol) & (fell_back == 0.0) & (sweeps > 0.0)
        index = (at.slot, FELL_BACK, symbol, at.lane)
        store(lanes.effort, index, where(settled, 0.0, load(lanes.effort, index)))
        store(lanes.effort, (at.slot, ITERATIONS, symbol, at.lane), sweeps)
        _fetch(batch.mean, row, bridge.incoming)
        _fetch(bridge.variance, row, bridge.incoming_variance)
        for user in range(batch.num_users):
            mean = load_complex(bridge.incoming, (user, 0))
            if phase.size:
                mean *= conj(rotation(phase, at, user, symbol))
            finish(lanes, at, user, symbol, settled, mean, load(bridge.incoming_variance, (user, 0, 0)))
