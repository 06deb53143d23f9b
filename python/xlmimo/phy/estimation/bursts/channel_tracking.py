"""Following what changes within a frame: a moving channel, and interference that comes and goes.

The data symbols are cut into time tiles, each with a channel and a noise covariance of its own. Decisions are trusted
first next to the training, and a tile further out at each pass, so the channel is never predicted far ahead. A tile
whose decisions are sure is trusted at once; and once its residual is down to the noise, it rests until the last passes.
"""

import numpy as np

from ...core.arena import clear, empty, zeros
from ...modulation.demapping import ERASED
from ...simd.jit import inline, inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.products import complex_sum, correlation_of, energy_of, rotation_by
from ...simd.vectors import WIDTH, broadcast, lane_sum, multiply_add
from .decisions import BINS, MISFIT, POSTERIOR_VARIANCE, PRECISION, decide
from .doppler import FIRST_DOPPLER, filter_views, note_rotation
from .phase_tracking import from_pilots
from .records import Tracker
from .residual import find_residual
from .tile_noise import LEAST_NOISE, count_vectors, has_noisy_antenna, measure_tile, over_training, present_tile
from .training import ls_estimate, smooth

_LAST_PASSES = 3  # With every tile trusted. With two, 3% fewer payloads passed at the highest Doppler shift.
_SURE = 1 / 20  # Squared error over the squared distance between points. Under it, about one decision in 500 is wrong.
# A sure tile has settled when its residual is within this of the training's noise, or has fallen by less than this.
_NEAR_NOISE, _STALLED = 1.3, 0.9
_COHERENT = 0.5  # Trainings less alike than this have a phase between them that is the fading's, not an offset's.
_EVERY_TILE = -1


@inner_kernel
def start_tracking(tracker: Tracker) -> None:
    """From an estimate of one tile, made from the training. It is then ready for the first pass."""
    estimate, arena, tiles = tracker.estimate, tracker.estimate.arena, tracker.estimate.tables.tiles
    linear, count, (users, antennas, _, lanes) = estimate.linear, len(tiles.distances), estimate.ls.shape
    views = tiles.times.shape[1]
    tracker.views = empty(arena, (views, users, antennas, 2, lanes))
    tracker.precisions = zeros(arena, (views, users), np.float64)
    tracker.rotations = zeros(arena, (views, users, 2), np.float64)
    tracker.doppler, tracker.errors = empty(arena, users, np.float64), zeros(arena, count, np.float64)
    by_tile, tracker.levels = empty(arena, (3, count, antennas), np.float64), empty(arena, count, np.float64)
    tracker.tile_noise, tracker.slack, tracker.posterior_power = by_tile[0], by_tile[1], by_tile[2]
    tracker.residual, tracker.levels[:] = empty(arena, (len(linear.rows), antennas, 2, lanes)), np.inf
    _view_training(tracker)
    _start_phase(tracker)
    estimate.h, linear.spans = empty(arena, (1, count, users, antennas, 2, lanes)), tiles.spans
    linear.h, linear.noise_var = estimate.h, empty(arena, (1, count, antennas))
    for tile in range(count):
        for antenna, unit in enumerate(estimate.noise.unit):
            linear.noise_var[0, tile, antenna] = unit * estimate.noise.variance[antenna]
    clear(linear.symbols)
    linear.variance[:], tracker.doppler[:], estimate.noise.distortion[:] = ERASED, FIRST_DOPPLER * tiles.unit, 0
    tracker.reach, tracker.last_passes, estimate.is_decided = -1, _LAST_PASSES, True
    _prepare_pass(tracker, 0, _within(tracker, 0, 1))


@inner_kernel
def repeat_last_passes(tracker: Tracker) -> None:
    """As when the decoder has fed something back."""
    tracker.last_passes, tracker.estimate.linear.idle_tiles, tracker.estimate.linear.active = _LAST_PASSES - 1, 0, True


@inner_kernel
def take_pass(tracker: Tracker) -> None:
    """From the tiles that have just been equalised. The `linear` group stays active if another pass is to follow."""
    estimate, distances = tracker.estimate, tracker.estimate.tables.tiles.distances
    if tracker.last_passes == _LAST_PASSES and estimate.tables.pilots.is_piloted.sum():
        from_pilots(estimate, False)
    decide(estimate)
    for tile in range(len(distances)):
        if not estimate.linear.idle_tiles >> tile & 1:
            _view_tile(tracker, tile)
    trusted, unsettled = tracker.sure | _within(tracker, 0, tracker.reach), ~tracker.settled
    while tracker.last_passes == _LAST_PASSES and tracker.reach < estimate.tables.tiles.furthest:
        tracker.reach += 1
        if _within(tracker, tracker.reach, tracker.reach) & ~tracker.sure:
            is_hard = tracker.loud or _within(tracker, 0, tracker.reach - 1) & ~tracker.sure
            _prepare_pass(tracker, trusted, _within(tracker, 0, tracker.reach + (2 if is_hard else 1)) & unsettled)
            return
    chosen = _EVERY_TILE if tracker.last_passes == _LAST_PASSES else unsettled if tracker.last_passes else 0
    tracker.last_passes -= 1
    _prepare_pass(tracker, _EVERY_TILE, chosen & (1 << len(distances)) - 1)


@inline
def _within(tracker: Tracker, nearest: int, furthest: int) -> int:
    """A bit for each tile whose distance from the training is in this range."""
    tiles = 0
    for tile, distance in enumerate(tracker.estimate.tables.tiles.distances):
        tiles |= (nearest <= distance <= furthest) << tile
    return tiles


