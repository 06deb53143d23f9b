"""Soft decisions on the equalised symbols, and what they say about each user's phase and error."""

import numpy as np

from ...core.arena import clear, duplicate, empty, zeros
from ...core.slot import alphabets_of
from ...modulation.demapping import ERASED, decide_frames
from ...simd.jit import inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.structs import reshaped
from ...simd.vectors import WIDTH, at_least, broadcast, conj, imag, lane_numbers, lane_sum, phasor, power, real, where
from .phase_tracking import angles, follow_decisions
from .records import BurstEstimate

# The rows of an estimate's `sums`, each over the bins k that took part. With u = symbol * conj(decision) / variance and
# w = |decision|^2 / variance, the first six are of Re u, Im u, k Im u, w, k w and k^2 w. Then come the number of bins
# and their posterior variance; and over the stated variance, the expected squared error, 1, and the symbols' power.
BINS, POSTERIOR_VARIANCE, MISFIT, PRECISION, POWER, _NUM_SUMS = range(6, 12)
_USELESS = 1e4  # The variance from which a symbol is left out.
_EMPTY = 7.0  # Nats by which a symbol must fit zero better than its decision to count as a bin left empty.


@inner_kernel
def derotate(estimate: BurstEstimate, count: int, symbols: np.ndarray, variance: np.ndarray) -> None:
    """The first `count` equalised subcarriers without the users' phase, and less what their amplifiers added.

    The variance includes the distortion that is not known. The arrays are [N, S, 2, P] and [N, S, P].
    """
    found, stated, compression = estimate.linear.symbols[0], estimate.linear.variance[0], estimate.compression
    for user, distortion in enumerate(estimate.noise.distortion):
        for s in range(variance.shape[1]):
            for lane in range(0, variance.shape[2], WIDTH):
                at, inside = (user, s, lane), lane_numbers() < count - lane
                symbol = load_complex(found, at)
                if estimate.is_compressed:
                    symbol -= load_complex(compression, at)
                store(symbols, at, where(inside, symbol * conj(phasor(angles(estimate, user, s, lane))), 0.0))
                store(variance, at, where(inside, load(stated, at) + distortion, ERASED))


@inner_kernel
def decide(estimate: BurstEstimate) -> None:
    """Decide on the equalised symbols, with the group's prior, and move the users' phase to the decisions."""
    arena, (_, users, count, lanes) = estimate.arena, estimate.linear.variance.shape
    if not estimate.sent.size:
        estimate.sent = empty(arena, (users, count, 2, lanes))
        estimate.sums, estimate.residual_by_bin = empty(arena, (users, _NUM_SUMS, count)), zeros(arena, lanes)
        estimate.misfit_by_bin, estimate.bin_weights = empty(arena, lanes), zeros(arena, lanes)
        estimate.residual_by_symbol = zeros(arena, (len(estimate.y), count))
    top, sums, sent, is_piloted = arena.top, estimate.sums, estimate.sent, estimate.tables.pilots.is_piloted
    # Without pilots only the first symbols can be trusted at first; each pass reaches twice as far.
    reach = 2 * count if estimate.is_decided or is_piloted.sum() == users else 2
    while reach < 2 * count:
        _tally(estimate)
        for user in range(users):
            if not is_piloted[user]:
                sums[user, :, reach:] = 0
            follow_decisions(estimate, user)
        reach *= 2
    _tally(estimate)
    for user in range(users):
        before = duplicate(arena, estimate.phase[user])
        follow_decisions(estimate, user)
        for s in range(count):
            # The phase's move is too small to change a decision, but it does change their error.
            moved, misfit = estimate.phase[user, s] - before[s], sums[user, MISFIT, s]
            gained = 2 * moved * (sums[user, 1, s] - 0.5 * moved * sums[user, 0, s])
            sums[user, MISFIT, s] = max(misfit - gained, 0.01 * misfit)
            for lane in range(0, lanes, WIDTH):
                radiated = load_complex(sent, (user, s, lane)) * phasor(angles(estimate, user, s, lane))
                if estimate.is_compressed:
                    radiated += load_complex(estimate.compression, (user, s, lane))
                store(sent, (user, s, lane), radiated)
    estimate.is_decided, arena.top = True, top


@inner_kernel
def _tally(estimate: BurstEstimate) -> None:
    """Fill `sums` and `misfit_by_bin`. `sent` gets the decisions and the pilots, and zero where they say nothing."""
    arena, top, tables, shape = estimate.arena, estimate.arena.top, estimate.tables, estimate.linear.variance.shape
    symbols, variances = empty(arena, estimate.linear.symbols.shape), empty(arena, shape)
    posterior = empty(arena, shape)
    derotate(estimate, tables.num_bins, symbols[0], variances[0])
    means, alphabets = reshaped(estimate.sent, symbols.shape), alphabets_of(estimate.slot, estimate.group)
    decide_frames(arena, symbols, variances, estimate.group.prior, alphabets, means, posterior)
    first_pilot, pilots, bins, by_bin = tables.subcarriers, tables.pilots.values, tables.bins, estimate.misfit_by_bin
    clear(by_bin)
    for user in range(shape[1]):
        own = estimate.sums[user]
        for s in range(shape[2]):
            for p, pilot in enumerate(pilots[user, s]):
                means[0, user, s, 0, first_pilot + p], means[0, user, s, 1, first_pilot + p] = pilot.real, pilot.imag
        for s in range(shape[2]):
            u = broadcast(0j)
            ku = w = kw = kkw = taken = open_parts = misfits = precisions = powers = broadcast(0.0)
            for lane in range(0, len(bins), WIDTH):
                at, k = (0, user, s, lane), load(bins, (lane,))
                usable, is_data = load(variances, at) < _USELESS, lane_numbers() < first_pilot - lane
                precision = where(usable, 1.0 / at_least(load(variances, at), 1e-9), 0.0)
                symbol, mean = load_complex(symbols, at), load_complex(means, at)
                sent = usable & ~(is_data & ((power(symbol - mean) - power(symbol)) * precision > _EMPTY))
                mean, open_part = where(sent, mean, 0.0), where(sent & is_data, load(posterior, at), 0.0)
                store(means, at, mean)
                agreement, weight = symbol * conj(mean) * precision, power(mean) * precision
                misfit = (power(symbol - mean) + open_part) * precision
                store(by_bin, (lane,), load(by_bin, (lane,)) + misfit)
                u, ku = u + agreement, ku + imag(agreement) * k
                w, kw, kkw = w + weight, kw + weight * k, kkw + weight * (k * k)
                taken, open_parts = taken + where(usable, broadcast(1.0), 0.0), open_parts + open_part
                misfits, precisions = misfits + misfit, precisions + precision
                powers += power(symbol) * precision
            own[0, s], own[1, s], own[2, s] = lane_sum(real(u)), lane_sum(imag(u)), lane_sum(ku)
            own[3, s], own[4, s], own[5, s] = lane_sum(w), lane_sum(kw), lane_sum(kkw)
            own[BINS, s], own[POSTERIOR_VARIANCE, s] = lane_sum(taken), lane_sum(open_parts)
            own[MISFIT, s], own[PRECISION, s], own[POWER, s] = lane_sum(misfits), lane_sum(precisions), lane_sum(powers)
    arena.top = top
