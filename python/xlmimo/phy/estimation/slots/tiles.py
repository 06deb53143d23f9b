"""A slot's estimate as the detector takes it: over time tiles that are as long as its changes allow."""

import numpy as np

from ...core.grid import SlotLayout
from ...detection.grid import Observation
from ...simd.jit import lean_kernel
from ...simd.planes import aligned_empty
from .channel import fill_tiles
from .estimator import SlotEstimate
from .statistics import LayerStatistics
from .time_modes import DOPPLERS, MAX_MODES

_LENGTHS = (14, 7, 4, 2, 1)  # In symbols.
_MOST_FLOATS = 1 << 28  # Of the tiles' channels: 1 GiB.


class Tiling:
    def __init__(self, layout: SlotLayout) -> None:
        self._layout, rows = layout, layout.rows
        changes = np.flatnonzero((layout.data_mask[:, 1:] != layout.data_mask[:, :-1]).any(axis=(0, 2))) + 1
        self._spans = [np.union1d(np.flatnonzero(np.diff(rows // n, prepend=-1, append=-1)), changes) for n in _LENGTHS]
        # The variance of the time in each tile.
        self._spreads = [np.array([part.var() for part in np.split(rows, spans[1:-1])]) for spans in self._spans]
        self._worst = [float(spreads.max()) for spreads in self._spreads]
        # How much of a layer's error the mean element meets.
        self._shares = layout.data_mask.sum(axis=(1, 2), dtype=float) / max(layout.data_mask.max(axis=0).sum(), 1)
        self._kept = np.ones((1, len(rows)), bool)

    def observe(
        self, estimate: SlotEstimate, y: np.ndarray, noise: np.ndarray, gains: np.ndarray, tolerance: float
    ) -> tuple[Observation, np.ndarray | None]:
        """With the phase, if that is left to the detector. Tiling adds up to `tolerance` times the noise."""
        layout, channel, (antennas, _, _, lanes) = self._layout, estimate.channel, y.shape
        (fading, rotating), layers = _changes(self._shares, estimate.statistics, channel.cfo), len(gains)
        choice, most = 0, _MOST_FLOATS // (layers * antennas * 2 * lanes)
        while fading * self._worst[choice] > tolerance and len(self._spans[choice + 1]) <= most:
            choice += 1
        spans, rotates = self._spans[choice], bool((fading + rotating) * self._worst[choice] <= tolerance)
        h = aligned_empty(1, len(spans) - 1, layers, antennas, 2, lanes)
        fill_tiles(channel, layout.rows, spans, layout.data_mask, gains, rotates, np.empty(MAX_MODES), h[0])
        noise_var = np.empty((1, len(spans) - 1, antennas), np.float32)
        tiling = fading + rotating * rotates, self._spreads[choice]
        _tile_noise(layout.rows, spans, self._shares, estimate.statistics.error, tiling, noise, noise_var[0])
        observation = Observation(y[None], layout.rows, h, spans, noise_var, self._kept, layout.subcarriers)
        if rotates:
            return observation, None
        phase = aligned_empty(1, *layout.data_mask.shape)
        phase[...] = (channel.cfo[:, None] * layout.rows).astype(np.float32)[..., None]
        return observation, phase


@lean_kernel
def _changes(shares: np.ndarray, statistics: LayerStatistics, cfo: np.ndarray) -> tuple[float, float]:
    """The power over the noise of the channels' change in one symbol: by fading, and by rotation."""
    fading = rotating = 0.0
    for layer in range(len(shares)):
        fading += shares[layer] * statistics.snr[layer] * DOPPLERS[statistics.doppler[layer]] ** 2 / 2
        rotating += shares[layer] * statistics.snr[layer] * cfo[layer] ** 2
    return fading, rotating


@lean_kernel
def _tile_noise(
    rows: np.ndarray,
    spans: np.ndarray,
    shares: np.ndarray,
    error: np.ndarray,
    tiling: tuple[float, np.ndarray],
    noise: np.ndarray,
    out: np.ndarray,
) -> None:
    for tile in range(len(out)):
        total = 1 + tiling[0] * tiling[1][tile]
        for layer in range(len(shares)):
            for place in range(spans[tile], spans[tile + 1]):
                total += shares[layer] * error[layer, rows[place]] / (spans[tile + 1] - spans[tile])
        for antenna in range(len(noise)):
            out[tile, antenna] = total * noise[antenna]