@inner_kernel
def _prepare_pass(tracker: Tracker, trusted: int, chosen: int) -> None:
    """Renew the channel and noise in the `chosen` tiles from the `trusted` ones. With none chosen, it is for all."""
    linear, renewed, trusted = tracker.estimate.linear, chosen or _EVERY_TILE, trusted & tracker.visited
    linear.idle_tiles, linear.active = ~chosen, chosen != 0
    filter_views(tracker, trusted, renewed)
    # Noise that is sure to be harmless can wait until the end.
    measured = renewed & tracker.visited & (~tracker.sure | tracker.loud if chosen else _EVERY_TILE)
    tracker.trusted, tracker.loud = trusted, tracker.loud & ~measured
    for tile in range(len(tracker.errors)):
        if renewed >> tile & 1:
            present_tile(tracker, tile)
        if measured >> tile & 1:
            measure_tile(tracker, tile)
    tracker.to_whiten = tracker.loud & measured


@inner_kernel
def _view_training(tracker: Tracker) -> None:
    """The channel plus white noise on every bin, between a comb's teeth too."""
    estimate, training, bins = tracker.estimate, tracker.estimate.tables.training, tracker.estimate.tables.num_bins
    ls, h = estimate.ls, estimate.h[0, 0]
    for occasion in range(len(training.rows)):
        if occasion:
            ls_estimate(estimate, occasion, ls)
        for user in range(len(ls)):
            if occasion:
                smooth(estimate, user, ls[user], 1.0, 1.0, 0.0, h[user])
            view, mean = tracker.views[occasion, user], training.weights[user].sum() / bins
            for row in training.rows[occasion, user]:
                tracker.precisions[occasion, user] = mean if estimate.heard[row] else tracker.precisions[occasion, user]
            for antenna in range(len(view)):
                for lane in range(0, view.shape[2], WIDTH):
                    own, weight = load_complex(h, (user, antenna, lane)), load(training.weights, (user, lane))
                    misfit = load_complex(ls, (user, antenna, lane)) - own * weight
                    store(view, (antenna, lane), multiply_add(misfit, 1 / mean, own))


@inner_kernel
def _start_phase(tracker: Tracker) -> None:
    """On a line, since the pilots have so far been seen through a stale channel."""
    estimate, elapsed, views = tracker.estimate, tracker.estimate.tables.training.elapsed, tracker.views
    for user, cfo in enumerate(tracker.cfo):
        product, energy = broadcast(0j), broadcast(0.0)
        for occasion in range(1, elapsed.shape[1]):
            product += correlation_of(views[occasion, user], views[occasion - 1, user])
            energy += energy_of(views[occasion, user])
        if abs(complex_sum(product)) > _COHERENT * lane_sum(energy):
            left = complex_sum(product) * rotation_by(-cfo * elapsed[user, 1])
            cfo += np.arctan2(left.imag, left.real) / elapsed[user, 1]
        estimate.cfo[user], estimate.drift[user] = cfo, 0
        for s, time in enumerate(estimate.tables.elapsed[user]):
            estimate.phase[user, s] = cfo * time


@inner_kernel
def _view_tile(tracker: Tracker, tile: int) -> None:
    """What the latest decisions show of a tile's channel: a step of expectation maximisation."""
    estimate, place = tracker.estimate, len(tracker.views) - len(tracker.errors) + tile
    view, h, posterior_power = tracker.views[place], estimate.h[0, tile], tracker.posterior_power[tile]
    bins, vectors = estimate.tables.num_bins, count_vectors(estimate, tile)
    first, end = estimate.linear.spans[tile], estimate.linear.spans[tile + 1]
    find_residual(estimate, tile, view, view[:0])
    is_sure, posterior_power[:] = True, 0
    for user in range(len(h)):
        sums = estimate.sums[user]
        count, variance = sums[BINS, first:end].sum(), sums[POSTERIOR_VARIANCE, first:end].sum()
        most = _SURE * estimate.tables.spacing[user] * sums[PRECISION, first:end].sum()
        is_sure = is_sure and (estimate.absent[user] or sums[MISFIT, first:end].sum() < most)
        share, step = (count - variance) / (count + 1e-9), bins / count if count else 0.0
        for antenna in range(h.shape[1]):
            for lane in range(0, h.shape[3], WIDTH):
                at = (user, antenna, lane)
                store(view, at, multiply_add(load_complex(h, at), share, load_complex(view, at) * step))
            posterior_power[antenna] += variance * lane_sum(energy_of(h[user, antenna])) / (bins * vectors)
        tracker.precisions[place, user] = count / bins
        note_rotation(tracker, place, user)
    noise = tracker.tile_noise[tile]
    for antenna in range(len(noise)):
        noise[antenna] = estimate.residual_by_symbol[antenna, first:end].sum() / vectors + posterior_power[antenna]
    level = over_training(estimate, noise) + LEAST_NOISE
    for user in range(len(h)):
        tracker.precisions[place, user] /= level
    tracker.visited, tracker.sure = tracker.visited | 1 << tile, tracker.sure & ~(1 << tile) | is_sure << tile
    has_stalled = level > _STALLED * tracker.levels[tile] and not tracker.loud >> tile & 1
    is_settled, tracker.levels[tile] = is_sure and (level < _NEAR_NOISE or has_stalled), level
    tracker.settled = tracker.settled & ~(1 << tile) | is_settled << tile
    tracker.loud |= has_noisy_antenna(estimate, noise) << tile
