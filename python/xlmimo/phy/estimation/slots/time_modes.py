"""How a channel that is seen on a few occasions goes on between and beyond them, by Jakes's model of Doppler.

The occasions are combined into modes by orthogonal polynomials: their mean, their slope, and so on. Those are all
but uncorrelated, so smoothing each over frequency with its own power is a Wiener filter in both dimensions.
The channel has unit power here, and `jakes` is one row of `jakes_table`.
"""

import numpy as np
import scipy.special

from ...core.arena import Arena, empty
from ...simd.jit import inline, inner_kernel

MAX_MODES = 4
# The greatest Doppler shift in radians a symbol. The last is 780 Hz at a spacing of 15 kHz.
DOPPLERS = np.geomspace(5e-4, 0.35, 48)
_JITTER = 1e-9


def jakes_table(num_symbols: int) -> np.ndarray:
    """The correlation [doppler, lag]. Lags are in half symbols, as an occasion's time is the mean of its symbols'."""
    return scipy.special.j0(np.outer(DOPPLERS, np.arange(2 * num_symbols) / 2))


@inline
def _correlation(jakes: np.ndarray, time: float, other: float) -> float:
    return jakes[np.uintp(2 * abs(time - other) + 0.5)]


@inner_kernel
def find_basis(times: np.ndarray, basis: np.ndarray) -> None:
    """Fill basis [mode, occasion] with orthonormal polynomials in time, by Gram and Schmidt."""
    count = len(times)
    for mode in range(count):
        for one in range(count):
            basis[mode, one] = basis[mode - 1, one] * times[one] if mode else 1.0
        for earlier in range(mode + 1):
            product = 0.0
            for one in range(count):
                product += basis[mode, one] * basis[earlier, one]
            for one in range(count):
                if earlier < mode:
                    basis[mode, one] -= product * basis[earlier, one]
                else:
                    basis[mode, one] /= np.sqrt(product)


@inner_kernel
def mode_power(jakes: np.ndarray, times: np.ndarray, mode: np.ndarray) -> float:
    """`mode` is a row of the basis."""
    total = 0.0
    for one in range(len(times)):
        for other in range(len(times)):
            total += mode[one] * mode[other] * _correlation(jakes, times[one], times[other])
    return max(total, 1e-12)


@inner_kernel
def interpolate_modes(
    arena: Arena, jakes: np.ndarray, times: np.ndarray, basis: np.ndarray, shapes: np.ndarray, unseen: np.ndarray
) -> None:
    """What each mode adds to the channel in each symbol, `shapes` [mode, G], and the power [G] that none explains."""
    count, symbols = len(times), len(unseen)
    # Gauss-Jordan elimination of the correlations among the occasions, beside those towards each symbol.
    system = empty(arena, (count, count + symbols), np.float64)
    for one in range(count):
        for column in range(count + symbols):
            time = times[column] if column < count else column - count
            system[one, column] = _correlation(jakes, times[one], time) + (_JITTER if column == one else 0)
    for pivot in range(count):
        for one in range(count):
            factor = 0.0 if one == pivot else system[one, pivot] / system[pivot, pivot]
            for column in range(count + symbols):
                system[one, column] -= factor * system[pivot, column]
    for symbol in range(symbols):
        explained = 0.0
        for mode in range(count):
            shapes[mode, symbol] = 0
        for one in range(count):
            weight = system[one, count + symbol] / system[one, one]
            explained += weight * _correlation(jakes, times[one], symbol)
            for mode in range(count):
                shapes[mode, symbol] += basis[mode, one] * weight
        unseen[symbol] = max(1 - explained, 0)
