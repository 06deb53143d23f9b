"""The cross-splitting iteration with O(N) state for each vector, which judges its own work.

Expanding the recursion to first order in R - 1 turns each of its two passes over the beliefs into a product
with half of K off its diagonal, K'. With m and u the damped mean and variance of the users' symbols:

    g    = d^2 / (d + |K'|^2 u)          the likelihood's precision, calibrated
    s    = (d - g) / 2                   what comes back of a user's own message
    e    = b - K' m / 2 - s mu_damped    manifold n's belief about user n
    mu   = m + u (e - e_damped)          manifold n's mean for user n
    pull = e - K' mu / 2 - s m           all beliefs about a user, whose likelihood has mean pull / g

docs/algorithms.md derives this, and gives the reasons for the constants.
"""

from typing import NamedTuple

import numpy as np

from ..jit import helper, inline, lean_kernel
from ..simd import WIDTH, Vector, lane_sum, load, load_complex, power, spread, store
from .batch import TINY, Batch, take_pending, write
from .job import Job
from .judging import coupling, has_weak_direction, is_plausible
from .prior import Prior, posterior
from .products import FULL, adjoint_times, cross_powers, real_times

ITERATIONS = 20
_GROUP = 24
# A vector has settled when its last step has this share of the noise's power.
_SETTLED = 0.02
_CALIBRATION_ROUNDS = 5


class _State(NamedTuple):
    cross: np.ndarray  # [P, P]: |K'|^2
    m: np.ndarray  # [G, 2, P], as are the next five
    mu: np.ndarray
    mu_damped: np.ndarray
    e: np.ndarray
    e_damped: np.ndarray
    product: np.ndarray
    u: np.ndarray  # [G, P], as is the next
    interference: np.ndarray
    linear: np.ndarray  # [2, P]: u and interference under the Gaussian prior, where they do not depend on y
    vectors: np.ndarray  # [G]: the vector in each row
    active: np.ndarray  # [G]: the rows still moving


def settle(job: Job, linear: bool) -> None:
    """Finish the pending vectors that the iteration can settle. The others stay pending."""
    work, lanes = job.work, job.work.lanes
    state = _State._make(
        [
            work.array("cross powers", lanes, lanes),
            *work.array("reduced complexes", 6, _GROUP, 2, lanes),
            *work.array("reduced reals", 2, _GROUP, lanes),
            work.array("linear variances", 2, lanes),
            *np.empty((2, _GROUP), np.intp),
        ]
    )
    iterations, damping = job.iterations or ITERATIONS, job.damping or 0.0
    _settle(job.batch, job.prior, linear, iterations, damping, state)


@lean_kernel
def _settle(batch: Batch, prior: Prior, linear: bool, iterations: int, damping: float, state: _State) -> None:
    for channel in range(len(batch.gram)):
        cross_powers(batch.gram[channel], batch.num_users, state.cross)
        mean, tolerable = coupling(batch.strength[channel], batch.num_users, state.cross, state.linear[0])
        if not tolerable or has_weak_direction(batch, channel, state.product, state.active):
            continue
        _calibrate(batch.strength[channel], batch.num_users, state)
        step = damping or 1 / (1 + (5.5 * mean * mean if linear else 1.3 * mean))
        count, start = take_pending(batch, channel, 0, state.vectors)
        while count:
            _settle_group(batch, prior, channel, linear, iterations, step, count, state)
            count, start = take_pending(batch, channel, start, state.vectors)


@inline
def _precision(d: Vector, interference: Vector) -> Vector:
    """Exact for two users, and for many with independent Gaussian channels."""
    return d * (d / (d + interference + TINY))


@helper
def _calibrate(strength: np.ndarray, users: int, state: _State) -> None:
    u, interference, first = state.linear[:1], state.linear[1:], state.active[:1]
    first[0] = 0
    for _ in range(_CALIBRATION_ROUNDS):
        real_times(state.cross, users, u, first, interference)
        for lane in range(0, users, WIDTH):
            store(u, (0, lane), 1.0 / (1.0 + _precision(load(strength, (lane,)), load(interference, (0, lane)))))


