"""Refining a still channel, the phase and the noise from decisions on the data, by expectation maximisation."""

import numpy as np

from ...core.arena import clear, empty
from ...modulation.demapping import ERASED
from ...simd.jit import inner_kernel
from ...simd.memory import load_complex, store
from ...simd.selection import nth_smallest
from ...simd.vectors import WIDTH, multiply_add
from ..noise import count_live
from .decisions import BINS, MISFIT, POSTERIOR_VARIANCE, POWER, PRECISION, decide
from .noise import POSTERIOR, SQUARED, STATED, channel_moved, measure_noise
from .phase_tracking import from_pilots
from .records import BurstEstimate
from .residual import find_residual
from .training import smooth

# Each of these three is over the squared distance between neighbouring points.
_SURE = 1e-2  # Posterior variance at which another round would find nearly the same decisions.
_CERTAIN = 1e-4  # The same where there is distortion, which the next round measures better.
_SCATTERED = 1 / 12  # Squared error of decisions that are no better than chance: half that of a uniform square.
_POWER_SIGMAS = 3.0
_WORTHLESS = 0.01  # The trust in decisions under which another round is wasted.
_CORRUPT = 8.0  # Residual of a symbol, over that of the better symbols, at which it may be something else altogether.
# The residual of a block of symbols changes if it is this much over another's, and more than chance would add.
_BLOCK, _CHANGED, _CHANGE_SIGMAS = 4, 1.3, 6.0
# A bin loses weight if its error is this much over the median bin's, and more than chance would add.
_NOISY_BIN, _NOISY_BIN_SIGMAS = 1.3, 5.0


@inner_kernel
def start_from_pilots(estimate: BurstEstimate) -> None:
    """Find the phase and the distortion, and forget any decisions."""
    from_pilots(estimate, True)
    estimate.is_decided = estimate.is_uneven = estimate.is_compressed = False


