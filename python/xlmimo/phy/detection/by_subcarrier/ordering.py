"""The order in which the list search takes the users, and what each decision says of the rest, in every lane.

With a Gaussian of mean m and precision p for each symbol's prior, the posterior has the covariance
C = (K + diag(p))^-1 and the mean m + shift. Deciding that user n sent x leaves the others

    shift += C[:, n] / C[n, n] (x - m[n] - shift[n])        C -= C[:, n] C[n, :] / C[n, n]

Each level takes the user with the fewest likely points, as V-BLAST does.
"""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, zeros
from ...simd.hints import one_vector_wide
from ...simd.jit import helper
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, at_least, broadcast, conj, log, where
from ..sites import LEAST_GAIN

# What `Ordering.users` holds of each user, and `Ordering.levels` of each level's user: the Gaussian's mean and
# precision, the least variance that the channel allows, and the logarithm of the prior's scale.
MEAN_REAL, MEAN_IMAG, PRECISION, LEAST_VARIANCE, LOG_SCALE = range(5)
# A user's likelihood has this precision, and its mean is m + shift UNBIAS.
USER, SHARPNESS, UNBIAS = range(5, 8)
UNHEARD = 1e30


class Ordering(NamedTuple):
    covariance: np.ndarray  # [N, N, 2, WIDTH]. The caller fills it and the next three.
    shifts: np.ndarray  # [N, 2, WIDTH]
    users: np.ndarray  # [N, 5, WIDTH]
    sizes: np.ndarray  # [N, WIDTH]: each user's number of points, or UNHEARD
    levels: np.ndarray  # [N, 8, WIDTH]
    gains: np.ndarray  # [level, user, 2, WIDTH]: C[:, n] / C[n, n]


@helper
def empty_ordering(arena: Arena, users: int) -> Ordering:
    matrices = zeros(arena, (2, users, users, 2, WIDTH))
    return Ordering(
        matrices[0],
        zeros(arena, (users, 2, WIDTH)),
        zeros(arena, (users, USER, WIDTH)),
        zeros(arena, (users, WIDTH)),
        zeros(arena, (users, UNBIAS + 1, WIDTH)),
        matrices[1],
    )


@helper
def order(ordering: Ordering, depth: int) -> None:
    """Fill the first `depth` levels and their gains. The covariance and the sizes are used up."""
    covariance, _, users, sizes, levels, gains = one_vector_wide(ordering)
    count = len(users)
    for level in range(depth):
        fewest, chosen, variance = broadcast(np.inf), broadcast(0.0), broadcast(1.0)
        for user in range(count):
            size, own = load(sizes, (user, 0)), load(covariance, (user, user, 0, 0))
            own = at_least(own, load(users, (user, LEAST_VARIANCE, 0)))
            likely = where(size < UNHEARD, own * size, size)
            better = likely < fewest
            fewest, chosen = where(better, likely, fewest), where(better, user, chosen)
            variance = where(better, own, variance)
        for user in range(count):
            store(sizes, (user, 0), where(chosen == user, np.inf, load(sizes, (user, 0))))
        for field in range(USER):
            value = broadcast(0.0)
            for user in range(count):
                value = where(chosen == user, load(users, (user, field, 0)), value)
            store(levels, (level, field, 0), value)
        inverse, kept = 1.0 / variance, load(levels, (level, PRECISION, 0)) * variance
        gain = at_least(1.0 - kept, LEAST_GAIN)
        store(levels, (level, LOG_SCALE, 0), load(levels, (level, LOG_SCALE, 0)) - log(kept))
        store(levels, (level, USER, 0), chosen)
        store(levels, (level, SHARPNESS, 0), gain * inverse)
        store(levels, (level, UNBIAS, 0), 1.0 / gain)
        for row in range(count if level + np.uintp(1) < depth else 0):
            entry = broadcast(0j)
            for user in range(count):
                entry = where(chosen == user, load_complex(covariance, (row, user, 0)), entry)
            store(gains, (level, row, 0), entry * inverse)
        for row in range(count if level + np.uintp(1) < depth else 0):
            entry = load_complex(gains, (level, row, 0)) * variance
            for user in range(row + 1):
                left = load_complex(covariance, (row, user, 0)) - entry * conj(load_complex(gains, (level, user, 0)))
                store(covariance, (user, row, 0), conj(left))
                store(covariance, (row, user, 0), left)
