"""What decisions leave unexplained in the received symbols, and what that says about the channel."""

from typing import NamedTuple

import numpy as np

from ..detection.grid import Observation
from ..simd.jit import lean_kernel
from ..simd.planes import aligned_empty, aligned_zeros
from ..simd.vectors import WIDTH, broadcast, conj, lane_sum, load, load_complex, multiply_add, power, store

_ANTENNAS = 4  # Kept in registers together.
_NOT_KEPT = np.empty((0,) * 5, np.float32)


class ResidualPower(NamedTuple):
    by_symbol: np.ndarray  # [chosen, M, S]: its power, summed over bins
    by_bin: np.ndarray  # [chosen, P]: its power over the noise, summed over symbols and antennas


def residual(
    observation: Observation,
    sent: np.ndarray,
    chosen: np.ndarray,
    gradient: np.ndarray,
    vectors: np.ndarray = _NOT_KEPT,
) -> ResidualPower:
    """Of y against `sent` [F, N, S, 2, P] through h. `gradient`, shaped as h, gets its correlation with `sent`.

    `vectors` [chosen, M, S, 2, P], if given, gets the residual itself.
    """
    antennas, count = observation.y.shape[1], len(observation.rows)
    left = ResidualPower(
        np.empty((len(chosen), antennas, count), np.float32), aligned_zeros(len(chosen), sent.shape[-1])
    )
    scratch = aligned_empty(_ANTENNAS, count, 2, WIDTH), aligned_zeros(_ANTENNAS, count, WIDTH)
    _correlate(*observation[:6], sent, chosen, *scratch, *left, gradient, vectors)
    return left


def powers(planes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """[chosen, A, B]: the sum of the squared sizes in each row of planes [F, A, B, 2, P]."""
    sums = np.empty((len(chosen), *planes.shape[1:3]))
    _powers(planes, chosen, sums)
    return sums


def add_data(
    training: np.ndarray, h: np.ndarray, known: np.ndarray, trust: np.ndarray, chosen: np.ndarray, gradient: np.ndarray
) -> None:
    """Make `gradient` [F, N, M, 2, P] the evidence training + known h + trust gradient, with weights [chosen, N]."""
    _add_data(training, h, known, trust, chosen, gradient)


@lean_kernel
def _powers(planes: np.ndarray, chosen: np.ndarray, sums: np.ndarray) -> None:
    for index in range(len(chosen)):
        for a in range(planes.shape[1]):
            for b in range(planes.shape[2]):
                total = broadcast(0.0)
                for lane in range(0, planes.shape[4], WIDTH):
                    total += power(load_complex(planes, (chosen[index], a, b, lane)))
                sums[index, a, b] = lane_sum(total)


@lean_kernel
def _add_data(
    training: np.ndarray, h: np.ndarray, known: np.ndarray, trust: np.ndarray, chosen: np.ndarray, gradient: np.ndarray
) -> None:
    for index in range(len(chosen)):
        for user in range(h.shape[1]):
            for antenna in range(h.shape[2]):
                for lane in range(0, h.shape[4], WIDTH):
                    at = (chosen[index], user, antenna, lane)
                    total = multiply_add(load_complex(h, at), known[index, user], load_complex(training, at))
                    store(gradient, at, multiply_add(load_complex(gradient, at), trust[index, user], total))


@lean_kernel
def _correlate(
    y: np.ndarray,
    rows: np.ndarray,
    h: np.ndarray,
    spans: np.ndarray,
    noise_var: np.ndarray,
    kept: np.ndarray,
    sent: np.ndarray,
    chosen: np.ndarray,
    rest: np.ndarray,
    totals: np.ndarray,
    by_symbol: np.ndarray,
    by_bin: np.ndarray,
    gradient: np.ndarray,
    vectors: np.ndarray,
) -> None:
    _, tiles, users, antennas, _, lanes = h.shape
    for item in range(len(chosen) * tiles):
        index, tile = divmod(item, tiles)
        frame, first, end = chosen[index], spans[tile], spans[tile + 1]
        heard, own, x, out = y[frame], h[frame, tile], sent[frame], gradient[frame, tile]
        for m0 in range(0, antennas, _ANTENNAS):
            m1, m2, m3 = min(m0 + 1, antennas - 1), min(m0 + 2, antennas - 1), min(m0 + 3, antennas - 1)
            for lane in range(0, lanes, WIDTH):
                for s in range(first, end):
                    r0 = r1 = r2 = r3 = broadcast(0j)
                    if kept[frame, s]:
                        r0, r1 = load_complex(heard, (m0, rows[s], lane)), load_complex(heard, (m1, rows[s], lane))
                        r2, r3 = load_complex(heard, (m2, rows[s], lane)), load_complex(heard, (m3, rows[s], lane))
                        for user in range(users):
                            symbol = -load_complex(x, (user, s, lane))
                            r0 = multiply_add(load_complex(own, (user, m0, lane)), symbol, r0)
                            r1 = multiply_add(load_complex(own, (user, m1, lane)), symbol, r1)
                            r2 = multiply_add(load_complex(own, (user, m2, lane)), symbol, r2)
                            r3 = multiply_add(load_complex(own, (user, m3, lane)), symbol, r3)
                    store(rest, (0, s, 0), r0)
                    store(rest, (1, s, 0), r1)
                    store(rest, (2, s, 0), r2)
                    store(rest, (3, s, 0), r3)
                for user in range(users):
                    r0 = r1 = r2 = r3 = broadcast(0j)
                    for s in range(first, end):
                        symbol = conj(load_complex(x, (user, s, lane)))
                        r0 = multiply_add(load_complex(rest, (0, s, 0)), symbol, r0)
                        r1 = multiply_add(load_complex(rest, (1, s, 0)), symbol, r1)
                        r2 = multiply_add(load_complex(rest, (2, s, 0)), symbol, r2)
                        r3 = multiply_add(load_complex(rest, (3, s, 0)), symbol, r3)
                    store(out, (user, m0, lane), r0)
                    store(out, (user, m1, lane), r1)
                    store(out, (user, m2, lane), r2)
                    store(out, (user, m3, lane), r3)
                for row in range(min(_ANTENNAS, antennas - m0)):
                    total = broadcast(0.0)
                    for s in range(first, end):
                        square = power(load_complex(rest, (row, s, 0)))
                        store(totals, (row, s, 0), load(totals, (row, s, 0)) + square if lane else square)
                        total += square
                        if len(vectors):
                            store(vectors, (index, m0 + row, s, lane), load_complex(rest, (row, s, 0)))
                    store(
                        by_bin,
                        (index, lane),
                        load(by_bin, (index, lane)) + total * (1 / noise_var[frame, tile, m0 + row]),
                    )
            for row in range(min(_ANTENNAS, antennas - m0)):
                for s in range(first, end):
                    by_symbol[index, m0 + row, s] = lane_sum(load(totals, (row, s, 0)))
