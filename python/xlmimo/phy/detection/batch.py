"""The form in which every algorithm gets its work."""

from typing import NamedTuple

import numpy as np

from ..core.arena import Arena, borrow, empty
from ..modulation.demapping import ERASED
from ..simd.hints import merged
from ..simd.jit import inline, lean_kernel
from ..simd.memory import load, load_complex, store
from ..simd.vectors import WIDTH, Vector, at_least, broadcast, conj, imag, padded, power, real, where

# Up to this many users, `by_subcarrier` lays the channels across the lanes. More fill the widest vectors by themselves.
FEW_USERS = 16
# Keeps divisions finite for a silent user and for the lanes that pad a vector.
TINY = 1e-18
# Single precision leaves errors of about this power in a symbol, whatever the noise.
_LEAST_VARIANCE = 1e-10


class Batch(NamedTuple):
    """C channels with S vectors each, divided by the noise. P is N rounded up to whole vectors; padding is zero.

    An algorithm reads the first three and `pending`, and writes `mean` and `variance` for the pending vectors.
    """

    gram: np.ndarray  # [C, P, 2, P]: K = H^H H / noise
    snr: np.ndarray  # [C, P]: the diagonal of K, each user's SNR
    matched: np.ndarray  # [C, S, 2, P]: b = H^H y / noise
    mean: np.ndarray  # [C, S, 2, P]
    variance: np.ndarray  # [C, S, P]
    pending: np.ndarray  # [C, S] bool: false for a vector that is finished, or erased
    iterations: np.ndarray  # [C, S] int32
    num_users: int


def new_batch(arena: Arena, users: int, iterations: np.ndarray) -> Batch:
    """An unfilled batch that counts into `iterations` [C, S]."""
    (channels, vectors), lanes = iterations.shape, padded(users)
    gram, snr = borrow(arena, channels, lanes, 2, lanes), borrow(arena, channels, lanes)
    (matched, mean), variance = borrow(arena, 2, channels, vectors, 2, lanes), borrow(arena, channels, vectors, lanes)
    gram[:, users:] = snr[:] = 0
    return Batch(gram, snr, matched, mean, variance, np.empty((channels, vectors), bool), iterations, users)


@inline
def write(batch: Batch, channel: int, vector: int, lane: int, mean: Vector, variance: Vector) -> None:
    store(batch.mean, (channel, vector, lane), mean)
    store(batch.variance, (channel, vector, lane), variance)


@merged
def counting(arena: Arena, count: int) -> np.ndarray:
    """0 to `count` - 1, to choose every row."""
    rows = empty(arena, count, np.uintp)
    for row in range(count):
        rows[row] = row
    return rows


@inline
def take_pending(batch: Batch, channel: int, start: int, vectors: np.ndarray) -> tuple[int, int]:
    """Fill `vectors` with a channel's pending ones from `start` on. Gives how many, and where to go on from."""
    count = 0
    while start < batch.pending.shape[1] and count < len(vectors):
        if batch.pending[channel, start]:
            vectors[count] = start
            count += 1
        start += 1
    return count, start


@inline
def sound_or_erased(mean: Vector, variance: Vector) -> tuple[Vector, Vector]:
    """A result as it leaves the detector: an erasure for whatever is not a sound number."""
    sound = (variance > 0.0) & (variance < ERASED) & (power(mean) < ERASED * 1e4)
    return where(sound, mean, 0.0), where(sound, at_least(variance, _LEAST_VARIANCE), ERASED)


@lean_kernel
def deliver(
    arena: Arena, batch: Batch, valid: np.ndarray, rotation: np.ndarray, symbols: np.ndarray, variance: np.ndarray
) -> None:
    """Undo each user's phase and write [C, S, N] results."""
    row = empty(arena, (3, batch.snr.shape[1]))
    for channel in range(symbols.shape[0]):
        for vector in range(symbols.shape[1]):
            for lane in range(0, batch.num_users, WIDTH):
                mean = load_complex(batch.mean, (channel, vector, lane))
                error = load(batch.variance, (channel, vector, lane))
                if rotation.size:
                    mean = mean * conj(load_complex(rotation, (channel, vector, lane)))
                mean, error = sound_or_erased(mean, error if valid[channel, vector] else broadcast(0.0))
                store(row, (0, lane), real(mean))
                store(row, (1, lane), imag(mean))
                store(row, (2, lane), error)
            for user in range(batch.num_users):
                symbols[channel, vector, user] = complex(row[0, user], row[1, user])
                variance[channel, vector, user] = row[2, user]
