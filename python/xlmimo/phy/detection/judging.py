"""Which channels the cross-splitting iteration can be trusted with, and which of its answers."""

import numpy as np

from ..jit import helper, inline
from ..simd import WIDTH, at_least, conj, lane_max, lane_sum, load, load_complex, power, real, spread, sqrt, store
from .batch import TINY, Batch
from .prior import Prior, discrete_posterior
from .products import FULL, adjoint_times

# The most that one user's squared correlations with the others may add up to, and the most for one of them.
_WORST_COUPLING, _WORST_PAIR = 0.8, 0.4
# With fewer users than this both shrink, as the iteration's errors no longer average out.
_MANY_USERS = 16
# The least eigenvalue of K + I scaled to a unit diagonal, and how many steps look for one below it.
_WEAKEST, _PROBE_STEPS = 0.05, 4
# A symbol may lie this many variances, and log N more, from its posterior mean. Noise alone: under 1 vector in 100.
_FARTHEST = 5.0


@helper
def coupling(strength: np.ndarray, users: int, cross: np.ndarray, u: np.ndarray) -> tuple[float, bool]:
    """The mean over n of sum_j |K[j, n]|^2 u[j] u[n], and whether the worst is tolerable. Sets u = 1 / (d + 1)."""
    for lane in range(0, users, WIDTH):
        store(u, (lane,), 1.0 / (load(strength, (lane,)) + 1.0))
    total = largest = pair = spread(0.0)
    for lane in range(0, users, WIDTH):
        row_sum = row_largest = spread(0.0)
        for j in range(users):
            term = load(cross, (j, lane)) * u[j]
            row_sum += term
            row_largest = at_least(term, row_largest)
        own = load(u, (lane,))
        total += row_sum * own
        largest, pair = at_least(row_sum * own, largest), at_least(row_largest * own, pair)
    strictness = min(users / _MANY_USERS, 1.0)
    tolerable = lane_max(largest) <= _WORST_COUPLING * strictness and lane_max(pair) <= _WORST_PAIR * strictness**0.5
    return lane_sum(total) / users, tolerable


@helper
def has_weak_direction(batch: Batch, channel: int, scratch: np.ndarray, first: np.ndarray) -> bool:
    """Many users can nearly cancel though no two are alike. The iteration would crawl there, and seem settled.

    Conjugate gradients meet negative curvature if the scaled matrix, less _WEAKEST, is not positive definite.
    """
    direction, product, residual, strength = scratch[:1], scratch[1:2], scratch[2:3], batch.strength[channel]
    first[0], norm, carry = 0, 1.0, 0.0
    for lane in range(0, batch.num_users, WIDTH):
        store(residual, (0, lane), sqrt(load(strength, (lane,))) + 0j)
        store(direction, (0, lane), spread(0j))
    for step in range(_PROBE_STEPS):
        total = spread(0.0)
        for lane in range(0, batch.num_users, WIDTH):
            total += power(load_complex(residual, (0, lane))) / (load(strength, (lane,)) + 1.0)
        carry, norm = lane_sum(total) / norm if step else 0.0, lane_sum(total) + TINY
        for lane in range(0, batch.num_users, WIDTH):
            scaled = load_complex(residual, (0, lane)) / (load(strength, (lane,)) + 1.0)
            store(direction, (0, lane), scaled + load_complex(direction, (0, lane)) * carry)
        adjoint_times(batch.gram[channel], batch.num_users, FULL, direction, first[:1], product, 0)
        total = spread(0.0)
        for lane in range(0, batch.num_users, WIDTH):
            along, shift = load_complex(direction, (0, lane)), 1.0 - (load(strength, (lane,)) + 1.0) * _WEAKEST
            store(product, (0, lane), load_complex(product, (0, lane)) + along * shift)
            total += real(conj(along) * load_complex(product, (0, lane)))
        curvature = lane_sum(total) + TINY
        if curvature < 0:
            return True
        for lane in range(0, batch.num_users, WIDTH):
            moved = load_complex(product, (0, lane)) * (norm / curvature)
            store(residual, (0, lane), load_complex(residual, (0, lane)) - moved)
    return False


@inline
def is_plausible(batch: Batch, prior: Prior, channel: int, vector: int) -> bool:
    """Wrong answers settle too, but leave some symbol farther from its constellation than its variance allows.

    At a fixed point that distance is the residual b - K m, scaled.
    """
    farthest = spread(0.0)
    for lane in range(0, batch.num_users, WIDTH):
        precision = 1.0 / load(batch.variance, (channel, vector, lane))
        likely = load_complex(batch.mean, (channel, vector, lane))
        mean, _ = discrete_posterior(prior, channel, vector, lane, likely * precision, precision)
        farthest = at_least(power(likely - mean) * precision, farthest)
    return lane_max(farthest) < _FARTHEST + np.log(np.float32(batch.num_users))
