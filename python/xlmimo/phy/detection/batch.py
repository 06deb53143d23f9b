"""The form in which every algorithm gets its work, and the memory that it works in."""

import threading
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..modulation.demapping import ERASED
from ..simd.jit import inline, lean_kernel
from ..simd.planes import aligned_zeros
from ..simd.vectors import (
    WIDTH,
    Vector,
    at_least,
    broadcast,
    conj,
    imag,
    load,
    load_complex,
    padded,
    power,
    real,
    store,
    where,
)

# Up to this many users, `by_subcarrier` lays the channels across the lanes. More fill the widest vectors by themselves.
FEW_USERS = 16
# Keeps divisions finite for a silent user and for the lanes that pad a vector.
TINY = 1e-18
# Single precision leaves errors of about this power in a symbol, whatever the noise.
_LEAST_VARIANCE = 1e-10
_KEPT_FLOATS = 1 << 23
_OTHER_SIZES_KEPT = 3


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


class Workspace:
    """Scratch arrays that are kept between calls, since fresh pages cost more than a small frame's work.

    An array holds zeros at first and what its last user left after that, so lanes that nothing writes stay zero.
    """

    # Not a threading.local: GNU Radio clears a block's thread state after every call, and under Python 3.13
    # freeing an array at that moment crashes.
    _idle: ClassVar[list["Workspace"]] = []
    _lock = threading.Lock()

    def __init__(self, num_antennas: int, num_users: int) -> None:
        self.num_antennas, self.num_users, self.lanes = num_antennas, num_users, padded(num_users)
        self._arrays: dict[str, np.ndarray] = {}
        self._states: dict[Callable[..., Any], tuple[tuple[Any, ...], Any]] = {}

    @classmethod
    def borrowed(cls, num_antennas: int, num_users: int) -> "Workspace":
        """For a `with` statement, which gives it back."""
        with cls._lock:
            fitting = [work for work in cls._idle if (work.num_antennas, work.num_users) == (num_antennas, num_users)]
            if fitting:
                cls._idle.remove(fitting[-1])
            else:
                del cls._idle[:-_OTHER_SIZES_KEPT]
        return fitting[-1] if fitting else cls(num_antennas, num_users)

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if error is None:
            with self._lock:
                self._idle.append(self)

    def state(self, make: Callable[..., Any], *sizes: Any) -> Any:
        """make(self, *sizes), made anew only when the sizes change."""
        kept = self._states.get(make)
        if kept is None or kept[0] != sizes:
            kept = self._states[make] = sizes, make(self, *sizes)
        return kept[1]

    def array(self, name: str, *shape: int) -> np.ndarray:
        kept = self._arrays.get(name)
        if kept is None or kept.shape[1:] != shape[1:] or len(kept) < shape[0]:
            kept = aligned_zeros(*shape)
            if kept.size <= _KEPT_FLOATS:
                self._arrays[name] = kept
        return kept[: shape[0]]

    def batch(self, iterations: np.ndarray) -> Batch:
        """An unfilled batch that counts into `iterations` [C, S]."""
        channels, vectors = iterations.shape
        lanes = self.lanes
        return Batch(
            self.array("gram", channels, lanes, 2, lanes),
            self.array("snr", channels, lanes),
            self.array("matched", channels, vectors, 2, lanes),
            self.array("mean", channels, vectors, 2, lanes),
            self.array("variance", channels, vectors, lanes),
            np.empty((channels, vectors), bool),
            iterations,
            self.num_users,
        )


def split_into(values: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Write complex `values` [..., n] into the first n lanes of `planes` [..., 2, P]."""
    planes[..., 0, : values.shape[-1]] = values.real
    planes[..., 1, : values.shape[-1]] = values.imag
    return planes


def join_into(planes: np.ndarray, values: np.ndarray) -> None:
    """Fill complex `values` [..., n] from the first n lanes of `planes` [..., 2, P]."""
    values.real = planes[..., 0, : values.shape[-1]]
    values.imag = planes[..., 1, : values.shape[-1]]


@inline
def write(batch: Batch, channel: int, vector: int, lane: int, mean: Vector, variance: Vector) -> None:
    store(batch.mean, (channel, vector, lane), mean)
    store(batch.variance, (channel, vector, lane), variance)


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
    batch: Batch, valid: np.ndarray, rotation: np.ndarray, symbols: np.ndarray, variance: np.ndarray, row: np.ndarray
) -> None:
    """Undo each user's phase and write [C, S, N] results."""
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
