"""Solving (K + diag(precision)) x = b, with the diagonal of the inverse: the heart of every direct method."""

from typing import NamedTuple

import numpy as np

from ..jit import helper, lean_kernel
from ..simd import WIDTH, conj, lane_numbers, load_complex, multiply_add, power, spread, spread_complex, store, where
from .batch import Batch, Workspace
from .products import LOWER, ROWS, UPPER, adjoint_times, columns_times, mirror_tile

# Past this ratio of a user's SNR to its SINR, rounding in K rivals the prior that keeps the matrix invertible.
WORST_CONDITION = 1e5


class Factors(NamedTuple):
    """K + diag(precision) = U^H U, and its inverse is V^H V."""

    precision: np.ndarray  # [P], set by the caller
    upper: np.ndarray  # [P, 2, P]: U while factoring, and V^H after
    lower: np.ndarray  # [P, 2, P]: V
    inverse_diagonal: np.ndarray  # [P]


def factors(work: Workspace) -> Factors:
    lanes = work.lanes
    matrices, rows = work.array("factors", 2, lanes, 2, lanes), work.array("factor rows", 2, lanes)
    return Factors(rows[0], matrices[0], matrices[1], rows[1])


@helper
def factor(gram: np.ndarray, num_users: int, into: Factors) -> None:
    """Row operations take K to U and, beside it, the identity to V. Earlier rows are applied four rows at a time."""
    upper, lower = into.upper, into.lower
    for first in range(0, num_users, ROWS):
        own = first - first % WIDTH
        for lane in range(own, num_users, WIDTH):
            sums = columns_times(upper, first, upper, lane, 0, first)
            for offset in range(ROWS):
                store(upper, (first + offset, lane), load_complex(gram, (first + offset, lane)) - sums[offset])
        for lane in range(0, own + 1, WIDTH):
            sums = columns_times(upper, first, lower, lane, lane, first)
            for offset in range(ROWS):
                distance = lane_numbers() - (first + offset - lane)
                store(lower, (first + offset, lane), where(distance * distance < 0.5, 1.0, 0.0) - sums[offset])
        for row in range(first, first + ROWS):
            pivot = upper[row, 0, row]
            for earlier in range(first, row):
                pivot -= upper[earlier, 0, row] ** 2 + upper[earlier, 1, row] ** 2
            # K has no negative eigenvalue, so a pivot under the precision is rounding error.
            pivot = max(pivot, np.float32(0)) + into.precision[row]
            scale = np.float32(1) / np.sqrt(pivot) if row < num_users else np.float32(0)
            for lane in range(own, num_users, WIDTH):
                _finish_row(upper, upper, first, row, lane, scale)
            for lane in range(0, own + 1, WIDTH):
                _finish_row(upper, lower, first, row, lane, scale)
    for lane in range(0, num_users, WIDTH):
        total = spread(0.0)
        for row in range(lane, num_users):
            total += power(load_complex(lower, (row, lane)))
        store(into.inverse_diagonal, (lane,), total)
        for row in range(lane, num_users, WIDTH):
            mirror_tile(lower, row, lane, upper, lane, row)


@helper
def _finish_row(upper: np.ndarray, matrix: np.ndarray, first: int, row: int, lane: int, scale: float) -> None:
    value = load_complex(matrix, (row, lane))
    for earlier in range(first, row):
        value = multiply_add(-conj(spread_complex(upper, (earlier, row))), load_complex(matrix, (earlier, lane)), value)
    store(matrix, (row, lane), value * scale)


@helper
def solve(
    using: Factors, num_users: int, vectors: np.ndarray, chosen: np.ndarray, between: np.ndarray, out: np.ndarray
) -> None:
    """out[v] = V^H V vectors[v] for each v in `chosen`. `out` may be `vectors`."""
    adjoint_times(using.upper, num_users, UPPER, vectors, chosen, between, 0)
    adjoint_times(using.lower, num_users, LOWER, between, chosen, out, 0)


def condition(batch: Batch, work: Workspace) -> None:
    """Assume more noise on a channel that single precision cannot invert, such as a singular one with no noise.

    That is still a true model of the samples, only a cautious one, so the variances stay honest.
    """
    if batch.strength.max() > WORST_CONDITION:
        condition_channels(batch, factors(work))


@lean_kernel
def condition_channels(batch: Batch, using: Factors) -> None:
    for user in range(batch.num_users):
        using.precision[user] = 1.0
    for channel in range(len(batch.gram)):
        strength = batch.strength[channel]
        while _exceeds(strength, using.precision, batch.num_users):
            factor(batch.gram[channel], batch.num_users, using)
            if not _exceeds(strength, using.inverse_diagonal, batch.num_users):
                break
            for part in (batch.gram[channel], batch.matched[channel]):
                for row in range(len(part)):
                    for lane in range(0, batch.num_users, WIDTH):
                        store(part, (row, lane), load_complex(part, (row, lane)) * 0.125)
            for user in range(batch.num_users):
                strength[user] *= 0.125


@helper
def _exceeds(strength: np.ndarray, variance: np.ndarray, num_users: int) -> bool:
    fine = True
    for user in range(num_users):
        fine &= strength[user] * variance[user] <= WORST_CONDITION
    return not fine
