"""The traditional information geometry detector, with an auxiliary manifold for each antenna (Yang et al., 2022).

Antenna m sends user n a Gaussian belief, taking the other users for noise whose mean and variance follow from
the beliefs of all other antennas. That costs M N steps of the prior for each iteration and vector.
"""

from typing import NamedTuple

import numpy as np

from ...core.arena import borrow, clear
from ...simd.jit import inline, lean_kernel
from ...simd.memory import load, load_complex, store
from ...simd.planes import to_planes
from ...simd.products import complex_sum
from ...simd.vectors import WIDTH, at_least, broadcast, conj, lane_sum, power
from ..batch import TINY, Batch, write
from .job import Job
from .prior import Prior, posterior

# Chosen by GMI on UMa and Rayleigh channels.
ITERATIONS, DAMPING = 16, 0.5
# After each antenna's belief come these three rows.
_TOTAL, _NEW_TOTAL, _CAVITY = 0, 1, 2


class _IgaState(NamedTuple):
    h: np.ndarray  # [M, 2, P], whitened
    pulls: np.ndarray  # [M + 3, 2, P]
    precisions: np.ndarray  # [M + 3, P]
    gaussian: bool
    damping: float


def iga(job: Job, gaussian: bool) -> None:
    assert job.samples is not None
    (y, h, weights), arena, lanes = job.samples, job.arena, job.batch.snr.shape[1]
    iterations = job.iterations or ITERATIONS
    beliefs = borrow(arena, h.shape[1] + 3, 2, lanes), borrow(arena, h.shape[1] + 3, lanes)
    state = _IgaState(borrow(arena, h.shape[1], 2, lanes), *beliefs, gaussian, job.damping or DAMPING)
    for channel in np.flatnonzero(job.batch.pending.any(axis=1)):
        heard = weights[channel] > 0
        with np.errstate(all="ignore"):
            state.h[:] = to_planes(np.where(heard[:, None], h[channel] * weights[channel, :, None], 0))
            white = np.where(heard, y[channel] * weights[channel], 0).astype(np.complex64, order="C")
        _iga(job.batch, job.prior, int(channel), white, iterations, state)
    job.batch.iterations[job.batch.pending] = iterations


@lean_kernel
def _iga(batch: Batch, prior: Prior, channel: int, y: np.ndarray, iterations: int, state: _IgaState) -> None:
    antennas, users = len(state.h), batch.num_users
    total, new_total = antennas + _TOTAL, antennas + _NEW_TOTAL
    for vector in range(np.uintp(len(y))):
        if not batch.pending[channel, vector]:
            continue
        clear(state.pulls)
        clear(state.precisions)
        for _ in range(iterations):
            for antenna in range(antennas):
                _update_antenna(prior, channel, vector, y[vector, antenna], antenna, state)
            for lane in range(0, users, WIDTH):
                pull = load_complex(state.pulls, (new_total, lane))
                precision = load(state.precisions, (new_total, lane))
                store(state.pulls, (total, lane), pull)
                store(state.precisions, (total, lane), precision)
                store(state.pulls, (new_total, lane), broadcast(0j))
                store(state.precisions, (new_total, lane), broadcast(0.0))
                write(batch, channel, vector, lane, pull / (precision + TINY), 1.0 / (precision + TINY))


@inline
def _update_antenna(prior: Prior, channel: int, vector: int, sample: complex, antenna: int, state: _IgaState) -> None:
    (h, pulls, precisions, gaussian, damping), users = state, state.h.shape[2]
    total, new_total, cavity = len(h) + _TOTAL, len(h) + _NEW_TOTAL, len(h) + _CAVITY
    expected, scatter = broadcast(0j), broadcast(0.0)
    for lane in range(0, users, WIDTH):
        pull = load_complex(pulls, (total, lane)) - load_complex(pulls, (antenna, lane))
        precision = at_least(load(precisions, (total, lane)) - load(precisions, (antenna, lane)), 0.0)
        mean, variance = posterior(prior, gaussian, channel, vector, lane, pull, precision)
        gain = load_complex(h, (antenna, lane))
        mean, variance = gain * mean, power(gain) * variance
        store(pulls, (cavity, lane), mean)
        store(precisions, (cavity, lane), variance)
        expected += mean
        scatter += variance
    residual, interference = sample - complex_sum(expected), lane_sum(scatter)
    for lane in range(0, users, WIDTH):
        gain = load_complex(h, (antenna, lane))
        trust = damping / (1.0 + at_least(interference - load(precisions, (cavity, lane)), 0.0))
        pull = conj(gain) * (load_complex(pulls, (cavity, lane)) + residual) * trust
        pull += load_complex(pulls, (antenna, lane)) * (1 - damping)
        precision = power(gain) * trust + load(precisions, (antenna, lane)) * (1 - damping)
        store(pulls, (antenna, lane), pull)
        store(precisions, (antenna, lane), precision)
        store(pulls, (new_total, lane), load_complex(pulls, (new_total, lane)) + pull)
        store(precisions, (new_total, lane), load(precisions, (new_total, lane)) + precision)
