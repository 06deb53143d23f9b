"""The form in which the stages for few users hand on their work."""

from typing import NamedTuple

import numpy as np

from ...simd.jit import inline
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, Vector, broadcast, phasor, where
from ..batch import sound_or_erased

PENDING = -1.0
FELL_BACK, ITERATIONS = 0, 1


class LaneBatch(NamedTuple):
    """Blocks of WIDTH channels: one for each frame, time tile and vector of subcarriers.

    The stages work in place. Until a received vector is finished, its `symbols` are b = H^H y / noise and its
    `variance` is PENDING.
    """

    gram: np.ndarray  # [blocks, N, N, 2, WIDTH]: the conjugate of K = H^H H / noise
    symbols: np.ndarray  # [F, N, S, 2, P]
    variance: np.ndarray  # [F, N, S, P]
    effort: np.ndarray  # [F, S, 2, P]: FELL_BACK and ITERATIONS
    phase: np.ndarray  # [F, N, S, P], or empty
    prior: np.ndarray  # [F, N, S, B, P], or empty
    spans: np.ndarray  # [J + 1]: the symbols of each time tile


class Block(NamedTuple):
    frame: int
    tile: int
    start: int  # Its symbols.
    stop: int
    lane: int


@inline
def locate(batch: LaneBatch, block: int) -> Block:
    rest, vector = divmod(block, batch.variance.shape[3] // WIDTH)
    frame, tile = divmod(rest, len(batch.spans) - 1)
    return Block(frame, tile, batch.spans[tile], batch.spans[tile + 1], vector * WIDTH)


@inline
def pending(batch: LaneBatch, at: Block, symbol: int) -> Vector:
    return load(batch.variance, (at.frame, 0, symbol, at.lane)) < 0.0


@inline
def rotation(phase: np.ndarray, at: Block, user: int, symbol: int) -> Vector:
    return phasor(load(phase, (at.frame, user, symbol, at.lane))) if phase.size else broadcast(1 + 0j)


@inline
def finish(batch: LaneBatch, at: Block, user: int, symbol: int, mask: Vector, mean: Vector, variance: Vector) -> None:
    """Write the results of the lanes in `mask`."""
    index = (at.frame, user, symbol, at.lane)
    mean, variance = sound_or_erased(mean, variance)
    store(batch.symbols, index, where(mask, mean, load_complex(batch.symbols, index)))
    store(batch.variance, index, where(mask, variance, load(batch.variance, index)))
