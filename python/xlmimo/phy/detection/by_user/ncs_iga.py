"""The guarded NCS-IGA: the cross-splitting iteration with O(N) state for each vector.

Expanding the recursion to first order in R - 1 turns each of its two passes over the beliefs into a product
with half of K off its diagonal, K'. With m and u the damped mean and variance of the users' symbols:

    g    = d^2 / (d + |K'|^2 u)          the likelihood's precision, calibrated
    s    = (d - g) / 2                   what comes back of a user's own message
    e    = b - K' m / 2 - s mu_damped    manifold n's belief about user n
    mu   = m + u (e - e_damped)          manifold n's mean for user n
    pull = e - K' mu / 2 - s m           all beliefs about a user, whose likelihood has mean pull / g

docs/explanation/algorithms.md derives this.
"""

import math
from typing import NamedTuple

import numpy as np

from ...simd.hints import merged
from ...simd.jit import inline, lean_kernel
from ...simd.vectors import WIDTH, Vector, any_lane, at_least, broadcast, lane_sum, load, load_complex, power, store
from ..batch import TINY, Batch, Workspace, take_pending, write
from .coupling import Profile, assess, calibrated_precision, profile
from .job import Job
from .prior import Prior, discrete_posterior, posterior
from .products import gram_times, real_times

# The limits and step below were tuned on the cases of benchmarks/accuracy.py. The paper gives none.
ITERATIONS = 20
# Vectors that sweep together: enough to share each load of K, and few enough for the first-level cache.
_GROUP = 24
# A vector has settled when its last step has this share of the noise's power.
_SETTLED = 0.045
# The damping is 1 / (1 + _CAUTION coupling).
_CAUTION = 1.3
# A symbol may lie this many variances, and log N more, from its posterior mean. Noise alone: under 1 vector in 100.
_FARTHEST = 5.0


class _NcsIgaState(NamedTuple):
    m: np.ndarray  # [G, 2, P], as are the next five
    mu: np.ndarray
    mu_damped: np.ndarray
    e: np.ndarray
    e_damped: np.ndarray
    product: np.ndarray
    u: np.ndarray  # [G, P], as are the next three
    interference: np.ndarray
    g: np.ndarray
    sums: np.ndarray
    steps: np.ndarray  # [G]
    vectors: np.ndarray  # [G]: the vector in each row
    active: np.ndarray  # [G]: the rows still moving
    settled: np.ndarray  # [G]: those that have just stopped
    farthest: float


def settle(job: Job) -> None:
    """Finish the pending vectors that the iteration can settle. The others stay pending."""
    scratch = job.work.state(make_scratch)
    _settle(job.batch, job.prior, job.iterations or ITERATIONS, job.damping or 0.0, *scratch)


def make_scratch(work: Workspace) -> tuple[Profile, _NcsIgaState]:
    complexes = work.array("ncs-iga complexes", 6, _GROUP, 2, work.lanes)
    reals = work.array("ncs-iga reals", 4, _GROUP, work.lanes)
    steps, rows = np.empty(_GROUP, np.float32), np.empty((3, _GROUP), np.uintp)
    return profile(work), _NcsIgaState._make([*complexes, *reals, steps, *rows, _FARTHEST + math.log(work.num_users)])


@lean_kernel
def _settle(batch: Batch, prior: Prior, iterations: int, damping: float, known: Profile, state: _NcsIgaState) -> None:
    settle_batch(batch, prior, iterations, damping, known, state)


@merged
def settle_batch(
    batch: Batch, prior: Prior, iterations: int, damping: float, known: Profile, state: _NcsIgaState
) -> None:
    """A `damping` of zero is chosen for each channel."""
    for channel in range(len(batch.gram)):
        trusted, coupling = assess(batch, channel, known)
        # The more the users are coupled, the shorter a safe step, and the more is left after a given one.
        pace = damping or 1 / (1 + _CAUTION * coupling), _SETTLED * (1 - coupling) ** 3
        count, start = take_pending(batch, channel, 0, state.vectors)
        while trusted and count:
            _settle_group(batch, prior, channel, iterations, pace, count, known, state)
            count, start = take_pending(batch, channel, start, state.vectors)


