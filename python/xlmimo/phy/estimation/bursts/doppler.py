"""The Wiener filter over time and frequency of `time_modes`, on a tracker's views of the channel."""

import numpy as np

from ...core.arena import empty, zeros
from ...simd.jit import inline, inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.products import combined, energy_of
from ...simd.vectors import WIDTH, lane_sum, phasor
from ..noise import count_live
from ..time_modes import DOPPLERS, find_weighted_basis, interpolate_modes, mode_power
from .records import Tracker
from .training import smooth

# The greatest Doppler shift, in radians a symbol: that assumed at first, which is 35 km/h at 6.7 GHz and 30 kHz, and
# the limits of what is learnt. At the upper one, the channel changes by -16 dB within a tile of four symbols.
FIRST_DOPPLER, _LEAST_DOPPLER, _MOST_DOPPLER = 0.05, 1.3e-3, 0.19
_FAINT = 0.02  # A mode with less power on a bin, over the noise, is left out.
_MOST_MODES = 24  # The greatest Doppler shift needs about a dozen on 40 tiles.


@inline
def _rotation(tracker: Tracker, view: int, user: int) -> tuple[float, float]:
    """The user's phase at the time of a view, as it is now taken to be, and its slope over the bins."""
    estimate, occasions = tracker.estimate, len(tracker.views) - len(tracker.errors)
    phase, elapsed = estimate.phase[user], estimate.tables.elapsed[user]
    if view >= occasions:
        first, end = estimate.linear.spans[view - occasions], estimate.linear.spans[view - occasions + 1]
        return phase[first:end].sum() / (end - first), estimate.drift[user] * elapsed[first:end].sum() / (end - first)
    time, after = estimate.tables.training.elapsed[user, view], 1
    if view == 0:
        return 0.0, 0.0
    while after + 1 < len(elapsed) and elapsed[after] < time:
        after += 1
    share = (time - elapsed[after - 1]) / (elapsed[after] - elapsed[after - 1])
    return phase[after - 1] + (phase[after] - phase[after - 1]) * share, estimate.drift[user] * time


@inner_kernel
def note_rotation(tracker: Tracker, view: int, user: int) -> None:
    tracker.rotations[view, user, 0], tracker.rotations[view, user, 1] = _rotation(tracker, view, user)


@inner_kernel
def filter_views(tracker: Tracker, trusted: int, wanted: int) -> None:
    """From the training and the tiles whose bits are set in `trusted`, to the channel in those that are `wanted`."""
    estimate, arena, tiles = tracker.estimate, tracker.estimate.arena, tracker.estimate.tables.tiles
    occasions, tracker.errors[:] = len(tracker.views) - len(tracker.errors), 0
    for user in range(len(tracker.doppler)):
        top, picks, count = arena.top, empty(arena, len(tracker.views), np.int64), 0
        times, roots = empty(arena, len(picks), np.float64), empty(arena, len(picks), np.float64)
        for view in range(0 if estimate.absent[user] else len(picks)):
            if tracker.precisions[view, user] > 0 and (view < occasions or trusted >> view - occasions & 1):
                picks[count], times[count] = view, tiles.times[user, view]
                roots[count], count = np.sqrt(tracker.precisions[view, user]), count + 1
        steps = np.log(tracker.doppler[user] / DOPPLERS[0]) / np.log(DOPPLERS[1] / DOPPLERS[0])
        doppler = min(int(steps + 0.5), len(DOPPLERS) - 1)
        jakes, basis = tiles.jakes[doppler], empty(arena, (min(count, _MOST_MODES), count), np.float64)
        power = 0 if estimate.absent[user] else estimate.pdp[user, estimate.first_tap : estimate.end_tap].sum()
        basis = basis[: find_weighted_basis(arena, jakes, times[:count], roots[:count], _FAINT / power, basis)]
        modes = empty(arena, (len(basis), *estimate.ls.shape[1:]))
        errors = empty(arena, (2, len(basis)), np.float64)
        _form_modes(tracker, user, picks[:count], basis, modes)
        for mode in range(len(basis)):
            errors[1, mode] = mode_power(jakes, times[:count], basis[mode])
            errors[0, mode] = smooth(estimate, user, modes[mode], errors[1, mode], 0.0, 1.0, modes[mode])
        if len(basis) > 1:
            tracker.doppler[user] = _learn_doppler(tracker, modes, errors[0], errors[1], DOPPLERS[doppler])
        shapes = empty(arena, (len(basis), len(tracker.errors)), np.float64)
        unseen = empty(arena, len(tracker.errors), np.float64)
        interpolate_modes(arena, jakes, times[:count], basis, tiles.times[user][occasions:], shapes, unseen)
        weights = empty(arena, len(basis))
        for tile in range(len(tracker.errors)):
            tracker.errors[tile] += unseen[tile] * power * (not trusted >> tile & 1)
            for mode in range(len(basis)):
                weights[mode] = shapes[mode, tile]
                tracker.errors[tile] += shapes[mode, tile] ** 2 * errors[0, mode]
            h = estimate.h[0, tile, user]
            for antenna in range(len(h) if wanted >> tile & 1 else 0):
                for lane in range(0, h.shape[2], WIDTH):
                    store(h, (antenna, lane), combined(modes, len(basis), weights, antenna, lane))
        arena.top = top


@inner_kernel
def _form_modes(tracker: Tracker, user: int, picks: np.ndarray, basis: np.ndarray, modes: np.ndarray) -> None:
    """The tiles' channels leave out the user's phase, so each view is turned to where that is now taken to be."""
    arena, views, bins = tracker.estimate.arena, tracker.views, tracker.estimate.tables.bins
    turns = empty(arena, (len(picks), 2, len(bins)))
    weights = empty(arena, basis.shape)
    for place, view in enumerate(picks):
        phase, slope = _rotation(tracker, view, user)
        phase, slope = tracker.rotations[view, user, 0] - phase, tracker.rotations[view, user, 1] - slope
        for lane in range(0, len(bins), WIDTH):
            store(turns, (place, lane), phasor(load(bins, (lane,)) * slope + phase))
        for mode in range(len(basis)):
            weights[mode, place] = basis[mode, place]
    turned = empty(arena, (len(picks), 1, 2, len(bins)))
    for antenna in range(modes.shape[1]):
        for place, view in enumerate(picks):
            for lane in range(0, len(bins), WIDTH):
                value = load_complex(views, (view, user, antenna, lane)) * load_complex(turns, (place, lane))
                store(turned, (place, 0, lane), value)
        for mode in range(len(basis)):
            for lane in range(0, len(bins), WIDTH):
                store(modes, (mode, antenna, lane), combined(turned, len(picks), weights[mode], 0, lane))


@inner_kernel
def _learn_doppler(
    tracker: Tracker, modes: np.ndarray, errors: np.ndarray, powers: np.ndarray, doppler: float
) -> float:
    """A step of expectation maximisation: the second mode is the slope, whose power goes with Doppler squared."""
    estimate = tracker.estimate
    unit, shown = estimate.tables.tiles.unit, zeros(estimate.arena, 2, np.float64)
    for mode in range(2):
        for antenna, noise in enumerate(estimate.noise.unit):
            shown[mode] += lane_sum(energy_of(modes[mode, antenna])) / noise
        per_element = shown[mode] / (count_live(estimate.level) * estimate.tables.num_bins)
        shown[mode] = (per_element + errors[mode]) / powers[mode] + 1e-30
    return min(max(doppler * np.sqrt(shown[1] / shown[0]), _LEAST_DOPPLER * unit), _MOST_DOPPLER * unit)
