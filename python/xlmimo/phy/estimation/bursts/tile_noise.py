"""The noise in each of a tracker's tiles, and IRC in those where an interferer sends."""

import numpy as np

from ...core.arena import copy
from ...simd.hints import merged
from ...simd.jit import inner_kernel, lean_kernel
from ...simd.structs import reshaped
from ..irc import covariance_of, has_dominant_direction, mix_antennas, whitening
from ..noise import count_live
from .handover import make_white_copies
from .records import BurstEstimate, Tracker
from .residual import find_residual

LEAST_NOISE = 1e-3  # Of the training's, which may have held an interferer.
_LOUD = 1.5  # Times the training's noise, from which a tile's is tested for an interferer's direction.
_NOISY_ANTENNA = 3.0  # Times the rise in the other antennas' noise. A stale channel raises them all about alike.
_MARGIN = 2.0  # On the error that is expected of a tile's predicted channel, which is no interferer.


@inner_kernel
def count_vectors(estimate: BurstEstimate, tile: int) -> int:
    """The elements of a tile that are not erased, or a symbol's if all are."""
    linear = estimate.linear
    return max(linear.kept[0, linear.spans[tile] : linear.spans[tile + 1]].sum(), 1) * estimate.tables.num_bins


@inner_kernel
def over_training(estimate: BurstEstimate, noise: np.ndarray) -> float:
    """The mean of `noise` [M] over the training's."""
    total = 0.0
    for antenna, unit in enumerate(estimate.noise.unit):
        total += noise[antenna] / unit
    return total / count_live(estimate.level)


@inner_kernel
def has_noisy_antenna(estimate: BurstEstimate, noise: np.ndarray) -> bool:
    """Unless it is weighed down, such an antenna's errors pass for the users' phase, however sure the decisions are."""
    live, most = count_live(estimate.level), 0.0
    for antenna, unit in enumerate(estimate.noise.unit):
        most = max(most, noise[antenna] / unit)
    return most * (live - 1) > _NOISY_ANTENNA * (over_training(estimate, noise) * live - most)


@inner_kernel
def present_tile(tracker: Tracker, tile: int) -> None:
    """Where the detector reads copies, bring this tile's up to date."""
    estimate, linear = tracker.estimate, tracker.estimate.linear
    if estimate.white_h.size:
        copy(estimate.h[0, tile], estimate.white_h[0, tile])
        for antenna in range(len(estimate.y)):
            for row in linear.rows[linear.spans[tile] : linear.spans[tile + 1]]:
                copy(estimate.y[antenna, row], estimate.white_y[antenna, row])


@inner_kernel
def measure_tile(tracker: Tracker, tile: int) -> None:
    """Its noise, from what the latest decisions and channel leave. It is marked `loud` if that has a direction."""
    estimate, noise, vectors = tracker.estimate, tracker.tile_noise[tile], count_vectors(tracker.estimate, tile)
    first, end = estimate.linear.spans[tile], estimate.linear.spans[tile + 1]
    find_residual(estimate, tile, estimate.ls[:0], _residual_in(tracker, tile))
    for antenna, unit in enumerate(estimate.noise.unit):
        floor = LEAST_NOISE * unit if estimate.level[antenna] else 1.0
        noise[antenna] = estimate.residual_by_symbol[antenna, first:end].sum() / vectors + floor
        tracker.slack[tile, antenna] = tracker.posterior_power[tile, antenna] / noise[antenna]
    _set_noise(tracker, tile)
    predicted = 0 if tracker.trusted >> tile & 1 else _MARGIN * tracker.errors[tile]
    if not 1 / _LOUD < over_training(estimate, noise) < _LOUD + predicted:
        tracker.loud |= has_dominant_direction(estimate.arena, _residual_in(tracker, tile), float(vectors)) << tile


@merged
def _residual_in(tracker: Tracker, tile: int) -> np.ndarray:
    """The tile's part of the tracker's `residual`, as [M, symbol, 2, P]."""
    (_, antennas, _, lanes), spans = tracker.residual.shape, tracker.estimate.linear.spans
    return reshaped(tracker.residual[spans[tile] :], (antennas, spans[tile + 1] - spans[tile], 2, lanes))


@lean_kernel
def _set_noise(tracker: Tracker, tile: int) -> None:
    """From the residual; and its level from the pilots, where decisions leave that open."""
    estimate, noise, left = tracker.estimate, tracker.tile_noise[tile], _residual_in(tracker, tile)
    tables, live, at_pilots, open_part = estimate.tables, count_live(estimate.level), 0.0, 0.0
    # The channel fits the trusted tiles' noise too, which hides as much of its error as it adds.
    scale = 1.0 + min(2 * tracker.errors[tile] * (tracker.trusted >> tile & 1) / over_training(estimate, noise), 1)
    for antenna in range(len(noise)):
        if estimate.level[antenna]:
            open_part += tracker.slack[tile, antenna] / live
            for value in left[antenna, :, :, tables.subcarriers : tables.num_bins].flat:
                at_pilots += value * value / (noise[antenna] * live)
    if len(tables.pilots.bins):
        at_pilots *= tables.num_bins / (len(tables.pilots.bins) * count_vectors(estimate, tile))
        scale *= min(max(at_pilots, 1 - open_part, 0.01), 1 + open_part)
    for antenna, level in enumerate(estimate.level):
        estimate.linear.noise_var[0, tile, antenna] = noise[antenna] * scale if level else np.inf


def whiten_tiles(tracker: Tracker) -> None:
    """Whiten the tiles `to_whiten`. Each antenna keeps the power of its noise."""
    estimate, chosen = tracker.estimate, tracker.to_whiten
    linear, unit, bins, slack = estimate.linear, estimate.noise.unit, estimate.tables.num_bins, tracker.slack
    spans, kept, residual = linear.spans.tolist(), linear.kept[0], tracker.residual
    floor = np.diag(np.where(unit < np.inf, LEAST_NOISE * unit, 0))
    for tile, noise in enumerate(tracker.tile_noise):
        if not chosen >> tile & 1:
            continue
        own = slice(spans[tile], spans[tile + 1])
        left, count = residual[own].reshape(len(noise), -1, *residual.shape[2:]), max(kept[own].sum(), 1) * bins
        matrix = whitening(covariance_of(left, count) + floor, count) * np.sqrt(noise, dtype=np.float32)
        slack[tile] = (slack[tile] * noise) @ np.abs(matrix) ** 2 / noise
        mix_antennas(left, matrix)
        _set_noise(tracker, tile)
        read_copies(estimate)
        mix_antennas(symbols := estimate.y[:, linear.rows[own]], matrix)
        estimate.white_y[:, linear.rows[own]] = symbols
        mix_antennas(estimate.white_h[0, tile].swapaxes(0, 1), matrix)


@lean_kernel
def read_copies(estimate: BurstEstimate) -> None:
    """From now on the tiles are equalised from `white_y` and `white_h`."""
    if not estimate.white_h.size:
        make_white_copies(estimate)
        estimate.linear.observed, estimate.linear.h = estimate.white_y, estimate.white_h
