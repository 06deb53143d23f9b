"""How well a frame's cyclic prefixes and training repeats match what they copy, for any start."""

import numpy as np

from ...simd.jit import helper
from ...simd.memory import load_complex, store
from ...simd.vectors import WIDTH, broadcast, conj, imag, power, real

QUIET = 0.1  # Of the data's power: anything less is silence.
_MISFIT_SIGMAS = 4.5


@helper
def running_sums(segment: np.ndarray, width: int, lag: int, sums: np.ndarray, scratch: np.ndarray) -> None:
    """Over antennas and all earlier samples, sums [T + 1, 3]: the products of samples `lag` apart, and the power."""
    x = y = energy = 0.0
    for t in range(0, width, WIDTH):
        product, level, later = broadcast(0j), broadcast(0.0), min(t + lag, width - WIDTH)
        for antenna in range(len(segment)):
            value = load_complex(segment, (antenna, t))
            product += load_complex(segment, (antenna, later)) * conj(value)
            level += power(value)
        store(scratch, (0, 0), real(product))
        store(scratch, (1, 0), imag(product))
        store(scratch, (2, 0), level)
        for lane in range(WIDTH):
            x, y, energy = x + scratch[0, lane], y + scratch[1, lane], energy + scratch[2, lane]
            at = np.uintp(t + lane + 1)
            sums[at, 0], sums[at, 1], sums[at, 2] = x, y, energy


@helper
def _correlation(sums: np.ndarray, lag: int, stretches: np.ndarray, start: int) -> tuple[float, float, float]:
    """Of the stretches with their copies: its two parts, and the most that it could be."""
    x, y, most = 0.0, 0.0, 1e-9
    for row in range(len(stretches)):
        first, end = start + stretches[row, 0], start + stretches[row, 1]
        x, y = x + sums[end, 0] - sums[first, 0], y + sums[end, 1] - sums[first, 1]
        most += 0.5 * (sums[end, 2] - sums[first, 2] + sums[end + lag, 2] - sums[first + lag, 2])
    return x, y, most


@helper
def coherence(sums: np.ndarray, lag: int, stretches: np.ndarray, start: int) -> float:
    x, y, most = _correlation(sums, lag, stretches, start)
    return np.sqrt(x * x + y * y) / most


@helper
def all_fit(sums: np.ndarray, lag: int, stretches: np.ndarray, start: int, antennas: int, expected: float) -> bool:
    """Whether no stretch is silent, or clearly fails to match its copy, given the coherence that is `expected`."""
    x, y, most = _correlation(sums, lag, stretches, start)
    size, samples = np.sqrt(x * x + y * y) + 1e-30, max(antennas * (stretches[0, 1] - stretches[0, 0]), 1)
    least = expected - max(expected / 2, _MISFIT_SIGMAS * np.sqrt(max(1 - expected * expected, 0.0) / (2 * samples)))
    for row in range(len(stretches)):
        own_x, own_y, own_most = _correlation(sums, lag, stretches[row : row + 1], start)
        if own_x * x + own_y * y < least * size * own_most or own_most * len(stretches) < QUIET * most:
            return False
    return True


@helper
def prefix_fit(
    sums: np.ndarray, lag: int, stretches: np.ndarray, start: int, antennas: int
) -> tuple[float, float, float]:
    """The fit in sigmas of noise; in nats, which level off at high SNR; and the carrier offset that it shows."""
    x, y, most = _correlation(sums, lag, stretches, start)
    size = np.sqrt(x * x + y * y)
    nats = size * size / (most + antennas * size)
    return size * np.sqrt(2 / most), nats, np.arctan2(y, x) / (2 * np.pi)
