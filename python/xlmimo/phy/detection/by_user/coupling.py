"""Which channels the cross-splitting iteration can be trusted with, and the variances it reaches on them."""

import numpy as np

from ...simd.hints import merged, one_vector_wide
from ...simd.jit import helper, inline
from ...simd.memory import load, load_complex, store
from ...simd.vectors import (
    WIDTH,
    Vector,
    at_least,
    broadcast,
    conj,
    lane_max,
    lane_sum,
    multiply_add,
    power,
    real,
    sqrt,
)
from ..batch import TINY, Batch
from .products import FULL, adjoint_times
from .sweeps import CROSS_POWER, Sweeps, set_matrix

# These limits were tuned on the cases of benchmarks/accuracy.py. They are not from the paper.
# The most that one user's squared correlations with the others may add up to, and the most for one of them.
_WORST_COUPLING, _WORST_PAIR = 0.95, 0.4
# With fewer users than this both shrink, as the errors of the approximations no longer average out.
_MANY_USERS = 20
# The least eigenvalue of K + I scaled to a unit diagonal, and how many steps look for one below it.
_WEAKEST, _PROBE_STEPS = 0.05, 3
# With fewer than _MANY_USERS that rises in proportion, up to this. On columns that sum to zero, NCS-IGA settled on
# wrong answers from 0.14 down with 5 or 6 users, and from 0.09 with 8.
_WEAKEST_OF_FEW = 0.25
# Fixed-point steps towards the variances under the Gaussian prior. Each costs an eighth of a complex sweep.
_CALIBRATION_ROUNDS = 5
# The rows of `per_user` that `assess` fills: the posterior variances u under the Gaussian prior, and |K'|^2 u.
VARIANCE, INTERFERENCE = 0, 1


@inline
def calibrated_precision(d: Vector, interference: Vector) -> Vector:
    """Of a user's likelihood. Exact for two users, and for many with independent Gaussian channels."""
    return d * (d / (d + interference + TINY))


@inline
def worst_coupling(users: int) -> float:
    return _WORST_COUPLING * min(users / _MANY_USERS, 1.0)


@helper
def assess(batch: Batch, channel: int, into: Sweeps) -> tuple[bool, float]:
    """Whether the iteration may take this channel, and the users' mean coupling. If it may, `into` is filled."""
    users, snr = batch.num_users, batch.snr[channel]
    set_matrix(batch.gram[channel], into.matrix)
    for lane in range(0, users, WIDTH):
        store(into.per_user, (VARIANCE, lane), 1.0 / (load(snr, (lane,)) + 1.0))
    mean, largest, pair = _coupling(users, into)
    is_loose = largest <= worst_coupling(users) and pair <= _WORST_PAIR * np.sqrt(min(users / _MANY_USERS, 1.0))
    if not is_loose or _has_weak_direction(batch, channel, into):
        return False, mean
    for _ in range(_CALIBRATION_ROUNDS):
        for lane in range(0, users, WIDTH):
            store(into.per_user, (INTERFERENCE, lane), _interference(users, lane, into))
        for lane in range(0, users, WIDTH):
            precision = calibrated_precision(load(snr, (lane,)), load(into.per_user, (INTERFERENCE, lane)))
            store(into.per_user, (VARIANCE, lane), 1.0 / (1.0 + precision))
    return True, mean


@merged
def _cross_powers(sweeps: Sweeps, lane: int) -> np.ndarray:
    return one_vector_wide(sweeps.matrix)[CROSS_POWER, np.uintp(lane) // np.uintp(WIDTH)]


@inline
def _interference(users: int, lane: int, into: Sweeps) -> Vector:
    """|K'|^2 u, as four sums of which none waits on another. The rows that pad it are zero."""
    cross, u = _cross_powers(into, lane), into.per_user[VARIANCE]
    sum0 = sum1 = sum2 = sum3 = broadcast(0.0)
    for j in range(0, users, 4):
        sum0 = multiply_add(load(cross, (j, 0)), u[np.uintp(j)], sum0)
        sum1 = multiply_add(load(cross, (j + 1, 0)), u[np.uintp(j + 1)], sum1)
        sum2 = multiply_add(load(cross, (j + 2, 0)), u[np.uintp(j + 2)], sum2)
        sum3 = multiply_add(load(cross, (j + 3, 0)), u[np.uintp(j + 3)], sum3)
    return (sum0 + sum1) + (sum2 + sum3)


@inline
def _coupling(users: int, into: Sweeps) -> tuple[float, float, float]:
    """Of each user's sum_j |K'[j, n]|^2 u[j] u[n]: the mean, the largest, and the largest term."""
    total = largest = pair = broadcast(0.0)
    for lane in range(0, users, WIDTH):
        cross = _cross_powers(into, lane)
        row_sum = row_largest = broadcast(0.0)
        for j in range(users):
            term = load(cross, (j, 0)) * into.per_user[VARIANCE, np.uintp(j)]
            row_sum += term
            row_largest = at_least(term, row_largest)
        own = load(into.per_user, (VARIANCE, lane))
        total += row_sum * own
        largest, pair = at_least(row_sum * own, largest), at_least(row_largest * own, pair)
    return lane_sum(total) / users, lane_max(largest), lane_max(pair)


@inline
def _has_weak_direction(batch: Batch, channel: int, into: Sweeps) -> bool:
    """Many users can nearly cancel though no two are alike. The iteration would crawl there, and seem settled.

    Conjugate gradients meet negative curvature if the scaled matrix, less `weakest`, is not positive definite.
    """
    direction, product, residual, snr = into.probe[:1], into.probe[1:2], into.probe[2:], batch.snr[channel]
    norm, weakest = 1.0, min(_WEAKEST * max(_MANY_USERS / batch.num_users, 1.0), _WEAKEST_OF_FEW)
    for lane in range(0, batch.num_users, WIDTH):
        store(residual, (0, lane), sqrt(load(snr, (lane,))) + 0j)
        store(direction, (0, lane), broadcast(0j))
    for step in range(_PROBE_STEPS):
        total = broadcast(0.0)
        for lane in range(0, batch.num_users, WIDTH):
            total += power(load_complex(residual, (0, lane))) * load(into.per_user, (VARIANCE, lane))
        carry, norm = lane_sum(total) / norm if step else 0.0, lane_sum(total) + TINY
        for lane in range(0, batch.num_users, WIDTH):
            scaled = load_complex(residual, (0, lane)) * load(into.per_user, (VARIANCE, lane))
            store(direction, (0, lane), scaled + load_complex(direction, (0, lane)) * carry)
        adjoint_times(batch.gram[channel], batch.num_users, FULL, direction, into.first, product, np.intp(0))
        total = broadcast(0.0)
        for lane in range(0, batch.num_users, WIDTH):
            along, shift = load_complex(direction, (0, lane)), 1.0 - (load(snr, (lane,)) + 1.0) * weakest
            store(product, (0, lane), load_complex(product, (0, lane)) + along * shift)
            total += real(conj(along) * load_complex(product, (0, lane)))
        curvature = lane_sum(total) + TINY
        if curvature < 0:
            return True
        for lane in range(0, batch.num_users, WIDTH):
            moved = load_complex(product, (0, lane)) * (norm / curvature)
            store(residual, (0, lane), load_complex(residual, (0, lane)) - moved)
    return False
