"""The stretch of the stream in which a frame is timed: each antenna at zero mean and unit power, less its tones."""

import numpy as np

from ...kernels.jit import lean_kernel
from ...kernels.simd import WIDTH, aligned_zeros, load_complex, padded, spread, store
from ...planes import from_planes
from ..stream import SampleStream, as_planes
from .frame import Frame
from .screening import fill_with_mean, lost_samples, moments
from .tones import ToneFinder


class Segment:
    """After `take`, `planes` [A, 2, T] has the samples from `known[0]` to `known[1]`, and zeros around them."""

    def __init__(self, frame: Frame) -> None:
        self._tone_finder, self._store = ToneFinder(frame), aligned_zeros(0)

    def take(self, stream: SampleStream, antennas: np.ndarray, first: int, end: int) -> None:
        width = padded(end - first + WIDTH)
        if self._store.size < len(antennas) * 2 * width:
            self._store = aligned_zeros(len(antennas) * 2 * (width + width // 8))
        self.planes = self._store[: len(antennas) * 2 * width].reshape(-1, 2, width)
        self.first, self.length = first, end - first
        self.known = max(stream.origin, stream.base, first) - first, min(stream.end, end) - first
        held = first + self.known[0] - stream.base
        if not _normalise(stream.planes, antennas, held, self.planes, *self.known):
            self._take_screened(stream.planes[antennas, :, held : held + self.known[1] - self.known[0]])
        self.tones = self._tone_finder.remove(self.planes, *self.known)

    def _take_screened(self, planes: np.ndarray) -> None:
        samples = from_planes(planes, planes.shape[2]).T
        lost = lost_samples(samples, None)
        fill_with_mean(samples, lost)
        _normalise(as_planes(samples, WIDTH), np.arange(len(planes)), 0, self.planes, *self.known)
        self.planes[..., self.known[0] : self.known[1]] *= ~lost.T[:, None]


@lean_kernel
def _normalise(samples: np.ndarray, antennas: np.ndarray, held: int, out: np.ndarray, first: int, end: int) -> bool:
    """Gives whether all the samples were plausible."""
    sound = True
    for row in range(len(antennas)):
        mean, variance, plausible = moments(samples, antennas[row], held, held + end - first)
        sound &= plausible
        gain = 1 / np.sqrt(variance) if variance > 0 else 0.0
        for t in range(0, first, WIDTH):
            store(out, (row, t), spread(0j))
        source, offset = samples[antennas[row]], spread(mean)
        for t in range(first, end, WIDTH):
            store(out, (row, t), (load_complex(source, (held + t - first,)) - offset) * gain)
        for t in range(end, out.shape[2] - WIDTH, WIDTH):
            store(out, (row, t), spread(0j))
        store(out, (row, out.shape[2] - WIDTH), spread(0j))
    return sound
