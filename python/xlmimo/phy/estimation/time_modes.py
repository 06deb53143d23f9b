"""How a channel that is seen on a few occasions goes on between and beyond them, by Jakes's model of Doppler.

The occasions are combined into modes by orthogonal polynomials: their mean, their slope, and so on. Those are all
but uncorrelated, so smoothing each over frequency with its own power is a Wiener filter in both dimensions.
The channel has unit power here, and `jakes` is one row of `jakes_table`.
"""

import numpy as np
import scipy.special

from ..core.arena import Arena, empty, zeros
from ..simd.jit import inline, inner_kernel

MAX_MODES = 4  # In a 5G slot.
# The greatest Doppler shift in radians a symbol. The last is 780 Hz at a spacing of 15 kHz.
DOPPLERS = np.geomspace(5e-4, 0.35, 48)
_JITTER = 1e-9
_POWER_ITERATIONS = 2  # Jakes's eigenvalues fall steeply, and a polynomial is a good start.


def jakes_table(num_symbols: int) -> np.ndarray:
    """The correlation [doppler, lag]. Lags are in half symbols, as an occasion's time is the mean of its symbols'."""
    return scipy.special.j0(np.outer(DOPPLERS, np.arange(2 * num_symbols) / 2))


@inner_kernel
def _orthonormalise(basis: np.ndarray, mode: int) -> None:
    """One row against those before it, by Gram and Schmidt."""
    own = basis[mode]
    for earlier in range(mode + 1):
        product = 1e-300
        for one in range(len(own)):
            product += own[one] * basis[earlier, one]
        for one in range(len(own)):
            own[one] = own[one] - product * basis[earlier, one] if earlier < mode else own[one] / np.sqrt(product)


@inner_kernel
def find_basis(times: np.ndarray, basis: np.ndarray) -> None:
    """Fill basis [mode, occasion] with orthonormal polynomials in time."""
    for mode in range(len(times)):
        for one in range(len(times)):
            basis[mode, one] = basis[mode - 1, one] * times[one] if mode else 1.0
        _orthonormalise(basis, mode)


@inner_kernel
def find_weighted_basis(
    arena: Arena, jakes: np.ndarray, times: np.ndarray, roots: np.ndarray, least: float, basis: np.ndarray
) -> int:
    """For many occasions, whose noise is 1 / `roots` squared: modes of unit noise, down to the `least` power.

    Polynomials of a high degree would be correlated, so power iteration takes each to an eigenvector. Gives their
    number, which is at least two if `basis` has the rows.
    """
    top, before, count = arena.top, empty(arena, len(times), np.float64), 0
    while count < len(basis):
        own = basis[count]
        for one in range(len(times)):
            own[one] = basis[count - 1, one] * times[one] if count else roots[one]
        _orthonormalise(basis, count)
        for _ in range(_POWER_ITERATIONS):
            for one in range(len(times)):
                before[one], own[one] = own[one] * roots[one], own[one] * _JITTER
            for one in range(len(times)):
                own[one] += roots[one] * _towards(jakes, times, before, times[one])
            _orthonormalise(basis, count)
        if count > 1 and mode_power(jakes, times, before) < least:
            break
        count += 1
    for mode in range(count):
        for one in range(len(times)):
            basis[mode, one] *= roots[one]
    arena.top = top
    return count


@inline
def _towards(jakes: np.ndarray, times: np.ndarray, mode: np.ndarray, time: float) -> float:
    """The correlation of a mode with the channel at a time."""
    total = 0.0
    for one in range(len(times)):
        total += mode[one] * jakes[np.uintp(2 * abs(times[one] - time) + 0.5)]
    return total


@inner_kernel
def mode_power(jakes: np.ndarray, times: np.ndarray, mode: np.ndarray) -> float:
    """`mode` is a row of the basis."""
    total = 0.0
    for one in range(len(times)):
        total += mode[one] * _towards(jakes, times, mode, times[one])
    return max(total, 1e-12)


@inner_kernel
def interpolate_modes(
    arena: Arena,
    jakes: np.ndarray,
    times: np.ndarray,
    basis: np.ndarray,
    wanted: np.ndarray,
    shapes: np.ndarray,
    unseen: np.ndarray,
) -> None:
    """Each mode's weight in the channel at the `wanted` times, `shapes` [mode, time], and the power that is left."""
    top, count, columns = arena.top, len(basis), len(basis) + len(wanted)
    # Gauss-Jordan elimination of the correlations among the modes, beside those towards each time.
    system, towards = zeros(arena, (count, columns), np.float64), empty(arena, (count, len(wanted)), np.float64)
    for mode in range(count):
        for one in range(len(times)):
            correlation = _towards(jakes, times, basis[mode], times[one]) + _JITTER * basis[mode, one]
            for other in range(count):
                system[mode, other] += correlation * basis[other, one]
        for place, time in enumerate(wanted):
            system[mode, count + place] = towards[mode, place] = _towards(jakes, times, basis[mode], time)
    for pivot in range(count):
        for mode in range(count):
            factor = 0.0 if mode == pivot else system[mode, pivot] / system[pivot, pivot]
            for column in range(columns):
                system[mode, column] -= factor * system[pivot, column]
    for place in range(len(wanted)):
        explained = 0.0
        for mode in range(count):
            shapes[mode, place] = system[mode, count + place] / system[mode, mode]
            explained += shapes[mode, place] * towards[mode, place]
        unseen[place] = max(1 - explained, 0)
    arena.top = top
