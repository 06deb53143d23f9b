"""The direct linear detectors: LMMSE, zero forcing and the matched filter."""

import numpy as np

from ...core.arena import Arena, empty, zeros
from ...simd.jit import lean_kernel
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, broadcast, where
from ..batch import TINY, Batch, take_pending, write
from ..sites import LEAST_GAIN
from . import ep
from .cholesky import WORST_CONDITION, factor, factors, solve
from .job import Job

_GROUP = 24
# Zero forcing adds this share of the diagonal, about one rounding error, so that a singular K still factors.
_LOADING = 3e-7


def lmmse(job: Job) -> None:
    if job.prior.informed:
        ep.propagate(job, iterations=1, damping=1.0)
    else:
        _invert(job.arena, job.batch, False)


def zero_forcing(job: Job) -> None:
    _invert(job.arena, job.batch, True)


def matched_filter(job: Job) -> None:
    """The other users count as noise."""
    batch = job.batch
    snr = batch.snr + np.float32(TINY)
    cross = np.einsum("cjpn,cjpn->cjn", batch.gram, batch.gram)
    np.einsum("cnn->cn", cross)[:] = 0
    batch.mean[:] = batch.matched / snr[:, None, None]
    batch.variance[:] = ((1 + cross.sum(axis=1) / snr) / snr)[:, None]


@lean_kernel
def _invert(arena: Arena, batch: Batch, zero_forcing: bool) -> None:
    users, using, vectors = batch.num_users, factors(arena, batch.snr.shape[1]), empty(arena, _GROUP, np.uintp)
    between = zeros(arena, batch.mean.shape[1:])
    for channel in range(len(batch.gram)):
        count, start = take_pending(batch, channel, 0, vectors)
        if count:
            for lane in range(0, users, WIDTH):
                loading = load(batch.snr, (channel, lane)) * _LOADING + TINY
                store(using.precision, (lane,), loading if zero_forcing else broadcast(1.0))
            factor(batch.gram[channel], users, using)
        while count:
            solve(using, users, batch.matched[channel], vectors[:count], between, batch.mean[channel])
            for lane in range(0, users, WIDTH):
                error = load(using.inverse_diagonal, (lane,))
                gain = 1.0 - load(using.precision, (lane,)) * error
                if zero_forcing:
                    resolved = load(batch.snr, (channel, lane)) * error < WORST_CONDITION
                else:
                    resolved = gain > LEAST_GAIN
                unbias = 1.0 / gain
                variance = where(resolved, error * unbias, np.inf)
                for index in range(count):
                    mean = load_complex(batch.mean, (channel, vectors[index], lane)) * unbias
                    write(batch, channel, vectors[index], lane, mean, variance)
            count, start = take_pending(batch, channel, start, vectors)
