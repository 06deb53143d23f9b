"""Frames as the detection stage takes them."""

from typing import NamedTuple

import numpy as np
from gnuradio.xlmimo.phy.core.arena import with_arena
from gnuradio.xlmimo.phy.core.fixed_grants import Allocation
from gnuradio.xlmimo.phy.core.options import Options
from gnuradio.xlmimo.phy.core.stages.detect import detect
from gnuradio.xlmimo.phy.modulation.constellation import per_user
from gnuradio.xlmimo.phy.simd.planes import from_planes, to_planes
from support.links import link, rayleigh

FRAMES, COUNT, ROWS, SPANS = 3, 19, np.array([1, 2, 4, 5, 6, 8, 7]), np.array([0, 3, 7])
EVERY_FRAME = np.arange(FRAMES)


class Equalised(NamedTuple):
    symbols: np.ndarray
    variance: np.ndarray
    fell_back: np.ndarray
    iterations: np.ndarray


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

    def on_grid(self, algorithm, chosen=EVERY_FRAME, iterations=None, damping=None, guard=True, idle_tiles=0):
        """Through the stage, with a group for each frame. What it does not write is 7."""
        y = np.full((FRAMES, self.y.shape[-1], 9, COUNT), np.nan, complex)
        y[:, :, ROWS] = self.y.transpose(0, 3, 2, 1)
        y, h = to_planes(y), to_planes(self.h.transpose(0, 1, 4, 3, 2))
        phase, prior = (
            None if known is None else to_planes(np.moveaxis(known.swapaxes(2, 3), 1, -1))[..., 0, :].copy()
            for known in (self.phase, self.prior)
        )
        each, lanes = (FRAMES, self.users, len(ROWS)), y.shape[-1]
        out = Equalised(
            *(np.full(shape, 7, np.float32) for shape in ((*each, 2, lanes), (*each, lanes), FRAMES, FRAMES))
        )
        allocation = Allocation(ROWS, COUNT, per_user("16qam", self.users), None)

        def work(arena):
            slot = allocation.plan(arena, FRAMES)
            for frame, group in enumerate(slot.groups):
                own = slice(frame, frame + 1)
                group.y = group.observed = y[frame]
                group.h, group.spans, group.noise_var, group.kept = h[own], SPANS, self.noise[own], self.kept[own]
                group.symbols, group.variance, group.phase = out.symbols[own], out.variance[own], phase[own]
                group.active, group.idle_tiles, group.fell_back, group.iterations = frame in chosen, idle_tiles, 7, 7
                if prior is not None:
                    group.prior = prior[own]
            detect(slot, Options(algorithm, iterations, damping, guard), allocation.distinct, 1, demaps=False)
            out.fell_back[:], out.iterations[:] = zip(*((g.fell_back, g.iterations) for g in slot.groups), strict=True)

        with_arena(work)
        return out

    def tiles(self):
        for frame, tile in np.ndindex(FRAMES, 2):
            yield frame, tile, np.s_[frame, :, SPANS[tile] : SPANS[tile + 1]]


def as_arrays(out):
    return from_planes(out.symbols, COUNT).transpose(0, 3, 2, 1), out.variance[..., :COUNT].transpose(0, 3, 2, 1)
