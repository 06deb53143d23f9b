"""The first estimate of a frame's channel and noise, from its training alone."""

import numpy as np

from ...core.arena import clear, copy, duplicate, empty, new, zeros
from ...core.grid import measure_energy
from ...core.slot import Group, SlotState
from ...simd.jit import inner_kernel, lean_kernel
from ...simd.memory import load, load_complex, store
from ...simd.products import complex_sum
from ...simd.vectors import WIDTH, broadcast, conj, multiply_add, padded, power, sqrt
from ..noise import LEAST_NOISE_VECTORS, count_live, noise_weights, pool_noise
from ..pdp import measure_pdp, project_outside
from ..wiener import smooth_user
from .noise import start_noise
from .records import BurstEstimate, BurstTables, NoiseModel

_ASSUMED_NOISE = 1e-2  # Of an antenna's power, where the training leaves no room to measure it.
# An antenna's power has jumped if its strongest symbol has twice the power of its weakest, beyond what chance explains:
# four standard deviations up for the one, and four down for the other.
_POWER_JUMP, _POWER_JUMP_SIGMAS = 2, 8


@inner_kernel
def new_estimate(
    slot: SlotState, tables: BurstTables, group: Group, y: np.ndarray, energy: np.ndarray, scale: np.ndarray
) -> BurstEstimate:
    """With one time tile, and with nothing estimated yet."""
    arena, (antennas, symbols, _, lanes), (users, count) = slot.arena, y.shape, tables.elapsed.shape
    made, linear, noise = new(arena, BurstEstimate), new(arena, Group), new(arena, NoiseModel)
    made.slot, made.arena, made.tables, made.group, made.linear, made.noise = slot, arena, tables, group, linear, noise
    made.y, made.energy, made.scale, made.heard = y, energy, scale, empty(arena, symbols, np.bool_)
    by_antenna, by_user = empty(arena, (4, antennas), np.float64), empty(arena, (4, users), np.float64)
    made.level, noise.unit, noise.thermal, noise.variance = by_antenna[0], by_antenna[1], by_antenna[2], by_antenna[3]
    made.drift, made.cfo, made.repeat_cfo, noise.distortion = by_user[0], by_user[1], by_user[2], by_user[3]
    made.ls = empty(arena, (users, antennas, 2, lanes))
    made.h = empty(arena, (1, 1, users, antennas, 2, lanes))
    made.pdp, made.absent = empty(arena, (users, len(tables.pdp.ringing)), np.float64), empty(arena, users, np.bool_)
    made.phase, made.pilot_misfit = empty(arena, (users, count), np.float64), empty(arena, padded(count))
    linear.y, linear.rows, linear.layers, linear.subcarriers = y, group.rows, group.layers, tables.num_bins
    linear.constellations, linear.detected = group.constellations, group.detected
    linear.spans, linear.kept = zeros(arena, 2, np.int64), empty(arena, (1, count), np.bool_)
    linear.spans[1], linear.noise_var = count, empty(arena, (1, 1, antennas))
    linear.symbols = empty(arena, (1, users, count, 2, lanes))
    linear.variance = empty(arena, (1, users, count, lanes))
    return made


@lean_kernel
def own_grid(estimate: BurstEstimate) -> None:
    """Let `y`, its `energy` and its `scale` be written."""
    if not estimate.owns_y:
        arena, estimate.owns_y = estimate.arena, True
        estimate.y = estimate.linear.observed = duplicate(arena, estimate.y)
        estimate.energy, estimate.scale = duplicate(arena, estimate.energy), duplicate(arena, estimate.scale)


@inner_kernel
def from_training(estimate: BurstEstimate) -> bool:
    """Estimate afresh from `y`, for the `linear` group to equalise. Gives False if the PDP's tables are incomplete."""
    arena, tables, linear, unit = estimate.arena, estimate.tables, estimate.linear, estimate.noise.unit
    _screen(estimate)
    ls_estimate(estimate, 0, estimate.ls)
    _compare_repeats(estimate)
    if estimate.noise_count < LEAST_NOISE_VECTORS:
        if not tables.pdp.outside_counts.size:
            return False
        _project_outside(estimate)
    top, count = arena.top, estimate.noise_count
    energy = empty(arena, estimate.noise_vectors.shape[:2])
    measure_energy(estimate.noise_vectors, energy)
    for antenna, level in enumerate(estimate.level):
        unit[antenna] = energy[antenna].sum() / count if count >= LEAST_NOISE_VECTORS else _ASSUMED_NOISE * level
    pool_noise(unit, float(max(count, LEAST_NOISE_VECTORS)), estimate.level)

    given = tables.pdp.combs.of_user, estimate.ls, noise_weights(arena, unit)[0], tables.training.shares_slot
    peaks = empty(arena, len(estimate.absent), np.float64)
    estimate.first_tap, estimate.end_tap = measure_pdp(arena, tables.pdp, *given, estimate.pdp, estimate.absent, peaks)
    error = 0.0
    for user in range(len(estimate.absent)):
        error += smooth(estimate, user, estimate.ls[user], 1.0, 1.0, 0.0, estimate.h[0, 0, user])
    start_noise(estimate, error)
    copy(estimate.repeat_cfo, estimate.cfo)
    linear.observed, linear.h, linear.active, arena.top = estimate.y, estimate.h, True, top
    return True


@inner_kernel
def smooth(
    estimate: BurstEstimate, user: int, evidence: np.ndarray, gain: float, share: float, energy: float, h: np.ndarray
) -> float:
    """`smooth_user`, with the user's PDP times `gain`. Gives the error on a bin, over the noise."""
    arena, top, wiener, first = estimate.arena, estimate.arena.top, estimate.tables.wiener, estimate.first_tap
    prior = empty(arena, 0 if estimate.absent[user] else estimate.end_tap - first, np.float64)
    for tap in range(len(prior)):
        prior[tap] = estimate.pdp[user, first + tap] * gain
    error = smooth_user(arena, wiener, wiener.combs.of_user[user], evidence, first, prior, share, energy, h)[0]
    arena.top = top
    return error


