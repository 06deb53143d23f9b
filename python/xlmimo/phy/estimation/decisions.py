"""What soft decisions on equalised symbols say about each user's phase and error."""

from typing import NamedTuple

import numpy as np

from ..simd.jit import lean_kernel
from ..simd.planes import aligned_zeros
from ..simd.vectors import (
    WIDTH,
    at_least,
    broadcast,
    conj,
    imag,
    lane_numbers,
    lane_sum,
    load,
    load_complex,
    power,
    real,
    store,
    where,
)

# Over bins k, with u = symbol * conj(decision) / variance and w = |decision|^2 / variance, the sums of
# Re u, Im u, k Im u, w, k w and k^2 w.
PHASE_SUMS = 6
_USELESS = 1e4  # The variance from which a symbol is left out.
_EMPTY = 7.0  # Nats by which a symbol must fit zero better than its decision to count as a bin left empty.


class Tallies(NamedTuple):
    """[F, N, S], sums over the bins that took part. The last three are over the stated variance."""

    bins: np.ndarray
    posterior_variance: np.ndarray
    misfit: np.ndarray  # The expected squared error.
    precision: np.ndarray
    power: np.ndarray


def tally(
    symbols: np.ndarray,
    variance: np.ndarray,
    mean: np.ndarray,
    posterior_variance: np.ndarray,
    pilots: np.ndarray,
    first_pilot: int,
    bins: np.ndarray,
    chosen: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sums [chosen, N, sum, S], the PHASE_SUMS and then the `Tallies`; and the misfit [chosen, P] of each bin.

    The decisions' `mean` gets the `pilots` [N, S, pilot], and zero where it says nothing.
    """
    sums = np.empty((len(chosen), variance.shape[1], PHASE_SUMS + len(Tallies._fields), variance.shape[2]), np.float32)
    by_bin = aligned_zeros(len(chosen), len(bins))
    _tally(symbols, variance, mean, posterior_variance, pilots, first_pilot, bins, chosen, sums, by_bin)
    return sums, by_bin


@lean_kernel
def _tally(
    symbols: np.ndarray,
    variance: np.ndarray,
    means: np.ndarray,
    posterior_variance: np.ndarray,
    pilots: np.ndarray,
    first_pilot: int,
    bins: np.ndarray,
    chosen: np.ndarray,
    sums: np.ndarray,
    by_bin: np.ndarray,
) -> None:
    users, count = variance.shape[1:3]
    for item in range(len(chosen) * users):
        index, user = divmod(item, users)
        frame, own = chosen[index], sums[index, user]
        for s in range(count):
            for p in range(pilots.shape[2]):
                place = np.uintp(first_pilot + p)
                means[frame, user, s, 0, place] = pilots[user, s, p].real
                means[frame, user, s, 1, place] = pilots[user, s, p].imag
        for s in range(count):
            u = broadcast(0j)
            ku = w = kw = kkw = taken = variances = misfits = precisions = powers = broadcast(0.0)
            for lane in range(0, len(bins), WIDTH):
                at, k = (frame, user, s, lane), load(bins, (lane,))
                usable, is_data = load(variance, at) < _USELESS, lane_numbers() < first_pilot - lane
                precision = where(usable, 1.0 / at_least(load(variance, at), 1e-9), 0.0)
                symbol, mean = load_complex(symbols, at), load_complex(means, at)
                sent = usable & ~(is_data & ((power(symbol - mean) - power(symbol)) * precision > _EMPTY))
                mean, open_part = where(sent, mean, 0.0), where(sent & is_data, load(posterior_variance, at), 0.0)
                store(means, at, mean)
                agreement, weight = symbol * conj(mean) * precision, power(mean) * precision
                misfit = (power(symbol - mean) + open_part) * precision
                store(by_bin, (index, lane), load(by_bin, (index, lane)) + misfit)
                u, ku = u + agreement, ku + imag(agreement) * k
                w, kw, kkw = w + weight, kw + weight * k, kkw + weight * (k * k)
                taken, variances = taken + where(usable, broadcast(1.0), 0.0), variances + open_part
                misfits = misfits + misfit
                precisions = precisions + precision
                powers = powers + power(symbol) * precision
            own[0, s], own[1, s], own[2, s] = lane_sum(real(u)), lane_sum(imag(u)), lane_sum(ku)
            own[3, s], own[4, s], own[5, s] = lane_sum(w), lane_sum(kw), lane_sum(kkw)
            own[6, s], own[7, s], own[8, s] = lane_sum(taken), lane_sum(variances), lane_sum(misfits)
            own[9, s], own[10, s] = lane_sum(precisions), lane_sum(powers)
