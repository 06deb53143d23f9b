"""The stretch of the stream in which a frame is timed: each antenna at zero mean and unit power."""

import numpy as np

from ...samples.stream import as_planes
from ...simd.jit import lean_kernel
from ...simd.memory import load_complex, store
from ...simd.planes import from_planes
from ...simd.vectors import WIDTH, broadcast
from ..screening import fill_with_mean, lost_samples, moments


def take_screened(planes: np.ndarray, segment: np.ndarray, first: int, end: int, width: int) -> None:
    """`normalise` planes [A, 2, end - first], with zero for each sample that cannot be right."""
    samples = from_planes(planes, planes.shape[2]).T
    lost = lost_samples(samples, None)
    fill_with_mean(samples, lost)
    normalise(as_planes(samples, WIDTH), np.arange(len(planes)), 0, segment, first, end, width)
    segment[..., first:end] *= ~lost.T[:, None]


@lean_kernel
def normalise(
    samples: np.ndarray, antennas: np.ndarray, held: int, out: np.ndarray, first: int, end: int, width: int
) -> bool:
    """Fill `out` from `first` to `end` with the samples from `held` on, and the rest up to `width` with zeros.

    Gives whether all the samples were plausible.
    """
    sound = True
    for row in range(len(antennas)):
        mean, variance, plausible = moments(samples, antennas[row], held, held + end - first)
        sound &= plausible
        gain = 1 / np.sqrt(variance) if variance > 0 else 0.0
        for t in range(0, first, WIDTH):
            store(out, (row, t), broadcast(0j))
        source, offset = samples[antennas[row]], broadcast(mean)
        for t in range(first, end, WIDTH):
            store(out, (row, t), (load_complex(source, (held + t - first,)) - offset) * gain)
        for t in range(end, width, WIDTH):
            store(out, (row, t), broadcast(0j))
    return sound
