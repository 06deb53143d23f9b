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

import numpy as np

from ...core.arena import Arena
from ...modulation.posterior import closed_form_moments
from ...simd.hints import merged
from ...simd.jit import helper, inline, lean_kernel
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, Vector, any_lane, at_least, broadcast, lane_sum, power
from ..batch import TINY, Batch, take_pending, write
from .coupling import INTERFERENCE, VARIANCE, assess, calibrated_precision
from .prior import Prior, posterior
from .sweeps import (
    ALL_PLANES,
    COMPLEX_PLANES,
    CROSS_PRODUCT,
    Sweeps,
    make_sweeps,
    multiply,
    product,
    set_operand,
    state_of,
)

# The limits and step below were tuned on the cases of benchmarks/accuracy.py. The paper gives none.
ITERATIONS, DAMPING = 20, 0.0  # Zero leaves the damping to `_CAUTION`.
# A vector has settled when its last step has this share of the noise's power.
_SETTLED = 0.045
# The damping is 1 / (1 + _CAUTION coupling).
_CAUTION = 1.3
# A symbol may lie this many variances, and log N more, from its posterior mean. Noise alone: under 1 vector in 100.
_FARTHEST = 5.0
# The fields of the state. _LIKELY is the likelihood's mean. The posterior takes the place of the spent products.
_M, _MU, _MU_DAMPED, _E, _E_DAMPED, _MATCHED, _LIKELY = (2, 0), (4, 0), (6, 0), (7, 0), (8, 0), (9, 0), (10, 0)
_U, _G, _POSTERIOR_MEAN, _POSTERIOR_VARIANCE = (3, 1, 0), (5, 1, 0), (0, 0), (1, 0, 0)


@lean_kernel
def settle(arena: Arena, batch: Batch, prior: Prior, iterations: int, damping: float) -> None:
    """Finish the pending vectors that the iteration can settle. A `damping` of zero is chosen for each channel."""
    top, sweeps = arena.top, make_sweeps(arena, batch.snr.shape[1])
    vectors = sweeps.rows[0]
    for channel in range(len(batch.gram)):
        trusted, coupling = assess(batch, channel, sweeps)
        # The more the users are coupled, the shorter a safe step, and the more is left after a given one.
        pace = damping or 1 / (1 + _CAUTION * coupling), _SETTLED * (1 - coupling) ** 3
        count, start = take_pending(batch, channel, 0, vectors)
        while trusted and count:
            _settle_group(batch, prior, channel, iterations, pace, count, sweeps)
            count, start = take_pending(batch, channel, start, vectors)
    arena.top = top


@merged
def _settle_group(
    batch: Batch, prior: Prior, channel: int, iterations: int, pace: tuple[float, float], size: int, sweeps: Sweeps
) -> None:
    state, snr, steps, (damping, tolerance) = sweeps.state, batch.snr[channel], sweeps.per_row[0], pace
    vectors, moving, settled = sweeps.rows[0], sweeps.rows[1], sweeps.rows[2]
    for chunk in range(len(state)):
        for row in range(np.uintp(size)):
            moving[row], own, lane = row, state_of(state, chunk, row), chunk * WIDTH
            for field in ((0, 0), (1, 0), _M, _MU_DAMPED, _E_DAMPED, _LIKELY):
                store(own, field, broadcast(0j))
            store(own, _MATCHED, load_complex(batch.matched, (channel, vectors[row], lane)))
            store(own, _U, load(sweeps.per_user, (VARIANCE, lane)))
            store(own, CROSS_PRODUCT, load(sweeps.per_user, (INTERFERENCE, lane)))

    count, done = np.uintp(size), np.uintp(0)
    for sweep in range(iterations):
        rows = moving[:count]
        if sweep:
            multiply(sweeps.matrix, state, rows, _M[0], ALL_PLANES)
        _first_half(state, rows, snr)
        multiply(sweeps.matrix, state, rows, _MU[0], COMPLEX_PLANES)
        _second_half(state, rows, snr, batch.num_users, steps)

        # Sorted without a branch, which no processor could predict.
        count = np.uintp(0)
        for index in range(np.uintp(len(rows))):
            row = rows[index]
            batch.iterations[np.uintp(channel), vectors[row]] = sweep + 1
            stops = (steps[row] < tolerance) & (sweep >= 2)
            rows[count] = settled[done] = row
            count, done = count + np.uintp((steps[row] < np.inf) > stops), done + np.uintp(stops)
            # A mean that is still moving counts as noise, or its errors would harden into decisions. The first
            # sweep has no step to go by, so it keeps to the Gaussian prior.
            steps[row] = np.float32(1) / (np.float32(1) + (steps[row] if sweep and not stops else np.float32(0)))
        if count == 0:
            break
        _find_posteriors(prior, sweep == 0, channel, moving[:count], sweeps)
        _move(state, moving[:count], steps, damping)

    _find_posteriors(prior, False, channel, settled[:done], sweeps)
    _write_plausible(batch, channel, state, settled[:done], vectors)


