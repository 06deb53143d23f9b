"""Bayes-optimal approximate message passing (Jeon, Ghods, Maleki and Studer, 2015).

It runs on H^H times the residual, which gives the same iterates for N^2 operations each in place of 2 M N:

    q = b - K m + q V / (1 + V_before)      V = sum(d u) / M
    the likelihood has mean m + q / d and variance (1 + V) / d
"""

import numpy as np

from ...core.arena import Arena, empty
from ...simd.jit import helper, lean_kernel
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, broadcast, lane_sum
from ..batch import TINY, Batch, counting, take_pending, write
from .job import Job
from .prior import Prior, posterior, prior_moments
from .products import FULL, adjoint_times

# Chosen by GMI on UMa and Rayleigh channels.
ITERATIONS, DAMPING = 16, 0.6
_GROUP = 24
# Whether the prior is taken as Gaussian, the antennas, the iterations and the damping.
_Settings = tuple[bool, int, int, float]


def amp(job: Job, gaussian: bool) -> None:
    assert job.samples is not None
    iterations = job.iterations or ITERATIONS
    _amp(job.arena, job.batch, job.prior, (gaussian, job.samples.h.shape[1], iterations, job.damping or DAMPING))
    job.batch.iterations[job.batch.pending] = iterations


@lean_kernel
def _amp(arena: Arena, batch: Batch, prior: Prior, settings: _Settings) -> None:
    vectors = empty(arena, _GROUP, np.uintp)
    for channel in range(len(batch.gram)):
        count, start = take_pending(batch, channel, 0, vectors)
        while count:
            _run_group(arena, batch, prior, channel, vectors[:count], settings)
            count, start = take_pending(batch, channel, start, vectors)


@helper
def _run_group(
    arena: Arena, batch: Batch, prior: Prior, channel: int, vectors: np.ndarray, settings: _Settings
) -> None:
    (gaussian, antennas, iterations, damping), top, rows = settings, arena.top, counting(arena, len(vectors))
    state, powers = empty(arena, (3, len(rows), 2, batch.snr.shape[1])), empty(arena, (2, _GROUP))
    means, residuals, product, now, before = state[0], state[1], state[2], powers[0], powers[1]
    for row in range(len(rows)):
        total = broadcast(0.0)
        for lane in range(0, batch.num_users, WIDTH):
            mean, variance = prior_moments(prior, channel, vectors[row], lane)
            store(means, (row, lane), mean)
            store(residuals, (row, lane), broadcast(0j))
            total += variance * load(batch.snr, (channel, lane))
        now[row] = before[row] = lane_sum(total) / antennas

    for _ in range(iterations):
        adjoint_times(batch.gram[channel], batch.num_users, FULL, means, rows, product, np.intp(0))
        for row in range(len(rows)):
            total, vector = broadcast(0.0), vectors[row]
            for lane in range(0, batch.num_users, WIDTH):
                at, d = (row, lane), load(batch.snr, (channel, lane))
                residual = load_complex(batch.matched, (channel, vector, lane)) - load_complex(product, at)
                residual += load_complex(residuals, at) * (now[row] / (1 + before[row]))
                store(residuals, at, residual)
                old, precision = load_complex(means, at), (d + TINY) / (1 + now[row])
                likely = old + residual / (d + TINY)
                write(batch, channel, vector, lane, likely, 1.0 / precision)
                mean, variance = posterior(prior, gaussian, channel, vector, lane, likely * precision, precision)
                store(means, at, old + (mean - old) * damping)
                total += variance * d
            before[row] = now[row]
            now[row] += (lane_sum(total) / antennas - now[row]) * damping
    arena.top = top
