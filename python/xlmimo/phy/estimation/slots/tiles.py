"""A slot's estimate as the detector takes it: over time tiles that are as long as its changes allow."""

import numpy as np

from ...detection.grid import Observation
from ...grid import SlotLayout
from ...planes import aligned_empty
from .channel import fill_tiles
from .estimator import SlotEstimate
from .time_modes import DOPPLERS, MAX_MODES

_LENGTHS = (14, 7, 4, 2, 1)  # In symbols.
_MOST_FLOATS = 1 << 28  # Of the tiles' channels: 1 GiB.


class Tiling:
    def __init__(self, layout: SlotLayout) -> None:
        self._layout, rows = layout, layout.rows
        changes = np.flatnonzero((layout.carries[:, 1:] != layout.carries[:, :-1]).any(axis=(0, 2))) + 1
        self._spans = [np.union1d(np.flatnonzero(np.diff(rows // n, prepend=-1, append=-1)), changes) for n in _LENGTHS]
        # The variance of the time in each tile, and each tile's mean over its symbols.
        self._spreads = [np.array([part.var() for part in np.split(rows, spans[1:-1])]) for spans in self._spans]
        self._worst = [float(spreads.max()) for spreads in self._spreads]
        self._means = []
        for spans in self._spans:
            means = np.zeros((len(spans) - 1, layout.num_symbols))
            for mean, part in zip(means, np.split(rows, spans[1:-1]), strict=True):
                mean[part] = 1 / len(part)
            self._means.append(means)
        # How much of a layer's error the mean element meets.
        self._shares = layout.carries.sum(axis=(1, 2), dtype=float) / max(layout.carries.max(axis=0).sum(), 1)
        self._kept = np.ones((1, len(rows)), bool)

    def observe(
        self, estimate: SlotEstimate, y: np.ndarray, noise: np.ndarray, gains: np.ndarray, tolerance: float
    ) -> tuple[Observation, np.ndarray | None]:
        """With the phase, if that is left to the detector. Tiling adds up to `tolerance` times the noise."""
        layout, channel, (antennas, _, _, lanes) = self._layout, estimate.channel, y.shape
        powers, layers = self._shares * estimate.snr, len(gains)
        fading, rotating = powers @ DOPPLERS[estimate.doppler] ** 2 / 2, powers @ channel.rates**2
        choice, most = 0, _MOST_FLOATS // (layers * antennas * 2 * lanes)
        while fading * self._worst[choice] > tolerance and len(self._spans[choice + 1]) <= most:
            choice += 1
        spans, rotates = self._spans[choice], bool((fading + rotating) * self._worst[choice] <= tolerance)
        h = aligned_empty(1, len(spans) - 1, layers, antennas, 2, lanes)
        fill_tiles(channel, layout.rows, spans, layout.carries, gains, rotates, np.empty(MAX_MODES), h[0])
        error = self._means[choice] @ (self._shares @ estimate.error)
        error += 1 + (fading + rotating * rotates) * self._spreads[choice]
        noise_var = (error[None, :, None] * noise).astype(np.float32)
        seen = Observation(y[None], layout.rows, h, spans, noise_var, self._kept, layout.subcarriers)
        if rotates:
            return seen, None
        phase = aligned_empty(1, *layout.carries.shape)
        phase[...] = (channel.rates[:, None] * layout.rows).astype(np.float32)[..., None]
        return seen, phase