@helper
def _first_half(state: np.ndarray, rows: np.ndarray, snr: np.ndarray) -> None:
    for chunk in range(len(state)):
        d = load(snr, (chunk * WIDTH,))
        for row in rows:
            own = state_of(state, chunk, row)
            g = calibrated_precision(d, load(own, CROSS_PRODUCT))
            e = load_complex(own, _MATCHED) - (product(own) + load_complex(own, _MU_DAMPED) * (d - g)) * 0.5
            store(own, _G, g)
            store(own, _E, e)
            set_operand(own, _MU, load_complex(own, _M) + (e - load_complex(own, _E_DAMPED)) * load(own, _U))


@helper
def _second_half(state: np.ndarray, rows: np.ndarray, snr: np.ndarray, users: int, steps: np.ndarray) -> None:
    """Find the likelihoods, and the mean power of their step in units of their variance."""
    for row in rows:
        step = broadcast(0.0)
        for chunk in range(len(state)):
            own = state_of(state, chunk, row)
            g = load(own, _G)
            echo = product(own) + load_complex(own, _M) * (load(snr, (chunk * WIDTH,)) - g)
            likely = (load_complex(own, _E) - echo * 0.5) / (g + TINY)
            step += power(likely - load_complex(own, _LIKELY)) * g
            store(own, _LIKELY, likely)
        steps[row] = lane_sum(step) * (np.float32(1) / np.float32(users))


@merged
def _find_posteriors(prior: Prior, gaussian: bool, channel: int, rows: np.ndarray, sweeps: Sweeps) -> None:
    """Each likelihood's precision is first scaled by its row's `trust`, which falls as its last step grows."""
    state, vectors, trust = sweeps.state, sweeps.rows[0], sweeps.per_row[0]
    if prior.closed_form and not (gaussian or prior.rotation.size):
        _closed_form_posteriors(prior.closed_form, state, rows, trust)
        return
    for chunk in range(len(state)):
        for row in rows:
            own = state_of(state, chunk, row)
            precision = load(own, _G) * trust[row]
            pull = load_complex(own, _LIKELY) * precision
            mean, variance = posterior(prior, gaussian, channel, vectors[row], chunk * WIDTH, pull, precision)
            store(own, _POSTERIOR_MEAN, mean)
            store(own, _POSTERIOR_VARIANCE, variance)


@helper
def _closed_form_posteriors(closed_form: int, state: np.ndarray, rows: np.ndarray, trust: np.ndarray) -> None:
    """The usual case has a loop to itself, which holds no calls."""
    for chunk in range(len(state)):
        for row in rows:
            own = state_of(state, chunk, row)
            precision = load(own, _G) * trust[row]
            pull = load_complex(own, _LIKELY) * precision
            mean, variance = closed_form_moments(closed_form, pull, precision)
            store(own, _POSTERIOR_MEAN, mean)
            store(own, _POSTERIOR_VARIANCE, variance)


@helper
def _move(state: np.ndarray, rows: np.ndarray, trust: np.ndarray, damping: float) -> None:
    for chunk in range(len(state)):
        for row in rows:
            own = state_of(state, chunk, row)
            store(own, _U, load(own, _U) + (load(own, _POSTERIOR_VARIANCE) * trust[row] - load(own, _U)) * damping)
            set_operand(own, _M, _damped(own, _M, _POSTERIOR_MEAN, damping))
            store(own, _MU_DAMPED, _damped(own, _MU_DAMPED, _MU, damping))
            store(own, _E_DAMPED, _damped(own, _E_DAMPED, _E, damping))


@inline
def _damped(own: np.ndarray, old: tuple[int, int], new: tuple[int, int], damping: float) -> Vector:
    return load_complex(own, old) + (load_complex(own, new) - load_complex(own, old)) * damping


@helper
def _write_plausible(batch: Batch, channel: int, state: np.ndarray, rows: np.ndarray, vectors: np.ndarray) -> None:
    """Wrong answers settle too, but leave some symbol farther from its constellation than its variance allows.

    At a fixed point that distance is the residual b - K m, scaled.
    """
    limit = _FARTHEST + np.log(batch.num_users)
    for row in rows:
        farthest = broadcast(0.0)
        for chunk in range(len(state)):
            own = state_of(state, chunk, row)
            likely, g = load_complex(own, _LIKELY), load(own, _G)
            farthest = at_least(power(likely - load_complex(own, _POSTERIOR_MEAN)) * g, farthest)
            write(batch, channel, vectors[row], chunk * WIDTH, likely, 1.0 / (g + TINY))
        batch.pending[np.uintp(channel), vectors[row]] = any_lane(farthest > limit)
