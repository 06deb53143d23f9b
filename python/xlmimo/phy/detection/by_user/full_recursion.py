"""CS-IGA and NCS-IGA to the letter of Zhang, Lu and Gao's recursion, with N x N beliefs for each vector.

Auxiliary manifold n believes (xi, Xi)[n, j] about user j. Its parameters (lam, Lam)[n, j] are a damped total less
its own damped belief, so only those are kept. Arrays are indexed [j, n], with the manifolds across the lanes.
"""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, clear, empty, zeros
from ...simd.jit import helper, lean_kernel
from ...simd.memory import broadcast_complex, load, load_complex, store
from ...simd.vectors import WIDTH, at_least, broadcast, conj, imag, lane_numbers, lane_sum, power, real, where
from ..batch import Batch, take_pending, write
from .job import Job
from .prior import Prior, discrete_posterior
from .products import only_lane

# The paper gives no damping. On scheduled UMa channels it converges from 0.6 to 0.8, and diverges undamped.
ITERATIONS, DAMPING = 10, 0.7
# Keeps the precision of a decided symbol finite.
_LEAST_VARIANCE = 1e-12
# CS-IGA's vectors share their precisions, as many as have room for their beliefs in this many floats.
_GROUP_FLOATS = 1 << 23


class _Precisions(NamedTuple):
    half: np.ndarray  # [P, 2, P]: k, half of K off its diagonal
    belief: np.ndarray  # [P, P]: Xi, damped
    c: np.ndarray  # [P, P]
    shrink: np.ndarray  # [P, P]: 1 - R
    d: np.ndarray  # [P]
    total: np.ndarray  # [P]: Lam0
    r: np.ndarray  # [P]
    new_total: np.ndarray  # [P]: T


class _Means(NamedTuple):
    belief: np.ndarray  # [G, P, 2, P]: xi, damped
    total: np.ndarray  # [G, 2, P]: lam0
    mu: np.ndarray  # [2, P]
    own: np.ndarray  # [2, P]: xi[n, n]
    new_total: np.ndarray  # [2, P]: t


def run(job: Job, linear: bool) -> None:
    iterations = job.iterations or ITERATIONS
    _run(job.arena, job.batch, job.prior, linear, iterations, job.damping or DAMPING)
    job.batch.iterations[job.batch.pending] = iterations