@merged
def _settle_group(
    batch: Batch,
    prior: Prior,
    channel: int,
    iterations: int,
    pace: tuple[float, float],
    count: int,
    known: Profile,
    state: _NcsIgaState,
) -> None:
    users, gram, (damping, tolerance) = batch.num_users, batch.gram[channel], pace
    for row in range(count):
        state.active[row] = row
        for lane in range(0, state.m.shape[2], WIDTH):
            at, zero = (row, lane), broadcast(0j)
            store(state.m, at, zero)
            store(state.mu_damped, at, zero)
            store(state.e_damped, at, zero)
            store(state.product, at, zero)
            store(state.u, at, load(known.u, (0, lane)))
            store(state.interference, at, load(known.interference, (0, lane)))
            store(batch.mean, (channel, state.vectors[row], lane), zero)

    for sweep in range(iterations):
        active = state.active[:count]
        if sweep:
            gram_times(gram, users, state.m, active, state.sums, state.product)
            real_times(known.cross, users, state.u, active, state.interference)
        for index in range(count):
            _first_half(batch, channel, active[index], state)
        gram_times(gram, users, state.mu, active, state.sums, state.product)
        for index in range(count):
            state.steps[active[index]] = _second_half(batch, channel, active[index], state)

        # Sorted without a branch, which no processor could predict.
        count = done = 0
        for index in range(len(active)):
            row = active[index]
            batch.iterations[channel, state.vectors[row]] = sweep + 1
            stops = (state.steps[row] < tolerance) & (sweep >= 2)
            active[np.uintp(count)] = state.settled[np.uintp(done)] = row
            count, done = count + ((state.steps[row] < np.inf) > stops), done + stops
        for index in range(done):
            row = state.settled[index]
            batch.pending[channel, state.vectors[row]] = not _is_plausible(batch, prior, channel, row, state)
        for index in range(count):
            # The first sweep has no step to go by, so it keeps to the Gaussian prior.
            step = state.steps[active[index]] if sweep else np.float32(0)
            _move(batch, prior, channel, active[index], sweep == 0, step, damping, state)
        if count == 0:
            break


@inline
def _first_half(batch: Batch, channel: int, row: int, state: _NcsIgaState) -> None:
    for lane in range(0, batch.snr.shape[1], WIDTH):
        at, d = (row, lane), load(batch.snr, (channel, lane))
        g = calibrated_precision(d, load(state.interference, at))
        store(state.g, at, g)
        s, m = (d - g) * 0.5, load_complex(state.m, at)
        e = load_complex(batch.matched, (channel, state.vectors[row], lane))
        e -= (load_complex(state.product, at) - m * d) * 0.5 + load_complex(state.mu_damped, at) * s
        store(state.e, at, e)
        store(state.mu, at, m + (e - load_complex(state.e_damped, at)) * load(state.u, at))


@inline
def _second_half(batch: Batch, channel: int, row: int, state: _NcsIgaState) -> float:
    """Write the likelihoods, and give the mean power of their step in units of their variance."""
    step, vector = broadcast(0.0), state.vectors[row]
    for lane in range(0, batch.snr.shape[1], WIDTH):
        at, d = (row, lane), load(batch.snr, (channel, lane))
        g = load(state.g, at)
        echo = load_complex(state.product, at) - load_complex(state.mu, at) * d + load_complex(state.m, at) * (d - g)
        variance = 1.0 / (g + TINY)
        mean = (load_complex(state.e, at) - echo * 0.5) * variance
        step += power(mean - load_complex(batch.mean, (channel, vector, lane))) * g
        write(batch, channel, vector, lane, mean, variance)
    return lane_sum(step) * (np.float32(1) / np.float32(batch.num_users))


@inline
def _move(
    batch: Batch, prior: Prior, channel: int, row: int, gaussian: bool, step: float, damping: float, state: _NcsIgaState
) -> None:
    """The prior's step. A mean that is still moving counts as noise, or its errors would harden into decisions."""
    vector, narrowing = state.vectors[row], 1.0 / (1.0 + broadcast(step))
    for lane in range(0, batch.snr.shape[1], WIDTH):
        at, precision = (row, lane), narrowing * load(state.g, (row, lane))
        pull = load_complex(batch.mean, (channel, vector, lane)) * precision
        mean, variance = posterior(prior, gaussian, channel, vector, lane, pull, precision)
        u = load(state.u, at)
        store(state.u, at, u + (variance * narrowing - u) * damping)
        _damp(state.m, at, mean, damping)
        _damp(state.mu_damped, at, load_complex(state.mu, at), damping)
        _damp(state.e_damped, at, load_complex(state.e, at), damping)


@inline
def _damp(planes: np.ndarray, at: tuple[int, int], new: Vector, damping: float) -> None:
    old = load_complex(planes, at)
    store(planes, at, old + (new - old) * damping)


@inline
def _is_plausible(batch: Batch, prior: Prior, channel: int, row: int, state: _NcsIgaState) -> bool:
    """Wrong answers settle too, but leave some symbol farther from its constellation than its variance allows.

    At a fixed point that distance is the residual b - K m, scaled.
    """
    farthest, vector = broadcast(0.0), state.vectors[row]
    for lane in range(0, batch.snr.shape[1], WIDTH):
        precision = load(state.g, (row, lane))
        likely = load_complex(batch.mean, (channel, vector, lane))
        mean, _ = discrete_posterior(prior, channel, vector, lane, likely * precision, precision)
        farthest = at_least(power(likely - mean) * precision, farthest)
    return not any_lane(farthest > state.farthest)
