"""What decisions leave unexplained in the received symbols, and what that says about the channel."""

import numpy as np

from ...core.arena import empty
from ...simd.hints import one_vector_wide
from ...simd.jit import inner_kernel
from ...simd.memory import load, load_complex, prefetch, store
from ...simd.vectors import WIDTH, broadcast, conj, lane_sum, multiply_add, power
from .records import BurstEstimate

_ANTENNAS = 4  # Kept in registers together.


@inner_kernel
def find_residual(estimate: BurstEstimate, tile: int, gradient: np.ndarray, vectors: np.ndarray) -> None:
    """Of one tile's `y` against `sent` through `h`. It fills `residual_by_symbol` there, and adds to `residual_by_bin`.

    `gradient` [N, M, 2, P] gets its correlation with `sent`, and `vectors` [M, symbol, 2, P] the residual itself,
    which is zero in a symbol that is erased. Either may be empty.
    """
    arena, top, linear = estimate.arena, estimate.arena.top, estimate.linear
    users, antennas, _, lanes = estimate.ls.shape
    first, end, y, h, x = linear.spans[tile], linear.spans[tile + 1], estimate.y, estimate.h[0, tile], estimate.sent
    rows, kept, by_bin = linear.rows, linear.kept[0], estimate.residual_by_bin
    rest = one_vector_wide(empty(arena, (end - first, _ANTENNAS, 2, WIDTH)))
    totals = one_vector_wide(empty(arena, (end - first, _ANTENNAS, WIDTH)))
    for m0 in range(0, antennas, _ANTENNAS):
        m1, m2, m3 = min(m0 + 1, antennas - 1), min(m0 + 2, antennas - 1), min(m0 + 3, antennas - 1)
        for lane in range(0, lanes, WIDTH):
            for user in range(users):  # The processor does not foresee so many streams.
                for row in range(2 * _ANTENNAS):
                    prefetch(h, (user, m0, 0, (2 * _ANTENNAS + row) * lanes + lane))
                    prefetch(gradient if len(gradient) else h, (user, m0, 0, (2 * _ANTENNAS + row) * lanes + lane))
            for s in range(first, end):
                r0 = r1 = r2 = r3 = broadcast(0j)
                if kept[s]:
                    r0, r1 = load_complex(y, (m0, rows[s], lane)), load_complex(y, (m1, rows[s], lane))
                    r2, r3 = load_complex(y, (m2, rows[s], lane)), load_complex(y, (m3, rows[s], lane))
                    for user in range(users):
                        symbol = -load_complex(x, (user, s, lane))
                        r0 = multiply_add(load_complex(h, (user, m0, lane)), symbol, r0)
                        r1 = multiply_add(load_complex(h, (user, m1, lane)), symbol, r1)
                        r2 = multiply_add(load_complex(h, (user, m2, lane)), symbol, r2)
                        r3 = multiply_add(load_complex(h, (user, m3, lane)), symbol, r3)
                store(rest, (s - first, 0, 0), r0)
                store(rest, (s - first, 1, 0), r1)
                store(rest, (s - first, 2, 0), r2)
                store(rest, (s - first, 3, 0), r3)
            for user in range(len(gradient)):
                r0 = r1 = r2 = r3 = broadcast(0j)
                for s in range(end - first):
                    symbol = conj(load_complex(x, (user, first + s, lane)))
                    r0 = multiply_add(load_complex(rest, (s, 0, 0)), symbol, r0)
                    r1 = multiply_add(load_complex(rest, (s, 1, 0)), symbol, r1)
                    r2 = multiply_add(load_complex(rest, (s, 2, 0)), symbol, r2)
                    r3 = multiply_add(load_complex(rest, (s, 3, 0)), symbol, r3)
                store(gradient, (user, m0, lane), r0)
                store(gradient, (user, m1, lane), r1)
                store(gradient, (user, m2, lane), r2)
                store(gradient, (user, m3, lane), r3)
            for row in range(min(_ANTENNAS, antennas - m0)):
                total = broadcast(0.0)
                for s in range(end - first):
                    square = power(load_complex(rest, (s, row, 0)))
                    store(totals, (s, row, 0), load(totals, (s, row, 0)) + square if lane else square)
                    total += square
                    if len(vectors):
                        store(vectors, (m0 + row, s, lane), load_complex(rest, (s, row, 0)))
                store(by_bin, (lane,), load(by_bin, (lane,)) + total * (1 / linear.noise_var[0, tile, m0 + row]))
        for row in range(min(_ANTENNAS, antennas - m0)):
            for s in range(end - first):
                estimate.residual_by_symbol[m0 + row, first + s] = lane_sum(load(totals, (s, row, 0)))
    arena.top = top


@inner_kernel
def keep_residual(estimate: BurstEstimate) -> None:
    """Make the residual of a still channel the estimate's `noise_vectors`."""
    antennas, count, lanes = len(estimate.y), len(estimate.linear.rows), estimate.y.shape[3]
    estimate.noise_vectors = empty(estimate.arena, (antennas, count, 2, lanes))
    estimate.noise_count = estimate.linear.kept.sum() * estimate.tables.num_bins
    find_residual(estimate, 0, estimate.ls[:0], estimate.noise_vectors)