@lean_kernel
def _run(arena: Arena, batch: Batch, prior: Prior, linear: bool, iterations: int, damping: float) -> None:
    users, lanes = batch.num_users, batch.snr.shape[1]
    group = min(batch.pending.shape[1], max(_GROUP_FLOATS // (2 * lanes * lanes), 1)) if linear else 1
    squares, rows = zeros(arena, (3, lanes, lanes)), zeros(arena, (4, lanes))
    half, vectors = zeros(arena, (lanes, 2, lanes)), empty(arena, group, np.uintp)
    precisions = _Precisions(half, squares[0], squares[1], squares[2], rows[0], rows[1], rows[2], rows[3])
    beliefs, planes = zeros(arena, (group, lanes, 2, lanes)), zeros(arena, (group + 3, 2, lanes))
    means = _Means(beliefs, planes[3:], planes[0], planes[1], planes[2])
    for channel in range(len(batch.gram)):
        for j in range(users):
            for lane in range(0, users, WIDTH):
                store(precisions.half, (j, lane), load_complex(batch.gram, (channel, j, lane)) * 0.5)
            precisions.half[j, 0, j] = 0.0
        count, start = take_pending(batch, channel, 0, vectors)
        while count:
            _start(batch, channel, linear, count, precisions, means)
            for _ in range(iterations):
                _sweep_precisions(precisions, users, damping)
                for row in range(count):
                    _sweep_means(precisions, means, row, batch.matched[channel, vectors[row]], users, damping)
                    _combine(batch, prior, (channel, vectors[row], row, count), linear, damping, precisions, means)
            count, start = take_pending(batch, channel, start, vectors)


@helper
def _start(batch: Batch, channel: int, linear: bool, count: int, precisions: _Precisions, means: _Means) -> None:
    for lane in range(0, batch.num_users, WIDTH):
        store(precisions.d, (lane,), load(batch.snr, (channel, lane)) + (1.0 if linear else 0.0))
    precisions.total[:] = -1
    clear(precisions.belief)
    clear(means.total[:count])
    clear(means.belief[:count])


@helper
def _sweep_precisions(p: _Precisions, users: int, damping: float) -> None:
    """The half of a sweep that does not depend on y in CS-IGA."""
    clear(p.new_total)
    for lane in range(0, users, WIDTH):
        s, own, live = broadcast(0.0), broadcast(1.0), lane_numbers() < users - lane
        for j in range(users):
            precision = (p.total[j] + p.d[j]) - load(p.belief, (j, lane))
            own = where(only_lane(j - lane), precision, own)
            c = where(only_lane(j - lane), 0.0, where(live, 1.0 / precision, 0.0))
            store(p.c, (j, lane), c)
            s += power(load_complex(p.half, (j, lane))) * c
        r = 1.0 / (own - s)
        store(p.r, (lane,), r)
        for j in range(users):
            loss, c = r * power(load_complex(p.half, (j, lane))), load(p.c, (j, lane))
            loss = loss / (1.0 + loss * c)
            store(p.shrink, (j, lane), loss * c)
            new, old = -where(only_lane(j - lane), s, loss), load(p.belief, (j, lane))
            store(p.belief, (j, lane), old + (new - old) * damping)
            p.new_total[j] += lane_sum(new)


@helper
def _sweep_means(p: _Precisions, means: _Means, row: int, b: np.ndarray, users: int, damping: float) -> None:
    belief, total = means.belief[row], means.total[row]
    for lane in range(0, users, WIDTH):
        v = own = broadcast(0j)
        for j in range(users):
            lam = broadcast_complex(total, (j,)) - load_complex(belief, (j, lane))
            own = where(only_lane(j - lane), lam, own)
            v += conj(load_complex(p.half, (j, lane))) * (lam * load(p.c, (j, lane)))
        store(means.own, (lane,), load_complex(b, (lane,)) - v)
        store(means.mu, (lane,), (load_complex(means.own, (lane,)) + own) * load(p.r, (lane,)))
    for j in range(users):
        t = broadcast(0j)
        for lane in range(0, users, WIDTH):
            old, shrink = load_complex(belief, (j, lane)), load(p.shrink, (j, lane))
            # R (lam - mu k) - lam, arranged so that a huge lam does not cancel against itself.
            new = load_complex(means.mu, (lane,)) * load_complex(p.half, (j, lane)) * (shrink - 1.0)
            new -= (broadcast_complex(total, (j,)) - old) * shrink
            new = where(only_lane(j - lane), load_complex(means.own, (lane,)), new)
            store(belief, (j, lane), old + (new - old) * damping)
            t += new
        means.new_total[0, j], means.new_total[1, j] = lane_sum(real(t)), lane_sum(imag(t))


@helper
def _combine(
    batch: Batch, prior: Prior, at: tuple[int, ...], linear: bool, damping: float, p: _Precisions, means: _Means
) -> None:
    """Move the totals, and write the result as it stands."""
    channel, vector, row, count = at
    for lane in range(0, batch.num_users, WIDTH):
        target, target_precision = load_complex(means.new_total, (lane,)), load(p.new_total, (lane,))
        d = load(p.d, (lane,))
        if not linear:
            precision = target_precision + d
            write(batch, channel, vector, lane, target / precision, 1.0 / precision)
            mean, variance = discrete_posterior(prior, channel, vector, lane, target, precision)
            variance = at_least(variance, _LEAST_VARIANCE)
            target, target_precision = mean / variance, 1.0 / variance - d
        total, total_precision = load_complex(means.total, (row, lane)), load(p.total, (lane,))
        total += (target - total) * damping
        total_precision += (target_precision - total_precision) * damping
        store(means.total, (row, lane), total)
        if row == count - 1:
            store(p.total, (lane,), total_precision)
        if linear:
            unbiased = 1.0 / (total_precision + d - 1.0)
            write(batch, channel, vector, lane, total * unbiased, unbiased)
