"""Solving (K + diag(precision)) x = b, with the diagonal of the inverse: the heart of every direct method."""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, zeros
from ...simd.jit import helper, inline, lean_kernel
from ...simd.memory import broadcast_complex, load_complex, store
from ...simd.vectors import WIDTH, Vector, at_least, broadcast, conj, power, real, sqrt, where
from ..batch import Batch
from .products import (
    LOWER,
    ROWS,
    UPPER,
    Four,
    adjoint_times,
    columns_times,
    load_rows,
    mirror_tile,
    only_lane,
    store_rows,
)

# Past this ratio of a user's SNR to its SINR, rounding in K rivals the prior that keeps the matrix invertible.
WORST_CONDITION = 1e5
# Each step assumes 9 dB more noise. A power of two adds no rounding of its own.
BACK_OFF = 0.125


class Factors(NamedTuple):
    """K + diag(precision) = U^H U, and its inverse is V^H V."""

    precision: np.ndarray  # [P], set by the caller
    upper: np.ndarray  # [P, 2, P]: U while factoring, and V^H after
    lower: np.ndarray  # [P, 2, P]: V
    inverse_diagonal: np.ndarray  # [P]


@helper
def factors(arena: Arena, lanes: int) -> Factors:
    matrices, rows = zeros(arena, (2, lanes, 2, lanes)), zeros(arena, (2, lanes))
    return Factors(rows[0], matrices[0], matrices[1], rows[1])


@helper
def factor(gram: np.ndarray, num_users: int, into: Factors) -> None:
    """Row operations take K to U and, beside it, the identity to V. Earlier rows are applied four rows at a time."""
    upper, lower = into.upper, into.lower
    for first in range(0, num_users, ROWS):
        own = first - first % WIDTH
        for lane in range(own, num_users, WIDTH):
            rows = _less(load_rows(gram, first, lane), columns_times(upper, first, upper, lane, 0, first))
            store_rows(upper, first, lane, rows)
        corner = _factor_corner(upper, first, num_users, into.precision)
        for lane in range(own, num_users, WIDTH):
            store_rows(upper, first, lane, _eliminate(load_rows(upper, first, lane), corner))
        for lane in range(0, own + 1, WIDTH):
            identity = _unit(first - lane), _unit(first + 1 - lane), _unit(first + 2 - lane), _unit(first + 3 - lane)
            rows = _less(identity, columns_times(upper, first, lower, lane, lane, first))
            store_rows(lower, first, lane, _eliminate(rows, corner))
    for lane in range(0, num_users, WIDTH):
        total = broadcast(0.0)
        for row in range(lane, num_users):
            total += power(load_complex(lower, (row, lane)))
        store(into.inverse_diagonal, (lane,), total)
        for row in range(lane, num_users, WIDTH):
            mirror_tile(lower, row, lane, upper, lane, row)


@inline
def _unit(lane: int) -> Vector:
    return where(only_lane(lane), 1.0, 0.0)


@inline
def _less(rows: Four, sums: Four) -> Four:
    return rows[0] - sums[0], rows[1] - sums[1], rows[2] - sums[2], rows[3] - sums[3]


@inline
def _scale(diagonal: Vector, removed: Vector, row: int, num_users: int, precision: np.ndarray) -> Vector:
    """K has no negative eigenvalue, so a pivot under the precision is rounding error."""
    return 1.0 / sqrt(at_least(real(diagonal) - removed, 0.0) + precision[row]) if row < num_users else broadcast(0.0)


@inline
def _factor_corner(upper: np.ndarray, i: int, num_users: int, precision: np.ndarray) -> tuple[Vector, ...]:
    """U's four by four block at row i: the reciprocals of its diagonal, then the entries above it."""
    s0 = _scale(broadcast_complex(upper, (i, i)), broadcast(0.0), i, num_users, precision)
    u01, u02 = broadcast_complex(upper, (i, i + 1)) * s0, broadcast_complex(upper, (i, i + 2)) * s0
    u03 = broadcast_complex(upper, (i, i + 3)) * s0
    s1 = _scale(broadcast_complex(upper, (i + 1, i + 1)), power(u01), i + 1, num_users, precision)
    u12 = (broadcast_complex(upper, (i + 1, i + 2)) - conj(u01) * u02) * s1
    u13 = (broadcast_complex(upper, (i + 1, i + 3)) - conj(u01) * u03) * s1
    s2 = _scale(broadcast_complex(upper, (i + 2, i + 2)), power(u02) + power(u12), i + 2, num_users, precision)
    u23 = (broadcast_complex(upper, (i + 2, i + 3)) - conj(u02) * u03 - conj(u12) * u13) * s2
    removed = power(u03) + power(u13) + power(u23)
    s3 = _scale(broadcast_complex(upper, (i + 3, i + 3)), removed, i + 3, num_users, precision)
    return s0, s1, s2, s3, u01, u02, u03, u12, u13, u23


@inline
def _eliminate(rows: Four, corner: tuple[Vector, ...]) -> Four:
    s0, s1, s2, s3, u01, u02, u03, u12, u13, u23 = corner
    row0 = rows[0] * s0
    row1 = (rows[1] - conj(u01) * row0) * s1
    row2 = (rows[2] - conj(u02) * row0 - conj(u12) * row1) * s2
    return row0, row1, row2, (rows[3] - conj(u03) * row0 - conj(u13) * row1 - conj(u23) * row2) * s3


@helper
def solve(
    using: Factors, num_users: int, vectors: np.ndarray, chosen: np.ndarray, between: np.ndarray, out: np.ndarray
) -> None:
    """out[v] = V^H V vectors[v] for each v in `chosen`. `out` may be `vectors`."""
    adjoint_times(using.upper, num_users, UPPER, vectors, chosen, between, np.intp(0))
    adjoint_times(using.lower, num_users, LOWER, between, chosen, out, np.intp(0))


@lean_kernel
def condition(arena: Arena, batch: Batch) -> None:
    """Assume more noise on a channel that single precision cannot invert, such as a singular one with no noise.

    That is still a true model of the samples, only a cautious one, so the variances stay honest.
    """
    using = factors(arena, batch.snr.shape[1])
    for user in range(batch.num_users):
        using.precision[user] = 1.0
    for channel in range(len(batch.gram)):
        snr = batch.snr[channel]
        while _exceeds(snr, using.precision, batch.num_users):
            factor(batch.gram[channel], batch.num_users, using)
            if not _exceeds(snr, using.inverse_diagonal, batch.num_users):
                break
            for part in (batch.gram[channel], batch.matched[channel]):
                for row in range(len(part)):
                    for lane in range(0, batch.num_users, WIDTH):
                        store(part, (row, lane), load_complex(part, (row, lane)) * BACK_OFF)
            for user in range(batch.num_users):
                snr[user] *= BACK_OFF


@helper
def _exceeds(snr: np.ndarray, variance: np.ndarray, num_users: int) -> bool:
    fine = True
    for user in range(num_users):
        fine &= snr[user] * variance[user] <= WORST_CONDITION
    return not fine