@inner_kernel
def take_round(estimate: BurstEstimate) -> None:
    """From the equalised symbols. It says in `is_refining` whether another may gain anything."""
    decide(estimate)
    arena, tables, noise, sums = estimate.arena, estimate.tables, estimate.noise, estimate.sums
    top, evidence, h = arena.top, empty(arena, estimate.ls.shape), estimate.h[0, 0]
    for attempt in range(2):
        clear(estimate.residual_by_bin)
        find_residual(estimate, 0, evidence, evidence[:0])
        if attempt or not _erase_corrupt_symbols(estimate):
            break
        start_from_pilots(estimate)
        decide(estimate)
    (users, antennas, _, lanes), bins, symbols = h.shape, tables.num_bins, estimate.linear.kept.sum()
    errors, counts = empty(arena, (3, users), np.float64), empty(arena, users, np.float64)
    for user in range(users):
        counts[user], precision = sums[user, BINS].sum() + 1e-30, sums[user, PRECISION].sum() + 1e-30
        error = (sums[user, MISFIT].sum() + 1e-30) / precision
        # Some point is always near, so scattered decisions understate their error. The symbols' power does not.
        beyond = sums[user, POWER].sum() / precision * (1 - _POWER_SIGMAS / np.sqrt(counts[user])) - 1
        errors[SQUARED, user] = max(error, beyond) if error > _SCATTERED * tables.spacing[user] else error
        errors[POSTERIOR, user] = (sums[user, POSTERIOR_VARIANCE].sum() + 1e-30) / counts[user]
        errors[STATED, user] = counts[user] / precision
    residual, estimate.misfit = empty(arena, antennas, np.float64), 0
    for antenna, unit in enumerate(noise.unit):
        residual[antenna] = estimate.residual_by_symbol[antenna].sum() / (symbols * bins * unit)
        estimate.misfit = max(estimate.misfit, residual[antenna])
    estimate.changes = symbols < len(estimate.group.rows) or _residual_changes(estimate)
    trust = measure_noise(estimate, residual, errors)

    for antenna in range(antennas):
        residual[antenna] = noise.thermal[antenna] if estimate.level[antenna] else np.inf
    usual, channel_error = nth_smallest(residual, count_live(estimate.level) // 2), 0.0
    for user in range(users):
        energy = counts[user] * trust / bins
        known = energy * (1 - errors[POSTERIOR, user])
        for antenna in range(antennas):
            for lane in range(0, lanes, WIDTH):
                at = (user, antenna, lane)
                total = multiply_add(load_complex(h, at), known, load_complex(estimate.ls, at))
                store(evidence, at, multiply_add(load_complex(evidence, at), trust, total))
        channel_error += smooth(estimate, user, evidence[user], 1 / usual, 1.0, energy, h[user])
    channel_moved(estimate, channel_error, trust)
    _weigh_bins(estimate, symbols)

    estimate.awaits_python, is_sure = estimate.is_compressed or noise.distortion.sum() > 0, True
    for user, spacing in enumerate(tables.spacing):
        most = (_CERTAIN if estimate.awaits_python else _SURE) * spacing
        is_sure = is_sure and (errors[POSTERIOR, user] < most or estimate.absent[user])
    estimate.is_refining, arena.top = not (is_sure or trust < _WORTHLESS), top


@inner_kernel
def _residual_changes(estimate: BurstEstimate) -> bool:
    """Whether it differs between blocks of symbols: on one antenna, or on all together."""
    by_symbol, count = estimate.residual_by_symbol, estimate.residual_by_symbol.shape[1]
    overall, changes = empty(estimate.arena, max(count // _BLOCK, 1), np.float64), False
    by_chance, overall[:] = _CHANGE_SIGMAS / np.sqrt(_BLOCK * estimate.tables.num_bins), 0
    for antenna, unit in enumerate(estimate.noise.unit):
        least, most = np.inf, 0.0
        for block in range(len(overall)):
            own = by_symbol[antenna][block * _BLOCK : (block + 1) * _BLOCK if block + 1 < len(overall) else count]
            level = own.sum() / (len(own) * unit)
            least, most, overall[block] = min(least, level), max(most, level), overall[block] + level
        changes = changes or most > least * (_CHANGED + 2 * by_chance)
    least, most = nth_smallest(overall, 0), nth_smallest(overall, len(overall) - 1)
    return changes or most > least * (_CHANGED + by_chance / np.sqrt(count_live(estimate.level)))


@inner_kernel
def _erase_corrupt_symbols(estimate: BurstEstimate) -> bool:
    """Those that a pulse or a gap has hit: far more residual than the others, and scattered decisions."""
    arena, linear, sums, (users, count) = estimate.arena, estimate.linear, estimate.sums, estimate.phase.shape
    kept, powers, is_any = linear.kept[0], empty(arena, (2, count), np.float64), False
    for s in range(count):
        powers[0, s] = 0
        for antenna, noise in enumerate(linear.noise_var[0, 0]):
            powers[0, s] += estimate.residual_by_symbol[antenna, s] / noise
        powers[1, s] = powers[0, s] if kept[s] else np.inf
    better, votes, voters = nth_smallest(powers[1], kept.sum() // 4), powers[1], 0
    scattered, votes[:] = empty(arena, count, np.bool_), 0
    for user in range(users):
        for s in range(count):
            most = _SCATTERED * estimate.tables.spacing[user] * sums[user, PRECISION, s]
            scattered[s] = kept[s] and sums[user, MISFIT, s] > most
        if scattered.sum() < 0.75 * kept.sum() and not estimate.absent[user]:  # Its decisions are usually clear.
            voters += 1
            for s in range(count):
                votes[s] += scattered[s]
    for s in range(count):
        if powers[0, s] > _CORRUPT * better and 2 * votes[s] >= voters:
            kept[s], is_any, linear.variance[0, :, s] = False, True, ERASED
    return is_any


@inner_kernel
def _weigh_bins(estimate: BurstEstimate, symbols: int) -> None:
    bins, weights = estimate.tables.num_bins, estimate.bin_weights
    ordered, weights[:], estimate.is_uneven = empty(estimate.arena, bins, np.float64), 1, False
    for measure in (estimate.misfit_by_bin, estimate.residual_by_bin):
        for place in range(bins):
            ordered[place] = measure[place]
        usual = nth_smallest(ordered, bins // 2) + 1e-30
        for place in range(bins):
            if measure[place] > usual * (_NOISY_BIN + _NOISY_BIN_SIGMAS / np.sqrt(symbols)):
                weights[place], estimate.is_uneven = min(weights[place], np.sqrt(usual / measure[place])), True
