"""Expectation propagation with a received vector in each lane, and so site precisions of its own for each.

The steps on each symbol are those of `sites`. Where most of a block's lanes are finished already, the others wait in
a queue until they fill a vector. A lane's result does not depend on its neighbours.
"""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, zeros
from ...modulation.posterior import Alphabets, level_log_odds, user_moments
from ...simd.hints import merged, one_vector_wide
from ...simd.jit import helper, inline, inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, at_most, broadcast, conj, lane_sum, power, where
from ..batch import sound_or_erased
from ..sites import cavity, first_precision, hedged, next_precision, next_site_mean, pair_limit
from .batch import Block, LaneBatch, finish, locate, pending, rotation
from .cholesky import LaneFactors, dot, factor, factors, solve

# Moving a vector into the queue costs about what a lane's share of EP does, so it pays under half the lanes.
_FEWEST_IN_PLACE = WIDTH // 2


class _Vectors(NamedTuple):
    matched: np.ndarray  # [N, 2, WIDTH], as is the next
    rotation: np.ndarray
    log_odds: np.ndarray  # [N, F, L, WIDTH]
    limits: np.ndarray  # [N, WIDTH]: each user's least `pair_limit`


class _LaneEpState(NamedTuple):
    site_mean: np.ndarray  # [N, 2, WIDTH], as are the next three
    correction: np.ndarray
    mean: np.ndarray
    first_mean: np.ndarray
    variance: np.ndarray  # [N, WIDTH], as are the next two
    first_variance: np.ndarray
    first_posterior: np.ndarray
    weights: np.ndarray  # [L, 2, WIDTH]


class _Queue(NamedTuple):
    gram: np.ndarray  # [N, N, 2, WIDTH]
    vectors: _Vectors
    places: np.ndarray  # [WIDTH, 3]: each lane's frame, symbol and subcarrier


class _Plan(NamedTuple):
    iterations: int
    damping: float
    hedge: bool
    informed: bool


@helper
def _vectors(arena: Arena, users: int, tables: Alphabets) -> _Vectors:
    planes = zeros(arena, (2, users, 2, WIDTH))
    log_odds = zeros(arena, (users, tables.points.shape[1], tables.points.shape[2], WIDTH))
    return _Vectors(planes[0], planes[1], log_odds, zeros(arena, (users, WIDTH)))


@inner_kernel
def propagate(arena: Arena, batch: LaneBatch, tables: Alphabets, iterations: int, damping: float, guard: bool) -> None:
    """Finish the pending vectors. The first iteration is LMMSE."""
    plan = _Plan(iterations, damping, guard and iterations > 1, batch.prior.size > 0)
    users, waiting, phase, prior = batch.gram.shape[1], np.intp(0), batch.phase, batch.prior
    using, vectors = factors(arena, users), _vectors(arena, users, tables)
    means, variances = zeros(arena, (4, users, 2, WIDTH)), zeros(arena, (3, users, WIDTH))
    weights = zeros(arena, (tables.points.shape[2], 2, WIDTH))
    state = _LaneEpState(means[0], means[1], means[2], means[3], variances[0], variances[1], variances[2], weights)
    grams, places = zeros(arena, (users, users, 2, WIDTH)), zeros(arena, (WIDTH, 3), np.intp)
    queue = _Queue(grams, _vectors(arena, users, tables), places)
    for block in range(len(batch.gram)):
        at, gram, measured = locate(batch, block), batch.gram[block], not plan.hedge
        for symbol in range(at.start, at.stop):
            mask = pending(batch, at, symbol)
            count = lane_sum(where(mask, 1.0, 0.0))
            if count == 0:
                continue
            if not measured:
                _find_limits(gram, vectors.limits)
                measured = True
            for user in range(users):
                store(vectors.matched, (user, 0), load_complex(batch.symbols, (at.frame, user, symbol, at.lane)))
                store(vectors.rotation, (user, 0), rotation(phase, at, user, symbol))
                if plan.informed:
                    llr = prior[at.frame, user, symbol]
                    level_log_odds(tables, tables.of_user[user], llr, at.lane, vectors.log_odds[user])
            if count >= _FEWEST_IN_PLACE:
                _iterate(gram, vectors, tables, plan, using, state)
                for user in range(users):
                    mean, variance = load_complex(state.mean, (user, 0)), load(state.variance, (user, 0))
                    finish(batch, at, user, symbol, mask, mean, variance)
                continue
            for lane in range(WIDTH):
                if batch.variance[at.frame, 0, symbol, at.lane + lane] < 0:
                    _enqueue(gram, vectors, plan.informed, at, symbol, lane, queue, waiting)
                    waiting += 1
                if waiting == WIDTH:
                    _finish_queue(batch, queue, waiting, tables, plan, using, state)
                    waiting = np.intp(0)
    if waiting:
        _finish_queue(batch, queue, waiting, tables, plan, using, state)


@merged
def _find_limits(gram: np.ndarray, limits: np.ndarray) -> None:
    for user in range(len(gram)):
        own, least = load(gram, (user, user, 0, 0)), broadcast(np.inf)
        for other in range(user):
            limit = pair_limit(own, load(gram, (other, other, 0, 0)), load_complex(gram, (user, other, 0)))
            store(limits, (other, 0), at_most(limit, load(limits, (other, 0))))
            least = at_most(limit, least)
        store(limits, (user, 0), least)


