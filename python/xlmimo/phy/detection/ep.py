"""Expectation propagation (Cespedes, Olmos, Sanchez-Fernandez and Perez-Cruz, 2014), on complex symbols."""

import numpy as np

from ..jit import helper, lean_kernel
from ..simd import WIDTH, load, load_complex, spread, store
from . import ep_lanes
from .batch import Batch, take_pending, write
from .cholesky import Factors, factor, factors, solve
from .job import Job
from .prior import Prior, discrete_posterior, prior_moments
from .products import FULL, adjoint_times
from .sites import cavity, first_precision, next_precision

_SHARED_GROUP = 128


def defaults(num_users: int) -> tuple[int, float]:
    """Iterations and damping. With few users to average over, EP grows overconfident sooner."""
    return (3, 0.5) if num_users <= 8 else (4, 0.5) if num_users <= ep_lanes.MAX_USERS else (4, 0.7)


def expectation_propagation(job: Job) -> None:
    iterations, damping = defaults(job.work.num_users)
    iterations = job.iterations or iterations
    propagate(job, iterations, job.damping or damping, share=False)
    job.batch.iterations[job.batch.pending] = iterations


def propagate(job: Job, iterations: int, damping: float, share: bool) -> None:
    """Run EP on the pending vectors. The first iteration is LMMSE.

    With `share`, a large system's vectors use one site precision for each user, and so one inverse for each
    channel and iteration, not one for each vector.
    """
    work = job.work
    if work.num_users <= ep_lanes.MAX_USERS:
        ep_lanes.propagate(job, iterations, damping)
        return
    group = min(_SHARED_GROUP, job.batch.pending.shape[1]) if share else 1
    state = work.array("ep state", 4, group, 2, work.lanes)
    _propagate(
        job.batch, job.prior, iterations, damping, factors(work), state, np.empty(group, np.intp), np.arange(group)
    )


@lean_kernel
def _propagate(
    batch: Batch,
    prior: Prior,
    iterations: int,
    damping: float,
    using: Factors,
    state: np.ndarray,
    vectors: np.ndarray,
    counting: np.ndarray,
) -> None:
    for channel in range(len(batch.gram)):
        count, start = take_pending(batch, channel, 0, vectors)
        while count:
            _propagate_group(
                batch, prior, channel, vectors[:count], counting[:count], iterations, damping, using, state
            )
            count, start = take_pending(batch, channel, start, vectors)


@helper
def _propagate_group(
    batch: Batch,
    prior: Prior,
    channel: int,
    vectors: np.ndarray,
    rows: np.ndarray,
    iterations: int,
    damping: float,
    using: Factors,
    state: np.ndarray,
) -> None:
    site_means, corrections, between, decided = state[0], state[1], state[2], state[3]
    users, count = batch.num_users, len(vectors)
    for lane in range(0, users, WIDTH):
        total = spread(0.0)
        for row in range(count):
            mean, variance = prior_moments(prior, channel, vectors[row], lane)
            store(site_means, (row, lane), mean)
            total += variance
        store(using.precision, (lane,), first_precision(total / count, load(batch.strength, (channel, lane))))

    for iteration in range(iterations):
        factor(batch.gram[channel], users, using)
        adjoint_times(batch.gram[channel], users, FULL, site_means, rows, corrections, 0)
        for row in range(count):
            for lane in range(0, users, WIDTH):
                matched = load_complex(batch.matched, (channel, vectors[row], lane))
                store(corrections, (row, lane), matched - load_complex(corrections, (row, lane)))
        solve(using, users, corrections, rows, between, corrections)

        for lane in range(0, users, WIDTH):
            old, error = load(using.precision, (lane,)), load(using.inverse_diagonal, (lane,))
            total = precision = spread(0.0)
            for row in range(count):
                at = (row, lane)
                mean, variance = cavity(load_complex(site_means, at), old, load_complex(corrections, at), error)
                write(batch, channel, vectors[row], lane, mean, variance)
                if iteration + 1 < iterations:
                    precision = 1.0 / variance
                    mean, variance = discrete_posterior(prior, channel, vectors[row], lane, mean * precision, precision)
                    store(decided, at, mean)
                    total += variance
            if iteration + 1 < iterations:
                new, bounded = next_precision(old, total / count, precision, damping)
                store(using.precision, (lane,), new)
                for row in range(count):
                    pull = load_complex(batch.mean, (channel, vectors[row], lane)) * precision
                    moved = (load_complex(decided, (row, lane)) * bounded - pull) * damping
                    kept = load_complex(site_means, (row, lane)) * (old * (1 - damping))
                    store(site_means, (row, lane), (kept + moved) / new)
