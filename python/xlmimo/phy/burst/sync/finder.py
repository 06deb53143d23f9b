"""Finding frames in a stream of samples, with one timing decision for all antennas."""

import numpy as np
from numpy.typing import ArrayLike

from ...checks import MAX_ANTENNAS, real_number, whole_number
from ...samples.stream import SampleStream
from ...simd.planes import aligned_empty
from ...simd.vectors import WIDTH, padded
from ..cleaning import Burst, antenna_reach
from ..frame import Frame, checked_frame
from ..tones import ToneFinder
from .acquisition import HAS_LOST_SAMPLES, STATE, WAITING, AcquisitionScratch, Rules, advance
from .correlation import Correlator
from .search import TrainingSearch
from .segment import take_screened
from .timing import FrameTiming

MAX_BURST = 1 << 28  # Samples of all antennas in one frame: 2 GiB.
MAX_CFO = 4.5  # Subcarriers, by default: 25 ppm at 2.45 GHz is 3.9 of the `lab` preset's.
_FIRST_ANTENNAS = 4, 8  # Timing first tries half the array, within these bounds.
_PREAMBLE_SYMBOLS = 8  # How far ahead of the training a look-alike may be. 802.11n's legacy field is 7.5 ahead.
_FRAMES_A_CALL = 64


class FrameFinder:
    """Cuts frames out of a stream. What it finds does not depend on how the stream is divided among calls.

    The work is in `acquisition`, which comes back here only for more samples, or to have a stretch of them mended.
    """

    def __init__(self, frame: Frame, num_antennas: int, max_carrier_offset: float = MAX_CFO) -> None:
        count = check_array(frame, num_antennas)
        correlator = Correlator(frame, count, real_number("max_carrier_offset (in subcarriers)", max_carrier_offset, 0))
        search, self._rules = TrainingSearch(frame, correlator, count), _rules(frame, count)
        # An odd number of vectors, or all the rows would compete for one set of the cache.
        longest = padded(search.widest_spread + frame.length + 2 * self._rules.margin + 3 * WIDTH) | WIDTH
        self._tone_finder, timing = ToneFinder(frame), FrameTiming(frame, correlator, count, longest)
        self._stages = search.searcher, self._tone_finder.search, timing.timer
        starts = np.empty((2, search.most_starts), np.int64), np.empty(search.most_starts)
        self._scratch = AcquisitionScratch(
            aligned_empty(count, 2, longest), *starts, np.empty((0, 1)), np.empty((_FRAMES_A_CALL, 3))
        )
        beyond = max(self._rules.may_lack_before, self._rules.may_lack_after) + self._rules.reach
        self._stream = SampleStream(count, frame.length, beyond)
        self._states, self._tones = np.zeros(1, STATE), dict[int, tuple[float, ...]]()
        self._state = self._states[0]
        self._restart(0)

    @property
    def frames_cut(self) -> int:
        return int(self._state["frames_cut"])

    @frames_cut.setter
    def frames_cut(self, count: int) -> None:
        self._state["frames_cut"] = count

    @property
    def position(self) -> int:
        """The index of the next sample."""
        return self._stream.end

    @property
    def oldest(self) -> int:
        """No burst still to come starts before this index."""
        return int(self._state["oldest"])

    def push(self, samples: ArrayLike) -> list[Burst]:
        """Take the next samples [T, M], and return the frames that they complete."""
        samples, bursts = self._stream.checked(samples), []
        while len(samples):
            awaited = int(self._state["awaited"])
            samples = samples[self._stream.append(samples, self.oldest, awaited) :]
            if self._stream.end >= awaited:
                bursts += self._advance(final=False)
        return bursts

    def flush(self) -> list[Burst]:
        """The stream has ended: return the frames that were waiting for samples after their own end."""
        return self.gap()

    def gap(self) -> list[Burst]:
        """Samples were lost before the next push. Indices go on counting those pushed."""
        self._stream.close()
        bursts = self._advance(final=True)
        self._restart(self._stream.end)
        return bursts

    def _restart(self, index: int) -> None:
        self._stream.restart(index)
        state, frames_cut = self._state, self.frames_cut
        self._states[0] = 0
        state["position"] = state["awaited"] = index
        state["earliest"] = index - self._rules.history
        state["oldest"] = state["earliest"] - self._rules.reach
        state["last_start"], state["frames_cut"] = -1 << 62, frames_cut

    def _advance(self, final: bool) -> list[Burst]:
        stream, bursts = self._stream, []
        while True:
            held = stream.planes, stream.origin, stream.base, stream.end, final
            status, count = advance(*held, self._states, self._rules, *self._stages, self._scratch)
            for start, cfo, mended in self._scratch.frames[:count].tolist():
                tones = self._tones.get(int(mended), ())
                bursts.append(Burst(int(start), cfo, tones, stream.planes, int(start) - stream.base))
            if status != WAITING:
                self._mend(status)
            elif count < _FRAMES_A_CALL:
                return bursts

    def _mend(self, status: int) -> None:
        state, stream = self._state, self._stream
        antennas, first, end, width = (int(state[name]) for name in ("antennas", "known_first", "known_end", "width"))
        segment = self._scratch.segment[:antennas]
        if status == HAS_LOST_SAMPLES:
            held = int(state["segment_start"]) + first - stream.base
            take_screened(
                stream.planes[self._rules.antennas[:antennas], :, held : held + end - first], segment, first, end, width
            )
        # The kernel knows a segment's tones by a number, and may still hold a frame with an earlier one.
        held_number, number = int(state["held_mending"]), max(self._tones, default=0) + 1
        self._tones = {
            held_number: self._tones.get(held_number, ()),
            number: self._tone_finder.remove(segment, first, end),
        }
        state["mending"] = number


def _rules(frame: Frame, num_antennas: int) -> Rules:
    # The first are spread over the array, so that a user whom only a part of it sees is heard.
    some = np.unique(np.linspace(0, num_antennas - 1, np.clip(num_antennas // 2, *_FIRST_ANTENNAS)).round()).astype(
        np.int64
    )
    margin, preamble = frame.prefix + frame.fft_size // 8, _PREAMBLE_SYMBOLS * frame.fft_size
    return Rules(
        length=frame.length,
        training_length=frame.training_length,
        prefix=frame.prefix,
        margin=margin,
        reach=antenna_reach(frame),
        history=2 * frame.training_length + frame.fft_size + margin,
        may_lack_before=frame.zero_prefix + frame.training_prefix // 2 + 1,
        may_lack_after=frame.zero_suffix + frame.prefix // 2 + 1,
        preamble=preamble,
        may_have_preamble=frame.training_values is not None,
        may_be_eager=frame.training_values is None and frame.prefix > 0,
        later_trainings=np.array(frame.slot_starts[1:, 0] - frame.slot_starts[0, 0], np.int64),
        antennas=np.r_[some, np.setdiff1d(np.arange(num_antennas), some)].astype(np.int64),
        first_antennas=len(some),
    )


def check_array(frame: Frame, num_antennas: int) -> int:
    """The number of antennas, if a frame of them is within the limit."""
    checked_frame(frame)
    count = whole_number("num_antennas", num_antennas, 1, MAX_ANTENNAS)
    if count * max(frame.length, frame.num_users * len(frame.used_indices)) > MAX_BURST:
        raise ValueError(
            f"{count} antennas are too many for this frame: antennas times samples, and antennas times users times "
            f"used bins, are each at most {MAX_BURST}; use a shorter frame, or split the array into panels"
        )
    return count
