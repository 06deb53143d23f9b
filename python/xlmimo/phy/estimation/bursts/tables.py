"""Working out the estimator's tables for a frame."""

import numpy as np

from ...core.layout import FrameLayout
from ...simd.planes import to_planes
from ...simd.vectors import WIDTH
from ..pdp import PdpTableMaker, delay_grid, find_combs
from ..time_modes import jakes_table
from ..wiener import wiener_tables
from .records import BurstTables, Pilots, Tiles, Training

_TILE = 4  # Symbols. At 0.013 cycles a symbol, the most that is promised, the channel changes by -23 dB within one.
_MOST_TILES = 40
_MOST_FLOATS = 1 << 28  # Of all tiles' channels, of which there are a few copies.
_LONGEST = 256  # A frame's length in the tiles' units of time, which bounds the table of correlations.


def make_tables(layout: FrameLayout, antennas: int) -> tuple[BurstTables, PdpTableMaker]:
    """And what completes the PDP's tables, should a frame need that."""
    reference, allocation, frequencies = layout.reference, layout.allocation, layout.frequencies
    times = layout.times / layout.symbol_length
    trainings, data = times[reference.rows].mean(axis=2), times[allocation.rows]
    training, elapsed = _training(layout, trainings), data - trainings[:, :1]
    combs = find_combs(layout, training.weights)
    delays = delay_grid(layout, combs, *layout.delays)
    pdp = PdpTableMaker(layout, combs, delays)
    pilots = Pilots(
        values=reference.pilots,
        planes=to_planes(reference.pilots.swapaxes(1, 2)),
        elapsed=np.pad(elapsed, ((0, 0), (0, -len(data) % WIDTH))),
        bins=frequencies[allocation.subcarriers :],
        is_piloted=reference.pilots.any(axis=(1, 2)),
    )
    nearest = {each: _squared_spacing(each.points) for each in set(allocation.constellations)}
    tables = BurstTables(
        training=training,
        pilots=pilots,
        pdp=pdp.tables,
        wiener=wiener_tables(layout, combs, delays),
        tiles=_tiles(trainings, data, min(_MOST_TILES, _MOST_FLOATS // (2 * antennas * training.weights.size))),
        num_bins=len(frequencies),
        subcarriers=allocation.subcarriers,
        bins=np.pad(frequencies, (0, -len(frequencies) % WIDTH)),
        elapsed=elapsed,
        symbol_length=layout.symbol_length / layout.fft_size,
        spacing=[nearest[each] for each in allocation.constellations],
    )
    return tables, pdp


def _training(layout: FrameLayout, times: np.ndarray) -> Training:
    reference, values = layout.reference, to_planes(layout.reference.training)
    own = reference.rows[:, 0, reference.repeats]
    repeats, places = np.unique(own, return_inverse=True)
    sends, used = values[:, reference.repeats].any(axis=2), np.zeros((len(repeats), values.shape[-1]), bool)
    np.logical_or.at(used, places.reshape(own.shape), sends)
    return Training(
        rows=reference.rows.swapaxes(0, 1),
        values=values,
        weights=np.square(values).sum(axis=(1, 2)),
        elapsed=times - times[:, :1],
        shares_slot=reference.rows[:, :1, 0] == reference.rows[:, 0, 0],
        repeats=repeats,
        repeat_bins=used.sum(axis=1),
        own_repeats=places.reshape(own.shape),
        sends=sends,
    )


def _tiles(trainings: np.ndarray, data: np.ndarray, most: int) -> Tiles:
    """From the times of the trainings [N, occasion] and of the data. There are none if two would be too large."""
    if most < 2:
        return Tiles()
    count = len(data)
    runs = np.split(np.arange(count), np.flatnonzero(np.diff(data) > 1.5) + 1)
    length = max(min(_TILE, -(-count // _TILE)), -(-count // most))
    tiles = [tile for run in runs for tile in np.array_split(run, -(-len(run) // length))]
    if len(tiles) > 1.5 * most:  # So many trainings would leave short tiles between them.
        tiles = np.array_split(np.arange(count), -(-count // length))
    middles = np.array([data[tile].mean() for tile in tiles])
    apart = np.abs(middles[:, None] - trainings.mean(axis=0)).min(axis=1)
    distances = np.floor((apart - apart.min()) / length + 0.25)
    unit = max(length / _TILE, (data[-1] - trainings.min()) / _LONGEST, 1.0)
    times = np.rint(2 * (np.c_[trainings, np.tile(middles, (len(trainings), 1))] - middles[0]) / unit) / 2
    return Tiles(
        spans=[0, *(tile[-1] + 1 for tile in tiles)],
        distances=distances,
        furthest=int(distances.max()),
        times=times,
        unit=unit,
        jakes=jakes_table(int(np.ptp(times)) + 1),
    )


def _squared_spacing(points: np.ndarray) -> float:
    """The mean squared distance from a point to its nearest neighbour."""
    return float(np.mean([np.partition(np.abs(points - point), 1)[1] ** 2 for point in points]))
