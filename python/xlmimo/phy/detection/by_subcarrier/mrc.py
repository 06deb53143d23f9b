"""Maximum ratio combining, which is what unbiased LMMSE comes to for one user. It needs no matrix, and one pass."""

import numpy as np

from ...core.arena import Arena, empty
from ...core.slot import Group
from ...simd.jit import helper, inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, at_least, broadcast, conj, lane_numbers, multiply_add, phasor, power, where
from ..batch import sound_or_erased
from ..by_user.gram import HIGHEST_SNR
from ..sites import LEAST_GAIN

_LEAST_NOISE = 1e-37  # Stands in for none.


@inner_kernel
def combine_antennas(arena: Arena, group: Group, tile: int) -> None:
    """Fill in the symbols and variance of one time tile, in a group that has one layer."""
    y, phase, symbols, variance = group.observed, group.phase, group.symbols, group.variance
    noise, antennas, lanes, found = group.noise_var[0, tile], len(y), y.shape[3], 0
    weights, errors = empty(arena, (antennas, 2, lanes)), empty(arena, lanes)
    live = empty(arena, antennas, np.uintp)  # An antenna that is left out is not even read as NaN.
    for antenna in range(antennas):
        live[found], found = antenna, found + (noise[antenna] < np.inf)
    _find_weights(group.h[0, tile, 0], noise, live[:found], group.subcarriers, weights, errors)
    for symbol in range(group.spans[tile], group.spans[tile + 1]):
        row, factor = group.rows[symbol], broadcast(1.0 if group.kept[0, symbol] else 0.0)
        for lane in range(0, lanes, WIDTH):
            total, at = broadcast(0j), (0, 0, symbol, lane)
            for place in range(found):
                total = multiply_add(
                    load_complex(y, (live[place], row, lane)), load_complex(weights, (place, lane)), total
                )
            if phase.size:
                total *= conj(phasor(load(phase, at)))
            mean, error = sound_or_erased(total, load(errors, (lane,)) * factor)
            store(symbols, at, mean)
            store(variance, at, error)


@helper
def _find_weights(
    h: np.ndarray, noise: np.ndarray, live: np.ndarray, count: int, weights: np.ndarray, errors: np.ndarray
) -> None:
    """What each live antenna is multiplied by, and the variance of the sum; zero where that is an erasure."""
    least = np.inf
    for antenna in live:
        least = min(least, max(noise[antenna], _LEAST_NOISE))
    for lane in range(0, len(errors), WIDTH):
        gain = broadcast(0.0)
        for place in range(len(live)):
            entry, share = load_complex(h, (live[place], lane)), least / max(noise[live[place]], _LEAST_NOISE)
            store(weights, (place, lane), conj(entry) * share)
            gain += power(entry) * share
        inverse = 1.0 / gain
        for place in range(len(live)):
            store(weights, (place, lane), load_complex(weights, (place, lane)) * inverse)
        is_heard = (inverse * least < 1 / LEAST_GAIN) & (lane_numbers() < count - lane) & (gain < np.inf)
        store(errors, (lane,), where(is_heard, at_least(inverse * least, 1 / HIGHEST_SNR), 0.0))
