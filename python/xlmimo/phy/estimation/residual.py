"""What decisions leave unexplained in the received symbols, and what that says about the channel."""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import inline, lean_kernel
from ..kernels.simd import WIDTH, aligned_zeros, lane_sum, load, multiply_add, padded, spread, store

_CHUNK = 1 << 17  # Values of the channel that are worked on at once.
_ROWS = 4  # Of a product, kept in registers together.


class Residual(NamedTuple):
    by_symbol: np.ndarray  # [S, M]: its power, summed over bins
    by_bin: np.ndarray  # [U]: its power over the noise, summed over symbols and antennas
    gradient: np.ndarray  # [N, L, M]: its correlation with each user's symbols on each tap
    gains: np.ndarray  # [N, M]: the channel's mean power


def residual(y: np.ndarray, sent: np.ndarray, h: np.ndarray, noise_var: np.ndarray, adjoint: np.ndarray) -> Residual:
    """Of y [S, U, M] against sent [U, S, N] through h [U, N, M]. `adjoint` [L, U] takes bins to taps."""
    (symbols, bins, antennas), users = y.shape, h.shape[1]
    width, rows, parts = padded(2 * antennas), _whole(symbols), _whole(2 * users)
    scratch = aligned_zeros(2 * rows + 2 * parts + users + 1, width)
    scratch[-1, : 2 * antennas] = (1 / noise_var).repeat(2)
    factors, by_bin = np.zeros(rows * parts, np.float32), np.empty(bins)
    step = min(max(_CHUNK // (users * antennas), 32), bins)
    correlation, gradient = np.empty((step, users * antennas), np.complex64), np.complex64(0)
    planes = y.view(np.float32), sent.view(np.float32), h.view(np.float32)
    for first in range(0, bins, step):
        chunk = correlation[: bins - first]
        _correlate(*planes, first, factors, scratch, by_bin, chunk.view(np.float32))
        gradient = gradient + adjoint[:, first : first + step] @ chunk
    powers = scratch[rows + 2 * parts : -1, : 2 * antennas].astype(float)
    powers = powers[:, 0::2] + powers[:, 1::2]
    by_tap = np.reshape(gradient, (-1, users, antennas)).swapaxes(0, 1)
    return Residual(powers[:symbols], by_bin, by_tap, powers[rows:] / bins)


def _whole(count: int) -> int:
    return -(-count // _ROWS) * _ROWS


@inline
def _product(a: np.ndarray, row_step: int, term_step: int, b: np.ndarray, out: np.ndarray, add: bool) -> None:
    """out = a @ b, or that added to it, for a flat `a` with the given strides."""
    for row in range(0, len(out), _ROWS):
        for lane in range(0, out.shape[1], WIDTH):
            sum0 = sum1 = sum2 = sum3 = spread(0.0)
            if add:
                sum0, sum1 = load(out, (row, lane)), load(out, (row + 1, lane))
                sum2, sum3 = load(out, (row + 2, lane)), load(out, (row + 3, lane))
            for term in range(len(b)):
                lanes, at = load(b, (term, lane)), row * row_step + term * term_step
                sum0 = multiply_add(lanes, a[np.uintp(at)], sum0)
                sum1 = multiply_add(lanes, a[np.uintp(at + row_step)], sum1)
                sum2 = multiply_add(lanes, a[np.uintp(at + 2 * row_step)], sum2)
                sum3 = multiply_add(lanes, a[np.uintp(at + 3 * row_step)], sum3)
            store(out, (row, lane), sum0)
            store(out, (row + 1, lane), sum1)
            store(out, (row + 2, lane), sum2)
            store(out, (row + 3, lane), sum3)


@lean_kernel
def _correlate(
    y: np.ndarray,
    sent: np.ndarray,
    h: np.ndarray,
    first: int,
    factors: np.ndarray,
    scratch: np.ndarray,
    by_bin: np.ndarray,
    out: np.ndarray,
) -> None:
    """All complex numbers stay interleaved: the real and imaginary part of a symbol multiply h and j h."""
    symbols, users, values = len(y), h.shape[1], h.shape[2]
    rows = (symbols + _ROWS - 1) // _ROWS * _ROWS
    parts = len(factors) // rows
    rest, channel, products = scratch[:rows], scratch[rows : rows + parts], scratch[rows + parts : rows + 2 * parts]
    powers, gains = scratch[rows + 2 * parts : 2 * rows + 2 * parts], scratch[2 * rows + 2 * parts :]
    for k in range(first, first + len(out)):
        for n in range(users):
            for i in range(values):
                channel[2 * n, i] = -h[k, n, i]
            for m in range(values // 2):
                channel[2 * n + 1, 2 * m], channel[2 * n + 1, 2 * m + 1] = h[k, n, 2 * m + 1], -h[k, n, 2 * m]
            for lane in range(0, scratch.shape[1], WIDTH):
                lanes = load(channel, (2 * n, lane))
                store(gains, (n, lane), multiply_add(lanes, lanes, load(gains, (n, lane))))
        for s in range(symbols):
            for i in range(values):
                rest[s, i] = y[s, k, i]
            for i in range(2 * users):
                factors[np.uintp(s * parts + i)] = sent[k, s, i]
        _product(factors, parts, 1, channel, rest, True)
        _product(factors, 1, parts, rest, products, False)
        total = spread(0.0)
        for s in range(symbols):
            for lane in range(0, scratch.shape[1], WIDTH):
                squares = load(rest, (s, lane)) * load(rest, (s, lane))
                store(powers, (s, lane), load(powers, (s, lane)) + squares)
                total += squares * load(scratch, (len(scratch) - 1, lane))
        by_bin[k] = lane_sum(total)
        for n in range(users):
            row = out[k - first, n * values :]
            for m in range(values // 2):
                row[2 * m] = products[2 * n, 2 * m] + products[2 * n + 1, 2 * m + 1]
                row[2 * m + 1] = products[2 * n, 2 * m + 1] - products[2 * n + 1, 2 * m]
