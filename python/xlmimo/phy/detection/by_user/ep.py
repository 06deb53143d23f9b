"""Expectation propagation (Cespedes, Olmos, Sanchez-Fernandez and Perez-Cruz, 2014), on complex symbols."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...core.arena import Arena, empty, zeros
from ...simd.jit import helper, inline, lean_kernel
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, at_least, at_most, broadcast, lane_sum, power, where
from ..batch import FEW_USERS, Batch, counting, take_pending, write
from ..sites import cavity, first_precision, hedged, next_precision, next_site_mean, pair_limit
from .cholesky import Factors, factor, factors, solve
from .job import Job
from .prior import Prior, discrete_posterior, prior_moments
from .products import FULL, adjoint_times, only_lane

# The most vectors that share their precisions. It bounds the scratch; an inverse is a small part of their cost.
_SHARED_GROUP = 128
# Sharing needs each user's interference to be an average over many. So the fall-back shares only above this many
# users, and where the mean eighth power of each one's largest correlation is under this: one pair of twins in 128.
# Beyond them it lost over 0.01 bit to EP on square arrays and on close users (benchmarks/close_users.py).
_FEWEST_SHARING, _MOST_CLOSENESS = 32, 0.015


class _EpState(NamedTuple):
    site_means: np.ndarray  # [G, 2, P], as are the next four
    corrections: np.ndarray
    between: np.ndarray
    decided: np.ndarray
    first_means: np.ndarray
    first_variances: np.ndarray  # [G, P], as is the next
    first_posteriors: np.ndarray
    limits: np.ndarray  # [P]: each user's least `pair_limit`
    vectors: np.ndarray  # [G]: the vector in each row
    rows: np.ndarray  # 0 to G - 1


@register_jitable(_nrt=False)
def defaults(num_users: int) -> tuple[int, float]:
    """Iterations and damping, chosen by GMI. With few users to average over, EP grows overconfident sooner."""
    iterations = 2 if num_users <= 2 else 3 if num_users <= 8 else 4
    return iterations, 0.5 if num_users <= FEW_USERS else 0.7


def expectation_propagation(job: Job, shared: bool = False) -> None:
    iterations, damping = defaults(job.batch.num_users)
    iterations = job.iterations or iterations
    propagate(job, iterations, job.damping or damping, np.inf if shared else 0.0)
    job.batch.iterations[job.batch.pending] = iterations


def fall_back(job: Job) -> None:
    """EP at its defaults, with shared precisions wherever they lose little."""
    users = job.batch.num_users
    propagate(job, *defaults(users), _MOST_CLOSENESS if users > _FEWEST_SHARING else 0.0)


def propagate(job: Job, iterations: int, damping: float, sharing: float = 0.0) -> None:
    """Run EP on the pending vectors. The first iteration is LMMSE.

    The vectors of a channel whose closeness is under `sharing` use one site precision for each user, and so one
    inverse for each channel and iteration, not one for each vector.
    """
    _propagate(job.arena, job.batch, job.prior, iterations, damping, job.guard and iterations > 1, sharing)


@lean_kernel
def _propagate(
    arena: Arena, batch: Batch, prior: Prior, iterations: int, damping: float, hedge: bool, sharing: float
) -> None:
    group, lanes = min(_SHARED_GROUP, batch.pending.shape[1]) if sharing else 1, batch.snr.shape[1]
    z, x = zeros(arena, (5, group, 2, lanes)), zeros(arena, (3, group, lanes))
    using, places = factors(arena, lanes), counting(arena, group)
    state = _EpState(z[0], z[1], z[2], z[3], z[4], x[0], x[1], x[2, 0], empty(arena, group, np.uintp), places)
    for channel in range(len(batch.gram)):
        count, start = take_pending(batch, channel, 0, state.vectors[:1])
        if not count:
            continue
        vectors = state.vectors if _survey(batch, channel, state.limits) < sharing else state.vectors[:1]
        count, start = take_pending(batch, channel, 0, vectors)
        while count:
            _start(batch, prior, channel, count, using, state)
            for iteration in range(iterations):
                _leave_sites_out(batch, channel, count, using, state)
                if hedge or iteration + 1 < iterations:
                    _update_sites(batch, prior, channel, count, iteration == 0, damping, using, state)
            for row in range(count if hedge else 0):
                _hedge(batch, channel, row, state)
            count, start = take_pending(batch, channel, start, vectors)


@helper
def _survey(batch: Batch, channel: int, limits: np.ndarray) -> float:
    """Fill `limits`, and give the channel's closeness."""
    total, snr = broadcast(0.0), batch.snr[channel]
    for lane in range(0, batch.num_users, WIDTH):
        own, least, largest = load(snr, (lane,)), broadcast(np.inf), broadcast(0.0)
        for other in range(batch.num_users):
            cross, itself = load_complex(batch.gram, (channel, other, lane)), only_lane(other - lane)
            least = where(itself, least, at_most(pair_limit(own, broadcast(snr[other]), cross), least))
            largest = where(itself, largest, at_least(power(cross) * (1 / (snr[other] + np.float32(1))), largest))
        store(limits, (lane,), least)
        squared = largest / (own + 1.0)
        total += (squared * squared) * (squared * squared)
    return lane_sum(total) / batch.num_users


