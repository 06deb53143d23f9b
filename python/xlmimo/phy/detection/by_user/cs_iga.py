"""The guarded CS-IGA: cross-splitting sweeps with O(N) state for each vector, and the best damping for each step.

Under the Gaussian prior a sweep is linear, so it can start afresh from the residual of A = K + I. To first order
in R - 1, with K' for K off its diagonal and w = 1 / diag(A):

    mu = w residual                          manifold n's mean for user n
    z  = w (residual - damping K' mu / 2)    the move that all beliefs about a user add up to

No fixed damping of z suits both ends of a real channel's spectrum. So z is made conjugate to the step before, and
its length is chosen to leave the least error. The fixed point is the paper's: the LMMSE mean.
"""

from typing import NamedTuple

import numpy as np

from ...simd.hints import merged
from ...simd.jit import inline, lean_kernel
from ...simd.vectors import WIDTH, Vector, broadcast, conj, lane_sum, load, load_complex, power, real, store
from ..batch import TINY, Batch, Workspace, take_pending, write
from .coupling import Profile, assess, calibrated_precision, profile
from .job import Job
from .products import gram_times

# This damping keeps z a descent direction while the scaled A has no eigenvalue over 1 + 2 / DAMPING.
ITERATIONS, DAMPING = 20, 0.75
# Vectors that sweep together: enough to share each load of K, and few enough for the first-level cache.
_GROUP = 24
# A vector has settled when its error has about this share of the noise's power. This, and how it shrinks with
# the coupling, were tuned on the cases of benchmarks/accuracy.py.
_SETTLED = 0.008


class _CsIgaState(NamedTuple):
    m: np.ndarray  # [G, 2, P], as are the next four
    residual: np.ndarray
    mu: np.ndarray
    direction: np.ndarray
    product: np.ndarray
    sums: np.ndarray  # [G, P]
    scales: np.ndarray  # [2, P]: w, and 1 / diag(K)
    progress: np.ndarray  # [G]: residual^H z
    left: np.ndarray  # [G]: the residual's power, in the order of `active`
    vectors: np.ndarray  # [G]: the vector in each row
    active: np.ndarray  # [G]: the rows still moving


def settle(job: Job) -> None:
    """Finish the pending vectors that the iteration can settle. The others stay pending."""
    _settle(job.batch, job.iterations or ITERATIONS, job.damping or DAMPING, *job.work.state(make_scratch))


def make_scratch(work: Workspace) -> tuple[Profile, _CsIgaState]:
    complexes = work.array("cs-iga complexes", 5, _GROUP, 2, work.lanes)
    reals = work.array("cs-iga scales", 2, work.lanes), *work.array("cs-iga progress", 2, _GROUP)
    return profile(work), _CsIgaState._make(
        [*complexes, work.array("cs-iga sums", _GROUP, work.lanes), *reals, *np.empty((2, _GROUP), np.uintp)]
    )


@lean_kernel
def _settle(batch: Batch, iterations: int, damping: float, known: Profile, state: _CsIgaState) -> None:
    settle_batch(batch, iterations, damping, known, state)


@merged
def settle_batch(batch: Batch, iterations: int, damping: float, known: Profile, state: _CsIgaState) -> None:
    for channel in range(len(batch.gram)):
        trusted, coupling = assess(batch, channel, known)
        # The more the users are coupled, the larger the error that a given residual hides.
        tolerance = _SETTLED * (1 - coupling) ** 5 * batch.num_users
        for lane in range(0, batch.snr.shape[1], WIDTH):
            d = load(batch.snr, (channel, lane))
            store(state.scales, (0, lane), 1.0 / (d + 1.0))
            store(state.scales, (1, lane), 1.0 / (d + TINY))
        count, start = take_pending(batch, channel, 0, state.vectors)
        while trusted and count:
            _settle_group(batch, channel, iterations, damping, tolerance, count, state)
            _write_settled(batch, channel, count, known, state)
            count, start = take_pending(batch, channel, start, state.vectors)


