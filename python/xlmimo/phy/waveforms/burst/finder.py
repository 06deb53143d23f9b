"""Finding frames in a stream of samples, with one timing decision for all antennas."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...checks import MAX_ANTENNAS, whole_number
from .cleaning import BurstCleaner, normalise
from .frame import Frame, checked_frame
from .ofdm import modulate
from .search import NeighbourPattern, Sighting, TrainingSearch
from .timing import FrameTiming, Timing
from .tones import ToneFinder, line_frequency, subtract_tones

MAX_BURST = 1 << 28  # Samples of all antennas in one frame: 2 GiB.
WARMING_FRAME = Frame(num_users=1, data_symbols=3)
_SEARCHED_BINS = 1024  # The search listens to antennas with this many bins in all, or to 8, or to one in 16.
_FIRST_BATCH = 3  # Windows: the next frame often follows at once.
_BATCH = 1 << 17  # Samples of all searched antennas that are scored at once.
_SPARE = 1 << 23  # Samples of all antennas that the buffer may hold beyond its need.


class Burst(NamedTuple):
    start: int  # Index in the stream of the frame's first sample, at the users' mean delay.
    carrier_offset: float  # Subcarriers.
    samples: np.ndarray  # [length, M]: finite, and free of DC, tones and the carrier offset.


class FrameFinder:
    """Cuts frames out of a stream. What it finds does not depend on how the stream is divided among calls."""

    def __init__(self, frame: Frame, num_antennas: int) -> None:
        self._frame = frame
        self._width = check_array(frame, num_antennas)
        listening = min(self._width, max(_SEARCHED_BINS // len(frame.used_indices), 8, self._width // 16))
        self._antennas = np.linspace(0, self._width - 1, listening).round().astype(np.int64)
        pattern = NeighbourPattern(frame)
        self._search = TrainingSearch(frame, pattern, self._antennas)
        self._timing = FrameTiming(frame, pattern)
        self._tones, self._cleaner = ToneFinder(frame), BurstCleaner(frame)

        self._margin = frame.prefix + frame.fft_size // 8  # Room for the fine timing to move a start.
        self._history = frame.training_length + frame.fft_size + self._margin
        need = self._history + frame.training_length + 3 * frame.fft_size + frame.length + 2 * self._margin
        spare = min(max(need, 1 << 15), max(_SPARE // self._width, frame.fft_size))
        self._buffer = np.empty((need + spare, self._width), np.complex64)
        self.frames_cut = 0
        self._restart(0)
        if frame is not WARMING_FRAME:
            finder = FrameFinder(WARMING_FRAME, 1)
            finder.push(warming_burst())
            finder.flush()
            line_frequency(np.ones((4, 1), np.complex64), 1)

    @property
    def oldest(self) -> int:
        """No burst still to come starts before this index."""
        return self._position - self._history

    def push(self, samples: ArrayLike) -> list[Burst]:
        """Take the next samples [T, M], and return the frames that they complete."""
        samples = np.asarray(samples)
        if samples.ndim != 2 or samples.shape[1] != self._width or samples.dtype.kind not in "iufc":
            raise ValueError(f"samples must be numbers [time, {self._width} antennas], not of shape {samples.shape}")
        bursts = []
        while len(samples):
            piece = samples[: self._room()]
            held = self._end - self._base
            with np.errstate(over="ignore", invalid="ignore"):
                self._buffer[held : held + len(piece)] = piece
            self._end += len(piece)
            samples = samples[len(piece) :]
            if self._end >= self._awaited:
                bursts += self._advance(final=False)
        return bursts

    def flush(self) -> list[Burst]:
        """The stream has ended: return the frames that were waiting for samples after their own end."""
        bursts = self._advance(final=True)
        self._restart(self._end)
        return bursts

    def gap(self) -> list[Burst]:
        """Samples were lost before the next push. Indices go on counting the samples pushed."""
        return self.flush()

    def _restart(self, index: int) -> None:
        self._origin = self._base = self._end = self._position = self._awaited = index
        self._earliest = index - self._history
        self._sighting: Sighting | None = None
        self._batch = _FIRST_BATCH

    def _room(self) -> int:
        held = self._end - self._base
        if held == len(self._buffer):
            stale = self.oldest - self._base
            # In steps that do not overlap, which NumPy would answer with a copy of the whole.
            for first in range(stale, held, stale):
                part = self._buffer[first : min(first + stale, held)]
                self._buffer[first - stale : first - stale + len(part)] = part
            self._base += stale
        return len(self._buffer) - (self._end - self._base)

    def _advance(self, final: bool) -> list[Burst]:
        bursts = []
        while sighting := self._sighting or self._next_sighting(final):
            self._awaited = int(sighting.starts.max()) + self._frame.length + self._margin
            if self._end < self._awaited and not final:
                self._sighting = sighting
                break
            self._sighting, self._position = None, sighting.position + self._search.hop
            if burst := self._resolve(sighting):
                bursts.append(burst)
        return bursts

    def _next_sighting(self, final: bool) -> Sighting | None:
        hop, size, ahead = self._search.hop, self._frame.fft_size, self._search.lookahead - 1
        while True:
            available = (self._end - self._position - size) // hop + 1
            judged = min(available if final else available - ahead, self._batch)
            if judged <= 0:
                self._awaited = self._position + ahead * hop + size
                return None
            samples = self._buffer[self._position - self._base :]
            if sighting := self._search.scan(samples, self._position, min(judged + ahead, available), judged):
                self._position, self._batch = sighting.position, _FIRST_BATCH
                return sighting
            self._position += judged * hop
            self._batch = max(min(4 * self._batch, _BATCH // (size * len(self._antennas))), 2 * ahead + 1)

    def _resolve(self, sighting: Sighting) -> Burst | None:
        frame = self._frame
        starts = sighting.starts[sighting.starts >= self._earliest]
        timing, tones = self._time(starts) if len(starts) else (None, [])
        if timing is None:
            return None
        start, end = timing.start, timing.start + frame.length
        # If samples went missing unannounced, the next frame may start inside this one.
        self._earliest = start + frame.training_length
        self._position = max(self._position, min(end - frame.prefix, self._end) if timing.unbroken else self._earliest)
        self._position = min(self._position, self._end)
        if start < self._origin - frame.training_prefix // 2 - 1 or end > self._end + frame.prefix // 2 + 1:
            self.frames_cut += 1
            return None
        samples = self._held(start, end)
        if len(samples) < frame.length:  # Only prefix is missing, or next to nothing more.
            before = max(self._base - start, 0)
            samples = np.pad(samples, ((before, frame.length - len(samples) - before), (0, 0)), "edge")
        return Burst(start, timing.carrier_offset, self._cleaner.clean(samples, timing.carrier_offset, tones))

    def _held(self, first: int, end: int) -> np.ndarray:
        return self._buffer[max(first - self._base, 0) : min(end, self._end) - self._base]

    def _time(self, starts: np.ndarray) -> tuple[Timing | None, list[float]]:
        first, end = int(starts.min()) - self._margin, int(starts.max()) + self._frame.length + self._margin
        held = self._held(first, end)
        if len(self._antennas) < self._width:
            held = held.take(self._antennas, axis=1)
        segment = np.zeros((end - first, len(self._antennas)), np.complex64)
        known = max(self._base - first, 0), max(self._base - first, 0) + len(held)
        inner = segment[known[0] : known[1]]
        lost = normalise(held, inner)
        if tones := self._tones.remove(inner):
            if lost is not None:
                normalise(held, inner)
                subtract_tones(inner, tones, ~lost)
            normalise(inner, inner)
        timing = self._timing.find(segment, starts - first, known)
        return timing and timing._replace(start=timing.start + first), tones


def warming_burst() -> np.ndarray:
    """[T, 1], for WARMING_FRAME: passing it through compiles every kernel, and costs next to nothing after that."""
    bits = np.random.default_rng(0).integers(0, 2, WARMING_FRAME.coded_bits(0))
    return modulate(WARMING_FRAME, 0, bits)[:, None]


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
