"""The pipeline behind the search, for bursts."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import training_estimator
from ..core.options import EVERYTHING, FULL_EFFORT, Effort, Options, Wanted
from ..core.pipeline import Pipeline
from ..core.pool import OrderedPool, worker_count
from ..core.reception import Reception
from ..samples.resampling import Resampler
from ..samples.stream import as_planes
from ..simd.vectors import WIDTH
from .alignment import AntennaAligner
from .cleaning import Burst
from .frame import Frame
from .ofdm import modulate
from .resources import frame_layout
from .sync.finder import FrameFinder, check_array
from .tone_fit import subtract_tones

# A batch has about this many samples of all antennas, which spreads the interpreter's share of a small frame thin,
# and the frames in work together at most the second figure, which is 1 GiB.
_BATCH_SAMPLES, _SAMPLES_IN_WORK = 1 << 20, 1 << 27
_MOST_FRAMES = 64


class BurstReceiver:
    """From the bursts that a `FrameFinder` gives to their receptions. Threads may share one."""

    def __init__(self, frame: Frame, num_antennas: int, options: Options) -> None:
        self._size = frame.length * check_array(frame, num_antennas)
        self._aligner, self._pipeline = AntennaAligner(frame), Pipeline(frame_layout(frame), num_antennas)
        self.options = self._pipeline.prepared(options)
        if frame is not _WARMING_FRAME:
            warm_up_search()
            warm_up()

    def change(self, **changes: Any) -> None:
        """A bad value changes nothing, and a frame never sees half a change."""
        self.options = self._pipeline.prepared(self.options._replace(**changes))

    def pool(self, workers: int | None) -> OrderedPool:
        count = min(worker_count(workers), max(_SAMPLES_IN_WORK // self._size, 1))
        return OrderedPool(count, min(max(_BATCH_SAMPLES // self._size, 1), _MOST_FRAMES))

    def receive(self, bursts: Sequence[Burst], wanted: Wanted, effort: Effort = FULL_EFFORT) -> list[Reception]:
        bursts, grid = self._aligner.grids(bursts)
        receptions = self._pipeline.run(grid, self.options, wanted, effort)
        for burst, reception in zip(bursts, receptions, strict=True):
            reception.start, reception.carrier_offset = burst.start, burst.carrier_offset
            reception.antenna_delays, reception.antennas_left_out = burst.antenna_delays, burst.antennas_left_out
        return receptions

    @property
    def is_serial(self) -> bool:
        """A user's own detector may keep state, so it gets the frames one after another."""
        return callable(self.options.algorithm)


_WARMING_FRAME = Frame(num_users=1, data_symbols=5, training_repeats=1, code_rate=0.5)


def _warming_bursts(first_sample: float = 0.0) -> list[Burst]:
    bits = np.random.default_rng(0).integers(0, 2, _WARMING_FRAME.coded_bits(0))
    finder, samples = FrameFinder(_WARMING_FRAME, 1), modulate(_WARMING_FRAME, 0, bits)[:, None]
    samples[0] = first_sample
    return finder.push(samples) + finder.flush()


@functools.cache
def warm_up_search() -> None:
    """Compile or load the kernels from samples to a grid, so that no running block waits for them."""
    AntennaAligner(_WARMING_FRAME).grids(_warming_bursts(np.nan))
    subtract_tones(as_planes(np.ones((1, 1)), WIDTH), 0, 1, ())
    Resampler(2, 1, 1)


@functools.cache
def warm_up() -> None:
    """The same for the whole receiver. The bits are no codeword, so the frame takes every step."""
    BurstReceiver(_WARMING_FRAME, 1, Options("lmmse", turns=2, reject_interference=True)).receive(
        _warming_bursts(), EVERYTHING
    )
    training_estimator.prepare()