@helper
def _start(batch: Batch, prior: Prior, channel: int, count: int, using: Factors, state: _EpState) -> None:
    for lane in range(0, batch.num_users, WIDTH):
        total = broadcast(0.0)
        for row in range(count):
            mean, variance = prior_moments(prior, channel, state.vectors[row], lane)
            store(state.site_means, (row, lane), mean)
            total += variance
        store(using.precision, (lane,), first_precision(total / count, load(batch.snr, (channel, lane))))


@inline
def _leave_sites_out(batch: Batch, channel: int, count: int, using: Factors, state: _EpState) -> None:
    """Write each symbol's likelihood, given the sites of all the others."""
    users, rows, corrections = batch.num_users, state.rows[:count], state.corrections
    factor(batch.gram[channel], users, using)
    adjoint_times(batch.gram[channel], users, FULL, state.site_means, rows, corrections, np.intp(0))
    for row in range(count):
        for lane in range(0, users, WIDTH):
            matched = load_complex(batch.matched, (channel, state.vectors[row], lane))
            store(corrections, (row, lane), matched - load_complex(corrections, (row, lane)))
    solve(using, users, corrections, rows, state.between, corrections)
    for lane in range(0, users, WIDTH):
        precision, error = load(using.precision, (lane,)), load(using.inverse_diagonal, (lane,))
        for row in range(count):
            at = (row, lane)
            mean, variance = cavity(load_complex(state.site_means, at), precision, load_complex(corrections, at), error)
            write(batch, channel, state.vectors[row], lane, mean, variance)


@inline
def _update_sites(
    batch: Batch, prior: Prior, channel: int, count: int, first: bool, damping: float, using: Factors, state: _EpState
) -> None:
    for lane in range(0, batch.num_users, WIDTH):
        variance = load(batch.variance, (channel, state.vectors[0], lane))
        precision, total = 1.0 / variance, broadcast(0.0)
        for row in range(count):
            mean = load_complex(batch.mean, (channel, state.vectors[row], lane))
            decided, posterior_variance = discrete_posterior(
                prior, channel, state.vectors[row], lane, mean * precision, precision
            )
            store(state.decided, (row, lane), decided)
            total += posterior_variance
            if first:
                store(state.first_means, (row, lane), mean)
                store(state.first_variances, (row, lane), variance)
                store(state.first_posteriors, (row, lane), posterior_variance)
        old = load(using.precision, (lane,))
        new, bounded = next_precision(old, total / count, precision, damping)
        store(using.precision, (lane,), new)
        for row in range(count):
            pull = load_complex(batch.mean, (channel, state.vectors[row], lane)) * precision
            pull = load_complex(state.decided, (row, lane)) * bounded - pull
            site_mean = load_complex(state.site_means, (row, lane))
            store(state.site_means, (row, lane), next_site_mean(site_mean, old, new, pull, damping))


@inline
def _hedge(batch: Batch, channel: int, row: int, state: _EpState) -> None:
    users, vector, distances, variance_ratios = batch.num_users, state.vectors[row], broadcast(0.0), broadcast(0.0)
    for lane in range(0, users, WIDTH):
        distance = power(load_complex(batch.mean, (channel, vector, lane)) - load_complex(state.decided, (row, lane)))
        distances += distance / load(batch.variance, (channel, vector, lane))
        variance_ratios += load(state.first_posteriors, (row, lane)) / load(state.first_variances, (row, lane))
    misfit, variance_ratio = broadcast(lane_sum(distances)), broadcast(lane_sum(variance_ratios))
    for lane in range(0, users, WIDTH):
        last = load_complex(batch.mean, (channel, vector, lane)), load(batch.variance, (channel, vector, lane))
        at = (row, lane)
        first = load_complex(state.first_means, at), load(state.first_variances, at), load(state.first_posteriors, at)
        mean, variance = hedged(last, first, load(state.limits, (lane,)), misfit, variance_ratio, users)
        write(batch, channel, vector, lane, mean, variance)