@inner_kernel
def _screen(estimate: BurstEstimate) -> None:
    """Find the symbols that were lost, and the antennas whose power jumps, as from a pulse or a loose cable.

    One noise variance and one channel cannot describe such an antenna, and it would mislead every decision. So it is
    left out, if it can be spared.
    """
    energy, level, heard, rows = estimate.energy, estimate.level, estimate.heard, estimate.group.rows
    bins, jumps = estimate.tables.num_bins, zeros(estimate.arena, len(level), np.bool_)
    for symbol in range(len(heard)):
        heard[symbol] = energy[:, symbol].sum() > 0
    for place, row in enumerate(rows):
        estimate.linear.kept[0, place] = heard[row]
    # The logarithm of a power that is summed over U bins has a standard deviation of about 1 / sqrt(U).
    threshold, count = _POWER_JUMP * np.exp(_POWER_JUMP_SIGMAS / np.sqrt(bins)), 0
    for antenna in range(len(level)):
        level[antenna], weakest, strongest = energy[antenna].sum() / (bins * len(heard)), np.inf, 0.0
        for row in rows:
            if heard[row]:
                weakest, strongest = min(weakest, energy[antenna, row]), max(strongest, energy[antenna, row])
        jumps[antenna] = strongest / threshold > weakest
        count += jumps[antenna]
    live = count_live(level)
    for antenna in range(len(level) if count <= min(max(live // 4, 1), live - len(estimate.absent) - 1) else 0):
        if jumps[antenna]:
            own_grid(estimate)
            clear(estimate.y[antenna])
            clear(estimate.energy[antenna])
            level[antenna] = 0


@inner_kernel
def ls_estimate(estimate: BurstEstimate, occasion: int, out: np.ndarray) -> None:
    """Fill out [N, M, 2, P] with the channel times the training's `weights`, plus noise."""
    y, training = estimate.y, estimate.tables.training
    for user in range(len(out)):
        rows, values, whole = training.rows[occasion, user], training.values[user], 0
        for row in rows:
            whole += estimate.heard[row]
        gain = broadcast(len(rows) / max(whole, 1))
        for antenna in range(len(y)):
            for lane in range(0, y.shape[3], WIDTH):
                total = broadcast(0j)
                for place, row in enumerate(rows):
                    known = conj(load_complex(values, (place, lane)))
                    total = multiply_add(load_complex(y, (antenna, row, lane)), known, total)
                store(out, (user, antenna, lane), total * gain)


@inner_kernel
def _compare_repeats(estimate: BurstEstimate) -> None:
    """Each user's rotation from one repeat to the next gives its `repeat_cfo`. What else differs is noise."""
    arena, y, training, (antennas, _, _, lanes) = estimate.arena, estimate.y, estimate.tables.training, estimate.y.shape
    repeats, sends, estimate.noise_count = training.repeats, training.sends, 0
    estimate.noise_vectors = noise = empty(arena, (antennas, len(repeats), 2, lanes))
    top, products = arena.top, empty(arena, (len(repeats), 2, lanes))
    rotations = zeros(arena, products.shape)
    for index, row in enumerate(repeats):
        for lane in range(0, lanes, WIDTH):
            total = broadcast(0j)
            for antenna in range(antennas):
                before = conj(load_complex(y, (antenna, row - 1, lane)))
                total = multiply_add(load_complex(y, (antenna, row, lane)), before, total)
            store(products, (index, lane), total)
    for user in range(len(sends)):
        total = broadcast(1e-15 + 0j)
        for place, index in enumerate(training.own_repeats[user]):
            for lane in range(0, lanes, WIDTH):
                total += load_complex(products, (index, lane)) * load(sends, (user, place, lane))
        step = complex_sum(total)
        estimate.repeat_cfo[user] = np.arctan2(step.imag, step.real) * estimate.tables.symbol_length
        for place, index in enumerate(training.own_repeats[user]):
            for lane in range(0, lanes, WIDTH):
                own = load(sends, (user, place, lane)) * step
                store(rotations, (index, lane), load_complex(rotations, (index, lane)) + own)
    for index, row in enumerate(repeats):
        is_whole = estimate.heard[row] and estimate.heard[row - 1]
        estimate.noise_count += is_whole * training.repeat_bins[index]
        for lane in range(0, lanes, WIDTH):
            rotation = load_complex(rotations, (index, lane))
            rotation = rotation * (1.0 / sqrt(power(rotation) + 1e-36))
            gain = power(rotation) * (0.5**0.5 * is_whole)
            for antenna in range(antennas):
                expected = load_complex(y, (antenna, row - 1, lane)) * rotation
                store(noise, (antenna, index, lane), (load_complex(y, (antenna, row, lane)) - expected) * gain)
    arena.top = top


@inner_kernel
def _project_outside(estimate: BurstEstimate) -> None:
    """Take for noise the part of the training that no likely channel could give."""
    arena, tables, (users, antennas, _, _) = estimate.arena, estimate.tables.pdp, estimate.ls.shape
    estimate.noise_vectors = noise = empty(arena, (antennas, users, 2, tables.outside.shape[3]))
    own, estimate.noise_count = empty(arena, (antennas, 2, noise.shape[3])), 0
    for user, comb in enumerate(tables.combs.of_user):
        project_outside(tables, comb, estimate.ls[user], own)
        estimate.noise_count += tables.outside_counts[comb]
        for antenna in range(antennas):
            copy(own[antenna], noise[antenna, user])
