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
    cell_of,
    make_sweeps,
    multiply,
    product,
    set_operand,
)

# The limits and step below were tuned on the cases of benchmarks/accuracy.py. The paper gives none.
ITERATIONS, DAMPING = 20, 0.0
# A vector has settled when its last step has this share of the noise's power.
_SETTLED = 0.045
# The damping is 1 / (1 + _CAUTION coupling).
_CAUTION = 1.3
# A symbol may lie this many variances, and log N more, from its posterior mean. Noise alone: under 1 vector in 100.
_FARTHEST = 5.0
# Where things are in a cell. _LIKELY is the likelihood's mean. The posterior takes the place of the spent products.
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
    cells, snr, steps, (damping, tolerance) = sweeps.cells, batch.snr[channel], sweeps.per_row[0], pace
    vectors, moving, settled = sweeps.rows[0], sweeps.rows[1], sweeps.rows[2]
    for chunk in range(len(cells)):
        for row in range(np.uintp(size)):
            moving[row], cell, lane = row, cell_of(cells, chunk, row), chunk * WIDTH
            for field in ((0, 0), (1, 0), _M, _MU_DAMPED, _E_DAMPED, _LIKELY):
                store(cell, field, broadcast(0j))
            store(cell, _MATCHED, load_complex(batch.matched, (channel, vectors[row], lane)))
            store(cell, _U, load(sweeps.per_user, (VARIANCE, lane)))
            store(cell, CROSS_PRODUCT, load(sweeps.per_user, (INTERFERENCE, lane)))

    count, done = np.uintp(size), np.uintp(0)
    for sweep in range(iterations):
        rows = moving[:count]
        if sweep:
            multiply(sweeps.matrix, cells, rows, _M[0], ALL_PLANES)
        _first_half(cells, rows, snr)
        multiply(sweeps.matrix, cells, rows, _MU[0], COMPLEX_PLANES)
        _second_half(cells, rows, snr, batch.num_users, steps)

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
        _move(cells, moving[:count], steps, damping)

    _find_posteriors(prior, False, channel, settled[:done], sweeps)
    _write_plausible(batch, channel, cells, settled[:done], vectors)


@helper
def _first_half(cells: np.ndarray, rows: np.ndarray, snr: np.ndarray) -> None:
    for chunk in range(len(cells)):
        d = load(snr, (chunk * WIDTH,))
        for row in rows:
            cell = cell_of(cells, chunk, row)
            g = calibrated_precision(d, load(cell, CROSS_PRODUCT))
            e = load_complex(cell, _MATCHED) - (product(cell) + load_complex(cell, _MU_DAMPED) * (d - g)) * 0.5
            store(cell, _G, g)
            store(cell, _E, e)
            set_operand(cell, _MU, load_complex(cell, _M) + (e - load_complex(cell, _E_DAMPED)) * load(cell, _U))


@helper
def _second_half(cells: np.ndarray, rows: np.ndarray, snr: np.ndarray, users: int, steps: np.ndarray) -> None:
    """Find the likelihoods, and the mean power of their step in units of their variance."""
    for row in rows:
        step = broadcast(0.0)
        for chunk in range(len(cells)):
            cell = cell_of(cells, chunk, row)
            g = load(cell, _G)
            echo = product(cell) + load_complex(cell, _M) * (load(snr, (chunk * WIDTH,)) - g)
            likely = (load_complex(cell, _E) - echo * 0.5) / (g + TINY)
            step += power(likely - load_complex(cell, _LIKELY)) * g
            store(cell, _LIKELY, likely)
        steps[row] = lane_sum(step) * (np.float32(1) / np.float32(users))


@merged
def _find_posteriors(prior: Prior, gaussian: bool, channel: int, rows: np.ndarray, sweeps: Sweeps) -> None:
    """Of likelihoods whose precision is scaled by each row's trust."""
    cells, vectors, trust = sweeps.cells, sweeps.rows[0], sweeps.per_row[0]
    if prior.closed_form and not (gaussian or prior.rotation.size):
        _closed_form_posteriors(prior.closed_form, cells, rows, trust)
        return
    for chunk in range(len(cells)):
        for row in rows:
            cell = cell_of(cells, chunk, row)
            precision = load(cell, _G) * trust[row]
            pull = load_complex(cell, _LIKELY) * precision
            mean, variance = posterior(prior, gaussian, channel, vectors[row], chunk * WIDTH, pull, precision)
            store(cell, _POSTERIOR_MEAN, mean)
            store(cell, _POSTERIOR_VARIANCE, variance)


@helper
def _closed_form_posteriors(closed_form: int, cells: np.ndarray, rows: np.ndarray, trust: np.ndarray) -> None:
    """The usual case has a loop to itself, which holds no calls."""
    for chunk in range(len(cells)):
        for row in rows:
            cell = cell_of(cells, chunk, row)
            precision = load(cell, _G) * trust[row]
            pull = load_complex(cell, _LIKELY) * precision
            mean, variance = closed_form_moments(closed_form, pull, precision)
            store(cell, _POSTERIOR_MEAN, mean)
            store(cell, _POSTERIOR_VARIANCE, variance)


@helper
def _move(cells: np.ndarray, rows: np.ndarray, trust: np.ndarray, damping: float) -> None:
    for chunk in range(len(cells)):
        for row in rows:
            cell = cell_of(cells, chunk, row)
            store(cell, _U, load(cell, _U) + (load(cell, _POSTERIOR_VARIANCE) * trust[row] - load(cell, _U)) * damping)
            set_operand(cell, _M, _damped(cell, _M, _POSTERIOR_MEAN, damping))
            store(cell, _MU_DAMPED, _damped(cell, _MU_DAMPED, _MU, damping))
            store(cell, _E_DAMPED, _damped(cell, _E_DAMPED, _E, damping))


@inline
def _damped(cell: np.ndarray, old: tuple[int, int], new: tuple[int, int], damping: float) -> Vector:
    return load_complex(cell, old) + (load_complex(cell, new) - load_complex(cell, old)) * damping


@helper
def _write_plausible(batch: Batch, channel: int, cells: np.ndarray, rows: np.ndarray, vectors: np.ndarray) -> None:
    """Wrong answers settle too, but leave some symbol farther from its constellation than its variance allows.

    At a fixed point that distance is the residual b - K m, scaled.
    """
    limit = _FARTHEST + np.log(batch.num_users)
    for row in rows:
        farthest = broadcast(0.0)
        for chunk in range(len(cells)):
            cell = cell_of(cells, chunk, row)
            likely, g = load_complex(cell, _LIKELY), load(cell, _G)
            farthest = at_least(power(likely - load_complex(cell, _POSTERIOR_MEAN)) * g, farthest)
            write(batch, channel, vectors[row], chunk * WIDTH, likely, 1.0 / (g + TINY))
        batch.pending[np.uintp(channel), vectors[row]] = any_lane(farthest > limit)
