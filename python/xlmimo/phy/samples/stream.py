"""The recent past of a stream of antenna samples, as planes that workers can read while more samples come."""

import numpy as np
from numpy.typing import ArrayLike

from ..simd.jit import lean_kernel
from ..simd.memory import load, prefetch, store, transpose
from ..simd.planes import aligned_empty, aligned_zeros
from ..simd.vectors import WIDTH, padded
from .reuse import lend

# A store has room for this many samples of all antennas beyond what is needed, so that changes of store are rare.
_LEAST_SPARE, _MOST_SPARE = 1 << 19, 1 << 23
_SPARE_FRAMES = 6
_TIME_BLOCK = 256  # Samples that are transposed together, so that those of 64 antennas stay in the cache.


class SampleStream:
    """`planes` [M, 2, T] holds the samples from index `base` to `end`.

    What is written stays as it is for as long as anything refers to that `planes` object: a full store is left to
    its readers, and used again once they are done. `margin` samples before `origin`, and after `end` once the stream
    is closed, repeat the sample at that edge.
    """

    def __init__(self, num_antennas: int, frame_length: int, margin: int) -> None:
        self.num_antennas, self._margin = num_antennas, padded(margin) + WIDTH
        most = max(_MOST_SPARE // num_antennas, frame_length // 4)
        self._spare = padded(min(max(_SPARE_FRAMES * frame_length, _LEAST_SPARE // num_antennas), most))
        self._idle: list[np.ndarray] = []
        self.restart(0)

    def restart(self, index: int) -> None:
        """The next sample has this index, and does not follow on from those before."""
        self.origin = self.base = self.end = index
        self.planes = np.empty((self.num_antennas, 2, 0), np.float32)

    def checked(self, samples: ArrayLike) -> np.ndarray:
        samples = np.asarray(samples)
        if samples.ndim != 2 or samples.shape[1] != self.num_antennas or samples.dtype.kind not in "iufc":
            raise ValueError(
                f"samples must be numbers [time, {self.num_antennas} antennas], not {samples.dtype} of shape "
                f"{samples.shape}"
            )
        return samples

    def append(self, samples: np.ndarray, oldest: int, awaited: int) -> int:
        """Take some of `samples` [T, M], and say how many. All from `oldest` to `awaited` will be held at once."""
        if self._room() <= 0:
            self._move(max(oldest, self.base) if self.end > self.origin else self.origin - self._margin, awaited)
        piece = samples[: self._room()]
        at = self.end - self.base
        _write(piece, self.planes, at)
        if self.end == self.origin:
            self.planes[..., :at] = self.planes[..., at, None]
        self.end += len(piece)
        return len(piece)

    def close(self) -> None:
        """No more will be appended before a restart."""
        if self.end > self.origin:
            at = self.end - self.base
            self.planes[..., at : at + self._margin] = self.planes[..., at - 1, None]

    def _room(self) -> int:
        return self.planes.shape[2] - self._margin - (self.end - self.base)

    def _move(self, base: int, awaited: int) -> None:
        needed = max(awaited, self.end) - base + self._spare + self._margin
        kept = self._idle.pop() if self._idle else None
        if kept is None or kept.shape[2] < needed - self._spare // 2:
            # An odd number of cache lines, or all the rows would compete for one set of the cache.
            kept = aligned_empty(self.num_antennas, 2, (-(-needed // 16) | 1) * 16)
        planes = lend(kept, self._idle)
        if self.end > self.origin:
            planes[..., : self.end - base] = self.planes[..., base - self.base : self.end - self.base]
        self.planes, self.base = planes, base


def as_planes(samples: np.ndarray, margin: int) -> np.ndarray:
    """Samples [T, M] as planes [M, 2, T + margin], the margin zero."""
    planes = aligned_zeros(samples.shape[1], 2, padded(len(samples) + margin))
    _write(samples, planes, 0)
    return planes


def _write(samples: np.ndarray, planes: np.ndarray, at: int) -> None:
    if samples.dtype != np.complex64 or not (samples.flags.c_contiguous and samples.flags.aligned):
        with np.errstate(over="ignore", invalid="ignore"):
            samples = np.array(samples, np.complex64, order="C")
    floats = samples.view(np.float32)
    floats.flags.writeable = False  # One type for the kernel, whatever the caller's array is.
    _deinterleave(floats, planes.reshape(-1, planes.shape[2]), at, aligned_empty(WIDTH, WIDTH))


@lean_kernel
def _deinterleave(floats: np.ndarray, rows: np.ndarray, at: int, tile: np.ndarray) -> None:
    """rows[c, at + t] = floats[t, c]."""
    count, width = floats.shape
    # Single samples lead up to a whole vector of the rows. They also end it, as a narrow tile reads past its last row.
    head = min(-at % WIDTH, count)
    tail = head + max(count - head - WIDTH // 2, 0) // WIDTH * WIDTH
    for block in range(head, tail, _TIME_BLOCK):
        ahead = 0
        for column in range(0, width, WIDTH):
            for t in range(block, min(block + _TIME_BLOCK, tail), WIDTH):
                if column + WIDTH <= width:
                    # The processor does not foresee strided reads. Fetching the next block halves the time.
                    for line in range(0, WIDTH * WIDTH, WIDTH):
                        prefetch(floats, (block + _TIME_BLOCK, ahead + line))
                    ahead += WIDTH * WIDTH
                    transpose(floats, (t, column), width, rows, (column, at + t), rows.shape[1])
                    continue
                transpose(floats, (t, column), width, tile, (0, 0), WIDTH)
                for row in range(width - column):
                    store(rows, (column + row, at + t), load(tile, (row, 0)))
    for single in range(head + count - tail):
        t = single if single < head else single - head + tail
        for column in range(width):
            rows[column, at + t] = floats[t, column]
