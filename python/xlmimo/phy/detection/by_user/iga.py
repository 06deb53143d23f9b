"""The traditional information geometry detector, with an auxiliary manifold for each antenna (Yang et al., 2022).

Antenna m sends user n a Gaussian belief, taking the other users for noise whose mean and variance follow from
the beliefs of all other antennas. That costs M N steps of the prior for each iteration and vector.
"""

from typing import NamedTuple

import numpy as np

from ...simd.jit import inline, lean_kernel
from ...simd.vectors import WIDTH, at_least, broadcast, conj, imag, lane_sum, load, load_complex, power, real, store
from ..batch import TINY, Batch, split_into, write
from .job import Job
from .prior import Prior, posterior

# Chosen by GMI on UMa and Rayleigh channels.
ITERATIONS, DAMPING = 16, 0.5


class _IgaState(NamedTuple):
    pulls: np.ndarray  # [M + 3, 2, P]: each antenna's belief, then the three rows named below
    precisions: np.ndarray  # [M + 3, P]


_TOTAL, _NEW_TOTAL, _CAVITY = 0, 1, 2


def iga(job: Job, gaussian: bool) -> None:
    assert job.samples is not None
    work, (y, h, weights) = job.work, job.samples
    rows, iterations = work.num_antennas + 3, job.iterations or ITERATIONS
    state = _IgaState(work.array("iga pulls", rows, 2, work.lanes), work.array("iga precisions", rows, work.lanes))
    planes = work.array("iga channel", work.num_antennas, 2, work.lanes)
    for channel in np.flatnonzero(job.batch.pending.any(axis=1)):
        heard = weights[channel] > 0
        with np.errstate(all="ignore"):
            split_into(np.where(heard[:, None], h[channel] * weights[channel, :, None], 0), planes)
            white = np.where(heard, y[channel] * weights[channel], 0).astype(np.complex64, order="C")
        _iga(job.batch, job.prior, gaussian, int(channel), white, planes, iterations, job.damping or DAMPING, state)
    job.batch.iterations[job.batch.pending] = iterations


@lean_kernel
def _iga(
    batch: Batch,
    prior: Prior,
    gaussian: bool,
    channel: int,
    y: np.ndarray,
    h: np.ndarray,
    iterations: int,
    damping: float,
    state: _IgaState,
) -> None:
    antennas, users = len(h), batch.num_users
    total, new_total = antennas + _TOTAL, antennas + _NEW_TOTAL
    for vector in range(np.uintp(len(y))):
        if not batch.pending[channel, vector]:
            continue
        for row in range(len(state.pulls)):
            for lane in range(0, users, WIDTH):
                store(state.pulls, (row, lane), broadcast(0j))
                store(state.precisions, (row, lane), broadcast(0.0))
        for _ in range(iterations):
            for antenna in range(antennas):
                _update_antenna(prior, gaussian, channel, vector, y[vector, antenna], h, antenna, users, damping, state)
            for lane in range(0, users, WIDTH):
                pull = load_complex(state.pulls, (new_total, lane))
                precision = load(state.precisions, (new_total, lane))
                store(state.pulls, (total, lane), pull)
                store(state.precisions, (total, lane), precision)
                store(state.pulls, (new_total, lane), broadcast(0j))
                store(state.precisions, (new_total, lane), broadcast(0.0))
                write(batch, channel, vector, lane, pull / (precision + TINY), 1.0 / (precision + TINY))


@inline
def _update_antenna(
    prior: Prior,
    gaussian: bool,
    channel: int,
    vector: int,
    sample: complex,
    h: np.ndarray,
    antenna: int,
    users: int,
    damping: float,
    state: _IgaState,
) -> None:
    pulls, precisions = state.pulls, state.precisions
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
    residual, interference = sample - complex(lane_sum(real(expected)), lane_sum(imag(expected))), lane_sum(scatter)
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