@helper
def _settle_group(
    batch: Batch, prior: Prior, channel: int, linear: bool, iterations: int, damping: float, count: int, state: _State
) -> None:
    users, gram = batch.num_users, batch.gram[channel]
    for row in range(count):
        state.active[row] = row
        for lane in range(0, users, WIDTH):
            for zeroed in (state.m, state.mu_damped, state.e_damped, state.product):
                store(zeroed, (row, lane), spread(0j))
            store(state.u, (row, lane), load(state.linear, (0, lane)))
            store(state.interference, (row, lane), load(state.linear, (1, lane)))
            store(batch.mean, (channel, state.vectors[row], lane), spread(0j))

    for sweep in range(iterations):
        active = state.active[:count]
        if sweep:
            adjoint_times(gram, users, FULL, state.m, active, state.product, 0)
            if prior.informed or (sweep > 1 and not linear):
                real_times(state.cross, users, state.u, active, state.interference)
        for index in range(count):
            _first_half(batch, channel, active[index], state)
        adjoint_times(gram, users, FULL, state.mu, active, state.product, 0)

        # The first sweep has no step to go by, so it keeps to the Gaussian prior.
        gaussian, count = linear or sweep == 0, 0
        for index in range(len(active)):
            row = active[index]
            vector = state.vectors[row]
            step = _second_half(batch, channel, row, state)
            batch.iterations[channel, vector] = sweep + 1
            if step < _SETTLED and sweep >= (1 if linear else 2):
                batch.pending[channel, vector] = not is_plausible(batch, prior, channel, vector)
            elif step < np.inf:
                _move(batch, prior, channel, row, gaussian, 1.0 if gaussian else 1.0 + step, damping, state)
                active[count] = row
                count += 1
        if count == 0:
            break


@inline
def _first_half(batch: Batch, channel: int, row: int, state: _State) -> None:
    for lane in range(0, batch.num_users, WIDTH):
        at, d = (row, lane), load(batch.strength, (channel, lane))
        s, m = (d - _precision(d, load(state.interference, at))) * 0.5, load_complex(state.m, at)
        e = load_complex(batch.matched, (channel, state.vectors[row], lane))
        e -= (load_complex(state.product, at) - m * d) * 0.5 + load_complex(state.mu_damped, at) * s
        store(state.e, at, e)
        store(state.mu, at, m + (e - load_complex(state.e_damped, at)) * load(state.u, at))


@inline
def _second_half(batch: Batch, channel: int, row: int, state: _State) -> float:
    """Write the likelihoods, and give the mean power of their step in units of their variance."""
    step, vector = spread(0.0), state.vectors[row]
    for lane in range(0, batch.num_users, WIDTH):
        at, d = (row, lane), load(batch.strength, (channel, lane))
        g = _precision(d, load(state.interference, at))
        echo = load_complex(state.product, at) - load_complex(state.mu, at) * d + load_complex(state.m, at) * (d - g)
        variance = 1.0 / (g + TINY)
        mean = (load_complex(state.e, at) - echo * 0.5) * variance
        step += power(mean - load_complex(batch.mean, (channel, vector, lane))) * g
        write(batch, channel, vector, lane, mean, variance)
    return lane_sum(step) / batch.num_users


@inline
def _move(
    batch: Batch, prior: Prior, channel: int, row: int, gaussian: bool, widening: float, damping: float, state: _State
) -> None:
    """The prior's step. A mean that is still moving counts as noise, or its errors would harden into decisions."""
    vector, narrowing = state.vectors[row], 1.0 / widening
    for lane in range(0, batch.num_users, WIDTH):
        at, precision = (row, lane), narrowing / load(batch.variance, (channel, vector, lane))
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
