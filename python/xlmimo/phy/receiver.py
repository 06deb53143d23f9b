"""The receiver in arrays: the calls that the flowgraph's blocks make, in a plain loop."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import demapping
from .detection import api
from .detection.result import Detection
from .estimation.estimator import ChannelEstimator, Estimate
from .estimation.tracking import expand_phase
from .waveforms.burst.finder import Burst, FrameFinder
from .waveforms.burst.frame import Frame
from .waveforms.burst.ofdm import demodulate


class Reception(NamedTuple):
    start: int
    carrier_offset: float  # Subcarriers.
    estimate: Estimate
    detection: Detection  # Axes [K, S, N].
    llr: np.ndarray  # [S, K, N, B]


class Receiver:
    """Samples to LLRs. `options` are those of `detect`."""

    def __init__(
        self, frame: Frame, num_antennas: int, rounds: int = 2, reject_interference: bool = False, **options: Any
    ) -> None:
        self._frame, self._options = frame, options
        self.finder = FrameFinder(frame, num_antennas)
        self._estimator = ChannelEstimator(frame, num_antennas, rounds, reject_interference, options.get("threads", 1))

    def push(self, samples: ArrayLike) -> list[Reception]:
        """Take the next samples [T, M], and return the frames that they complete."""
        return [self._received(burst) for burst in self.finder.push(samples)]

    def flush(self) -> list[Reception]:
        """The frames that remain at the end of the stream."""
        return [self._received(burst) for burst in self.finder.flush()]

    def _received(self, burst: Burst) -> Reception:
        frame = self._frame
        estimate = self._estimator.estimate(demodulate(frame, burst.samples))
        found = api.detect(
            estimate.y.transpose(1, 0, 2),
            estimate.h.transpose(0, 2, 1),
            estimate.noise_var,
            frame.constellations,
            phase=expand_phase(estimate.phase, estimate.drift, frame.frequencies[: frame.num_subcarriers]),
            **self._options,
        )
        llr = demapping.demap(found.symbols.transpose(1, 0, 2), found.variance.transpose(1, 0, 2), frame.constellations)
        return Reception(burst.start, burst.carrier_offset, estimate, found, llr)


def receive(frame: Frame, samples: ArrayLike, **options: Any) -> list[Reception]:
    """Every frame in a whole recording [T, M]. `options` are those of `Receiver`."""
    samples = np.asarray(samples)
    if samples.ndim != 2:
        raise ValueError(f"samples must be [time, antenna], not of shape {samples.shape}")
    receiver = Receiver(frame, samples.shape[1], **options)
    return receiver.push(samples) + receiver.flush()
