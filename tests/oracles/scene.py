"""Frames as the grid detector takes them."""

import numpy as np
from gnuradio.xlmimo.phy.detection import arguments
from gnuradio.xlmimo.phy.detection.api import ALGORITHMS
from gnuradio.xlmimo.phy.detection.grid import Observation, detect_grid, empty_equalised
from gnuradio.xlmimo.phy.simd.planes import from_planes, to_planes
from support.links import link, rayleigh

FRAMES, COUNT, ROWS, SPANS = 3, 19, np.array([1, 2, 4, 5, 6, 8, 7]), np.array([0, 3, 7])
EVERY_FRAME = np.arange(FRAMES)


class Scene:
    """Frames with two time tiles, both as a grid and as `detect` takes them: [frame, subcarrier, symbol, ...]."""

    def __init__(self, size, snr_db=14, informed=False):
        rng, (antennas, self.users) = np.random.default_rng(7), size
        self.h = rayleigh(FRAMES * 2 * COUNT, *size).reshape(FRAMES, 2, COUNT, *size)
        tiles = [link(self.h[:, tile], "16qam", snr_db, length, tile) for tile, length in enumerate(np.diff(SPANS))]
        self.y, bits = (np.concatenate([tile[part] for tile in tiles], axis=2) for part in (0, 4))
        self.noise = (tiles[0].noise_var * rng.uniform(1, 2, (FRAMES, 2, antennas))).astype(np.float32)
        self.kept, self.points = np.ones((FRAMES, len(ROWS)), bool), tiles[0].points
        self.prior = rng.normal(4.0 * bits - 2, 2) if informed else None
        self.phase = np.pi / 2 * rng.integers(-4, 4, bits.shape[:-1]) * (not informed) + 0.02

    def observation(self):
        y = np.full((FRAMES, self.y.shape[-1], 9, COUNT), np.nan, complex)
        y[:, :, ROWS] = self.y.transpose(0, 3, 2, 1)
        h = to_planes(self.h.transpose(0, 1, 4, 3, 2))
        return Observation(to_planes(y), ROWS, h, SPANS, self.noise, self.kept, COUNT)

    def on_grid(self, algorithm, chosen=EVERY_FRAME, observation=None, iterations=None, damping=None, guard=True):
        observation = observation or self.observation()
        out = empty_equalised(FRAMES, self.users, len(ROWS), observation.y.shape[-1])
        for part in out:
            part[:] = 7
        phase, prior = (
            None if known is None else to_planes(np.moveaxis(known.swapaxes(2, 3), 1, -1))[..., 0, :].copy()
            for known in (self.phase, self.prior)
        )
        settings = arguments.settings("16qam", self.users, algorithm, iterations, damping, guard, 1, ALGORITHMS)
        detect_grid(observation, chosen, settings, out, phase, prior)
        return out

    def tiles(self):
        for frame, tile in np.ndindex(FRAMES, 2):
            yield frame, tile, np.s_[frame, :, SPANS[tile] : SPANS[tile + 1]]


def as_arrays(out):
    return from_planes(out.symbols, COUNT).transpose(0, 3, 2, 1), out.variance[..., :COUNT].transpose(0, 3, 2, 1)