@merged
def _copy_lane(source: np.ndarray, lane: int, target: np.ndarray, to_lane: int) -> None:
    for row in range(0, source.size, WIDTH):
        target.flat[np.uintp(row + to_lane)] = source.flat[np.uintp(row + lane)]


@merged
def _enqueue(
    gram: np.ndarray, vectors: _Vectors, informed: bool, at: Block, symbol: int, lane: int, queue: _Queue, place: int
) -> None:
    _copy_lane(gram, lane, queue.gram, place)
    _copy_lane(vectors.matched, lane, queue.vectors.matched, place)
    _copy_lane(vectors.rotation, lane, queue.vectors.rotation, place)
    _copy_lane(vectors.limits, lane, queue.vectors.limits, place)
    if informed:
        _copy_lane(vectors.log_odds, lane, queue.vectors.log_odds, place)
    queue.places[place, 0], queue.places[place, 1], queue.places[place, 2] = at.frame, symbol, at.lane + lane


@helper
def _finish_queue(
    batch: LaneBatch, queue: _Queue, count: int, tables: Alphabets, plan: _Plan, using: LaneFactors, state: _LaneEpState
) -> None:
    _iterate(queue.gram, queue.vectors, tables, plan, using, state)
    for user in range(len(state.mean)):
        mean, variance = sound_or_erased(load_complex(state.mean, (user, 0)), load(state.variance, (user, 0)))
        store(state.mean, (user, 0), mean)
        store(state.variance, (user, 0), variance)
        for lane in range(count):
            frame, symbol, subcarrier = queue.places[lane, 0], queue.places[lane, 1], queue.places[lane, 2]
            batch.symbols[frame, user, symbol, 0, subcarrier] = state.mean[user, 0, lane]
            batch.symbols[frame, user, symbol, 1, subcarrier] = state.mean[user, 1, lane]
            batch.variance[frame, user, symbol, subcarrier] = state.variance[user, lane]


@inline
def _iterate(
    gram: np.ndarray, vectors: _Vectors, tables: Alphabets, plan: _Plan, using: LaneFactors, state: _LaneEpState
) -> None:
    """Leaves the likelihoods in `state`, with each user's rotation undone."""
    gram, vectors, tables, using, state = one_vector_wide((gram, vectors, tables, using, state))
    users, misfit, variance_ratio = np.uintp(len(gram)), broadcast(0.0), broadcast(0.0)
    for user in range(users):
        at, mean, variance = (user, 0), broadcast(0j), broadcast(1.0)
        if plan.informed:
            mean, variance = user_moments(
                tables, user, plan.informed, vectors.log_odds[user], state.weights, mean, broadcast(0.0)
            )
        store(state.site_mean, at, mean * load_complex(vectors.rotation, at))
        store(using.precision, at, first_precision(variance, load(gram, (user, user, 0, 0))))

    for iteration in range(plan.iterations):
        _leave_sites_out(gram, vectors.matched, plan.informed or iteration > 0, using, state)
        misfit = broadcast(0.0)
        for user in range(users if plan.hedge or iteration + 1 < plan.iterations else np.uintp(0)):
            at = (user, 0)
            mean, variance = load_complex(state.mean, at), load(state.variance, at)
            precision, rotated = 1.0 / variance, load_complex(vectors.rotation, at)
            pull, log_odds = mean * precision, vectors.log_odds[user]
            decided, posterior = user_moments(
                tables, user, plan.informed, log_odds, state.weights, pull * conj(rotated), precision
            )
            decided *= rotated
            misfit += power(mean - decided) * precision
            if iteration == 0:
                store(state.first_mean, at, mean)
                store(state.first_variance, at, variance)
                store(state.first_posterior, at, posterior)
                variance_ratio += posterior * precision
            if iteration + 1 < plan.iterations:
                old, site_mean = load(using.precision, at), load_complex(state.site_mean, at)
                new, bounded = next_precision(old, posterior, precision, plan.damping)
                store(state.site_mean, at, next_site_mean(site_mean, old, new, decided * bounded - pull, plan.damping))
                store(using.precision, at, new)

    for user in range(users):
        at = (user, 0)
        mean, variance = load_complex(state.mean, at), load(state.variance, at)
        if plan.hedge:
            first = load_complex(state.first_mean, at), load(state.first_variance, at), load(state.first_posterior, at)
            mean, variance = hedged(
                (mean, variance), first, load(vectors.limits, at), misfit, variance_ratio, len(gram)
            )
        store(state.mean, at, mean * conj(load_complex(vectors.rotation, at)))
        store(state.variance, at, variance)


@merged
def _leave_sites_out(
    gram: np.ndarray, matched: np.ndarray, has_means: bool, using: LaneFactors, state: _LaneEpState
) -> None:
    """Write each symbol's likelihood, given the sites of all the others."""
    users = np.uintp(len(gram))
    factor(gram, using)
    for user in range(users):
        expected = dot(gram[user], state.site_mean, np.uintp(0), users if has_means else np.uintp(0))
        store(state.correction, (user, 0), load_complex(matched, (user, 0)) - expected)
    solve(using, state.correction)
    for user in range(users):
        at = (user, 0)
        site = load_complex(state.site_mean, at), load(using.precision, at)
        mean, variance = cavity(*site, load_complex(state.correction, at), load(using.inverse_diagonal, at))
        store(state.mean, at, mean)
        store(state.variance, at, variance)