@merged
def _settle_group(
    batch: Batch, channel: int, iterations: int, damping: float, tolerance: float, count: int, state: _CsIgaState
) -> None:
    users, gram = batch.num_users, batch.gram[channel]
    for row in range(count):
        state.active[row], state.progress[row] = row, np.inf
        for lane in range(0, state.m.shape[2], WIDTH):
            at, matched = (row, lane), load_complex(batch.matched, (channel, state.vectors[row], lane))
            store(state.m, at, broadcast(0j))
            store(state.direction, at, broadcast(0j))
            store(state.residual, at, matched)
            store(state.mu, at, matched * load(state.scales, (0, lane)))

    for sweep in range(iterations):
        active = state.active[:count]
        gram_times(gram, users, state.mu, active, state.sums, state.product)
        for index in range(count):
            _choose_direction(batch, channel, active[index], damping, state)
        gram_times(gram, users, state.direction, active, state.sums, state.product)
        # In a loop of their own, the steps overlap: none waits to learn where the one before it goes in `active`.
        for index in range(count):
            state.left[index] = _step(active[index], state)
        count = 0
        for index in range(len(active)):
            row, left = active[index], state.left[index]
            batch.iterations[channel, state.vectors[row]] = sweep + 1
            batch.pending[channel, state.vectors[row]] = not left < tolerance
            active[count] = row
            count += (left >= tolerance) & (state.progress[row] > 0)
        if count == 0:
            break


@inline
def _inner(a: Vector, b: Vector) -> Vector:
    return real(conj(a) * b)


@inline
def _choose_direction(batch: Batch, channel: int, row: int, damping: float, state: _CsIgaState) -> None:
    total = broadcast(0.0)
    for lane in range(0, batch.snr.shape[1], WIDTH):
        at, mu = (row, lane), load_complex(state.mu, (row, lane))
        others = load_complex(state.product, at) - mu * load(batch.snr, (channel, lane))
        z = mu - others * (load(state.scales, (0, lane)) * (damping / 2))
        store(state.mu, at, z)
        total += _inner(load_complex(state.residual, at), z)
    progress = lane_sum(total)
    carry, state.progress[row] = progress / state.progress[row], progress
    for lane in range(0, batch.snr.shape[1], WIDTH):
        at = (row, lane)
        store(state.direction, at, load_complex(state.mu, at) + load_complex(state.direction, at) * carry)


@inline
def _step(row: int, state: _CsIgaState) -> float:
    """Move along the direction, and give the power of the residual that is left, in units of the noise."""
    total = left = broadcast(0.0)
    for lane in range(0, state.m.shape[2], WIDTH):
        direction = load_complex(state.direction, (row, lane))
        total += _inner(direction, load_complex(state.product, (row, lane)) + direction)
    length = state.progress[row] / (lane_sum(total) + np.float32(TINY))
    for lane in range(0, state.m.shape[2], WIDTH):
        at, direction = (row, lane), load_complex(state.direction, (row, lane))
        residual = load_complex(state.residual, at) - (load_complex(state.product, at) + direction) * length
        store(state.m, at, load_complex(state.m, at) + direction * length)
        store(state.residual, at, residual)
        store(state.mu, at, residual * load(state.scales, (0, lane)))
        left += power(residual) * load(state.scales, (1, lane))
    return lane_sum(left)


@inline
def _write_settled(batch: Batch, channel: int, count: int, known: Profile, state: _CsIgaState) -> None:
    for lane in range(0, batch.snr.shape[1], WIDTH):
        precision = calibrated_precision(load(batch.snr, (channel, lane)), load(known.interference, (0, lane)))
        variance = 1.0 / (precision + TINY)
        for row in range(count):
            mean = load_complex(state.m, (row, lane)) * (1.0 + variance)
            write(batch, channel, state.vectors[row], lane, mean, variance)
