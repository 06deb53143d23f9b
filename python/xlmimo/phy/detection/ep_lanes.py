"""Expectation propagation for few users, with a whole received vector in each lane.

Small systems need site precisions of their own for every vector, and leave most lanes idle when users are laid
across them. Here WIDTH vectors, from any channels, are factored side by side.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import helper, lean_kernel
from ..kernels.simd import (
    WIDTH,
    Vector,
    at_least,
    conj,
    load,
    load_complex,
    multiply_add,
    power,
    real,
    spread,
    spread_complex,
    sqrt,
    store,
)
from .batch import Batch
from .job import Job
from .prior import Prior, moments
from .sites import cavity, first_precision, hedged, next_precision

MAX_USERS = 16


class _State(NamedTuple):
    gram: np.ndarray  # [N, N, 2, WIDTH], the lower triangle
    lower: np.ndarray  # [N, N, 2, WIDTH]: Cholesky's L, then its inverse
    complexes: np.ndarray  # [6, N, 2, WIDTH]
    reals: np.ndarray  # [6, N, WIDTH]
    points: np.ndarray  # [N, F, L, 2, WIDTH]
    log_odds: np.ndarray  # [N, F, L, WIDTH]
    members: np.ndarray  # [WIDTH, 2]: the channel and vector in each lane


_MATCHED, _TURN, _SITE_MEAN, _CORRECTION, _MEAN, _FIRST_MEAN = range(6)
_SITE_PRECISION, _SCALE, _ERROR, _VARIANCE, _FIRST_VARIANCE, _DOUBT = range(6)


def propagate(job: Job, iterations: int, damping: float) -> None:
    work, users, table = job.work, job.work.num_users, job.prior.points.shape[:2]
    state = _State(
        work.array("lane gram", users, users, 2, WIDTH),
        work.array("lane lower", users, users, 2, WIDTH),
        work.array("lane complexes", 6, users, 2, WIDTH),
        work.array("lane reals", 6, users, WIDTH),
        work.array("lane points", users, *table, 2, WIDTH),
        work.array("lane log odds", users, *table, WIDTH),
        np.empty((WIDTH, 2), np.uintp),
    )
    _propagate(job.batch, job.prior, iterations, damping, job.guard and iterations > 1, state)


@lean_kernel
def _propagate(batch: Batch, prior: Prior, iterations: int, damping: float, hedge: bool, state: _State) -> None:
    for user in range(batch.num_users):
        store(state.complexes, (_TURN, user, 0), spread(1 + 0j))
        for factor in range(prior.points.shape[0]):
            for level in range(prior.points.shape[1]):
                store(state.points, (user, factor, level, 0), spread_complex(prior.points, (factor, level, user)))
                store(state.log_odds, (user, factor, level, 0), spread(prior.log_odds[0, 0, factor, level, user]))
    channels, vectors = batch.pending.shape
    count = 0
    for channel in range(channels):
        for vector in range(vectors):
            if batch.pending[channel, vector]:
                state.members[count, 0], state.members[count, 1] = channel, vector
                count += 1
            if count == WIDTH or (count and channel == channels - 1 and vector == vectors - 1):
                _gather(batch, prior, state, count)
                misfit = _iterate(prior, state, iterations, damping, hedge)
                if hedge:
                    _hedge(state, misfit)
                _scatter(batch, state, count)
                count = 0


@helper
def _gather(batch: Batch, prior: Prior, state: _State, count: int) -> None:
    for lane in range(count):
        channel, vector = state.members[lane, 0], state.members[lane, 1]
        for user in range(batch.num_users):
            for plane in range(2):
                state.complexes[_MATCHED, user, plane, lane] = batch.matched[channel, vector, plane, user]
                if prior.rotation.size:
                    state.complexes[_TURN, user, plane, lane] = prior.rotation[channel, vector, plane, user]
            for other in range(user + 1):
                state.gram[user, other, 0, lane] = batch.gram[channel, user, 0, other]
                state.gram[user, other, 1, lane] = batch.gram[channel, user, 1, other]
            for factor in range(prior.points.shape[0] if prior.informed else 0):
                for level in range(prior.points.shape[1]):
                    state.log_odds[user, factor, level, lane] = prior.log_odds[channel, vector, factor, level, user]


@helper
def _scatter(batch: Batch, state: _State, count: int) -> None:
    for lane in range(count):
        channel, vector = state.members[lane, 0], state.members[lane, 1]
        for user in range(batch.num_users):
            batch.mean[channel, vector, 0, user] = state.complexes[_MEAN, user, 0, lane]
            batch.mean[channel, vector, 1, user] = state.complexes[_MEAN, user, 1, lane]
            batch.variance[channel, vector, user] = state.reals[_VARIANCE, user, lane]


@helper
def _iterate(prior: Prior, state: _State, iterations: int, damping: float, hedge: bool) -> Vector:
    """Gives the misfit that `hedged` takes."""
    complexes, reals = state.complexes, state.reals
    for user in range(len(state.gram)):
        mean, variance = spread(0j), spread(1.0)
        if prior.informed:
            mean, variance = moments(state.points[user], state.log_odds[user], 0, prior.weights, mean, spread(0.0))
        store(complexes, (_SITE_MEAN, user, 0), mean * load_complex(complexes, (_TURN, user, 0)))
        strength = real(load_complex(state.gram, (user, user, 0)))
        store(reals, (_SITE_PRECISION, user, 0), first_precision(variance, strength))

    for iteration in range(iterations):
        _invert_factor(state)
        _correct(state)
        misfit = spread(0.0)
        for user in range(len(state.gram)):
            site_mean, old = load_complex(complexes, (_SITE_MEAN, user, 0)), load(reals, (_SITE_PRECISION, user, 0))
            correction = load_complex(complexes, (_CORRECTION, user, 0))
            mean, variance = cavity(site_mean, old, correction, load(reals, (_ERROR, user, 0)))
            store(complexes, (_MEAN, user, 0), mean)
            store(reals, (_VARIANCE, user, 0), variance)
            if hedge or iteration + 1 < iterations:
                precision, turn = 1.0 / variance, load_complex(complexes, (_TURN, user, 0))
                pull, points, log_odds = mean * precision, state.points[user], state.log_odds[user]
                decided, doubt = moments(points, log_odds, 0, prior.weights, pull * conj(turn), precision)
                decided *= turn
                misfit += power(mean - decided) * precision
                if iteration == 0:
                    store(complexes, (_FIRST_MEAN, user, 0), mean)
                    store(reals, (_FIRST_VARIANCE, user, 0), variance)
                    store(reals, (_DOUBT, user, 0), doubt)
                new, bounded = next_precision(old, doubt, precision, damping)
                moved = (decided * bounded - pull) * damping
                store(complexes, (_SITE_MEAN, user, 0), (site_mean * (old * (1 - damping)) + moved) / new)
                store(reals, (_SITE_PRECISION, user, 0), new)
    return misfit


@helper
def _hedge(state: _State, misfit: Vector) -> None:
    complexes, reals, users = state.complexes, state.reals, len(state.gram)
    for user in range(users):
        last = load_complex(complexes, (_MEAN, user, 0)), load(reals, (_VARIANCE, user, 0))
        first = load_complex(complexes, (_FIRST_MEAN, user, 0)), load(reals, (_FIRST_VARIANCE, user, 0))
        mean, variance = hedged(*last, *first, load(reals, (_DOUBT, user, 0)), misfit, users)
        store(complexes, (_MEAN, user, 0), mean)
        store(reals, (_VARIANCE, user, 0), variance)


@helper
def _invert_factor(state: _State) -> None:
    """Leave in `lower` the inverse of L, where K + diag(site precision) = L L^H, and its columns' powers in _ERROR."""
    lower, reals, users = state.lower, state.reals, len(state.gram)
    for column in range(users):
        scale = spread(0.0)
        for row in range(column, users):
            value = load_complex(state.gram, (row, column, 0))
            for earlier in range(column):
                value -= load_complex(lower, (row, earlier, 0)) * conj(load_complex(lower, (column, earlier, 0)))
            if row == column:
                scale = 1.0 / sqrt(at_least(real(value), 0.0) + load(reals, (_SITE_PRECISION, column, 0)))
                store(reals, (_SCALE, column, 0), scale)
            store(lower, (row, column, 0), value * scale)
    for column in range(users):
        scale = load(reals, (_SCALE, column, 0))
        store(lower, (column, column, 0), scale + 0j)
        error = scale * scale
        for row in range(column + 1, users):
            value = spread(0j)
            for middle in range(column, row):
                value -= load_complex(lower, (row, middle, 0)) * load_complex(lower, (middle, column, 0))
            value = value * load(reals, (_SCALE, row, 0))
            store(lower, (row, column, 0), value)
            error += power(value)
        store(reals, (_ERROR, column, 0), error)


@helper
def _correct(state: _State) -> None:
    """_CORRECTION = (K + diag(site precision))^-1 (b - K site mean)."""
    gram, inverse, users = state.gram, state.lower, len(state.gram)
    site_means, values = state.complexes[_SITE_MEAN], state.complexes[_CORRECTION]
    for row in range(users):
        value = load_complex(state.complexes, (_MATCHED, row, 0))
        for column in range(users):
            entry = (
                load_complex(gram, (row, column, 0)) if column <= row else conj(load_complex(gram, (column, row, 0)))
            )
            value = multiply_add(-entry, load_complex(site_means, (column, 0)), value)
        store(values, (row, 0), value)
    for row in range(users - 1, -1, -1):
        value = spread(0j)
        for column in range(row + 1):
            value += load_complex(inverse, (row, column, 0)) * load_complex(values, (column, 0))
        store(values, (row, 0), value)
    for column in range(users):
        value = spread(0j)
        for row in range(column, users):
            value += conj(load_complex(inverse, (row, column, 0))) * load_complex(values, (row, 0))
        store(values, (column, 0), value)
