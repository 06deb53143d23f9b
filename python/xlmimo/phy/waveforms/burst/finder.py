"""Finding frames in a stream of samples, with one timing decision for all antennas."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...checks import MAX_ANTENNAS, real_number, whole_number
from ..stream import SampleStream
from .cleaning import Burst
from .correlation import Correlator
from .frame import Frame, checked_frame
from .search import Sighting, TrainingSearch
from .segment import Segment
from .timing import FrameTiming, Timing

MAX_BURST = 1 << 28  # Samples of all antennas in one frame: 2 GiB.
MAX_CFO = 4.5  # Subcarriers, by default: 25 ppm at 2.45 GHz is 3.9 of the `lab` preset's.
_FIRST_ANTENNAS = 8  # Timing tries this many first, and takes all unless their prefixes fit by the next figure.
_CLEAR_FIT = 25.0  # Sigmas. The carrier offset is then good to 0.006 subcarriers.
_PREAMBLE_SYMBOLS = 8  # How far ahead of the training a look-alike may be. 802.11n's legacy field is 7.5 ahead.
_TIE = 0.05  # A later start wins a tie this close, as the earlier one has training among its data.


class _Candidate(NamedTuple):
    """A frame that a better one may still replace, if the search sights that before `until`."""

    timing: Timing
    tones: tuple[float, ...]
    until: int


class FrameFinder:
    """Cuts frames out of a stream. What it finds does not depend on how the stream is divided among calls."""

    def __init__(self, frame: Frame, num_antennas: int, max_carrier_offset: float = MAX_CFO) -> None:
        self._frame, count = frame, check_array(frame, num_antennas)
        correlator = Correlator(frame, count, real_number("max_carrier_offset (in subcarriers)", max_carrier_offset, 0))
        self._search, self._timing = TrainingSearch(frame, correlator, count), FrameTiming(frame, correlator, count)
        self._segment = Segment(frame)
        # Spread over the array, so that a user whom only a part of it sees is heard.
        some = np.unique(np.linspace(0, count - 1, _FIRST_ANTENNAS).round()).astype(np.int64)
        self._antenna_sets = [some, np.r_[some, np.setdiff1d(np.arange(count), some)]][: 1 + (count > len(some))]
        self._margin = frame.prefix + frame.fft_size // 8  # Room for the fine timing to move a start.
        self._history = 2 * frame.training_length + frame.fft_size + self._margin
        # A frame counts as whole if only silence and half a prefix are missing.
        self._slack = frame.zero_prefix + frame.training_prefix // 2 + 1, frame.zero_suffix + frame.prefix // 2 + 1
        self._stream = SampleStream(count, frame.length, max(self._slack))
        self.frames_cut = 0
        self._restart(0)

    @property
    def oldest(self) -> int:
        """No burst still to come starts before this index."""
        return min(self._position - self._history, self._held.timing.start if self._held else self._position)

    def push(self, samples: ArrayLike) -> list[Burst]:
        """Take the next samples [T, M], and return the frames that they complete."""
        samples, bursts = self._stream.checked(samples), []
        while len(samples):
            samples = samples[self._stream.append(samples, self.oldest, self._awaited) :]
            if self._stream.end >= self._awaited:
                bursts += self._advance(final=False)
        return bursts

    def flush(self) -> list[Burst]:
        """The stream has ended: return the frames that were waiting for samples after their own end."""
        return self.gap()

    def gap(self, skipped: int = 0) -> list[Burst]:
        """Samples were lost before the next push. Indices go on counting those pushed, and those `skipped` here."""
        self._stream.close()
        bursts = self._advance(final=True)
        self._restart(self._stream.end + skipped)
        return bursts

    def _restart(self, index: int) -> None:
        self._stream.restart(index)
        self._position = self._awaited = index
        self._earliest = index - self._history
        self._sighting: Sighting | None = None
        self._held: _Candidate | None = None
        self._last_start: int | None = None

    def _advance(self, final: bool) -> list[Burst]:
        bursts: list[Burst] = []
        while True:
            self._sighting = self._sighting or self._next_sighting(final)
            if self._sighting is not None:
                self._awaited = max(self._sighting.starts) + self._frame.length + self._margin
                if self._stream.end < self._awaited and not final:
                    return bursts
                sighting, self._sighting = self._sighting, None
                self._position = sighting.position + self._search.hop
                self._consider([start for start in sighting.starts if start >= self._earliest])
            elif self._held is not None and (final or self._position >= self._held.until):
                bursts += self._release(self._held)
            else:
                return bursts

    def _next_sighting(self, final: bool) -> Sighting | None:
        stream, hop, size, ahead = self._stream, self._search.hop, self._frame.fft_size, self._search.lookahead - 1
        available = (stream.end - self._position - size) // hop + 1
        judged = available if final else available - ahead
        if self._held is not None:
            judged = min(judged, -((self._position - self._held.until) // hop))
        if judged > 0:
            first = self._position - stream.base
            if sighting := self._search.scan(stream.planes, first, self._position, available, judged):
                self._position = sighting.position
                return sighting
            self._position += judged * hop
        # Each call scores the windows ahead anew, so it waits for as many again. No frame is whole before then.
        self._awaited = self._position + ahead * hop + size
        if self._held is None:
            self._awaited += max(min(ahead * hop, self._frame.length - self._history - ahead * hop - size), 0)
        return None

    def _consider(self, starts: list[int]) -> None:
        timing = self._time(starts) if starts else None
        if timing is None or self._is_later_training(timing.start):
            return
        frame = self._frame
        if self._held is not None:
            held = self._held.timing
            if timing.score < held.score - _TIE * abs(held.score):
                return
            self.frames_cut += timing.start - held.start > frame.training_length + _PREAMBLE_SYMBOLS * frame.fft_size
        # Someone else's training may come after a preamble that looks like it. And if a burst is short, or samples
        # went missing unannounced, the next frame may start inside this one.
        data = timing.start + frame.training_length
        reach = _PREAMBLE_SYMBOLS * frame.fft_size if frame.training_values is not None else 0
        until = data + min(reach if timing.unbroken else frame.length, (frame.length - frame.training_length) // 2)
        self._held, self._last_start = _Candidate(timing, self._segment.tones, until), timing.start
        self._earliest, self._position = timing.start + self._margin, max(self._position, data)

    def _is_later_training(self, start: int) -> bool:
        """Of the last frame, where the training comes again among the data."""
        if self._last_start is None or self._frame.num_trainings == 1:
            return False
        later = self._frame.slot_starts[1:, 0] - self._frame.slot_starts[0, 0]
        return bool((np.abs(start - self._last_start - later) <= self._margin).any())

    def _release(self, held: _Candidate) -> list[Burst]:
        frame, stream, self._held = self._frame, self._stream, None
        start, end = held.timing.start, held.timing.start + frame.length
        self._earliest = start + frame.training_length
        if held.timing.unbroken:
            self._position = max(self._position, min(end - frame.prefix, stream.end))
        if start < stream.origin - self._slack[0] or end > stream.end + self._slack[1]:
            self.frames_cut += 1
            return []
        return [Burst(start, held.timing.carrier_offset, held.tones, stream.planes, start - stream.base)]

    def _time(self, starts: list[int]) -> Timing | None:
        first, end = min(starts) - self._margin, max(starts) + self._frame.length + self._margin
        for antennas in self._antenna_sets:
            self._segment.take(self._stream, antennas, first, end)
            timing, sigmas = self._timing.find(self._segment, starts)
            if timing is not None and sigmas > _CLEAR_FIT:
                break
        return timing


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
