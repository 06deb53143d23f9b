"""Bringing a recording to its frame's rate and centre. Where that can be done in several ways, the samples decide."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from ...files.capture import Capture
from ...files.tuning import RATE_TOLERANCE, resampled, shifted
from ...phy.burst.frame import Frame
from ...phy.burst.receiver import BurstReceiver
from ...phy.burst.sync.correlation import Correlator
from ...phy.burst.sync.finder import FrameFinder
from ...phy.burst.sync.hypotheses import CLEARLY_BETTER_DB, merit_db
from ...phy.burst.sync.search import TrainingSearch
from ...phy.core.options import Options, Wanted
from ...phy.samples.resampling import MAX_RATIO
from ...phy.samples.stream import as_planes
from .survey import Survey

_PROBED_VALUES, _PIECE_VALUES = 1 << 21, 1 << 17
_TRIED_CENTRES = 3


def fit_to_frame(capture: Capture, frame: Frame, trust_rate: bool, trust_centre: bool) -> Capture:
    """Resampled to the frame's rate, and centred on its band, unless the samples show that to be wrong.

    A frame's rate may be only nominal, as when a preset is sent at another; and a file's may be a placeholder.
    """
    rate = capture.sample_rate or frame.sample_rate
    differs = not math.isclose(rate, frame.sample_rate, rel_tol=RATE_TOLERANCE)
    if differs and not trust_rate and not 1 / MAX_RATIO <= rate / frame.sample_rate <= MAX_RATIO:
        return _left_as_it_is(capture, frame)
    stated = resampled(capture, frame.sample_rate) if differs else capture
    hypotheses = [stated, _left_as_it_is(capture, frame)] if differs and not trust_rate else [stated]
    if len(hypotheses) == 1 and trust_centre:
        return stated
    if best := _best(hypotheses, frame, 0.0):
        return best
    survey = Survey(capture)
    place = survey.stretch.start / capture.num_samples
    if place and (best := _best(hypotheses, frame, place)):
        return best
    return (None if trust_centre else recentred(survey, frame, rate)) or stated


def recentred(survey: Survey, frame: Frame, rate: float) -> Capture | None:
    """The recording, taken to be at `rate`, centred on a part of its spectrum in which a frame is found."""
    capture = replace(survey.capture, sample_rate=rate)
    for hertz in _centres(survey, frame, rate):
        moved = resampled(shifted(capture, hertz), frame.sample_rate)
        if first_frame(moved, frame, survey.stretch.start / capture.num_samples) is not None:
            return moved
    return None


def probed_span(capture: Capture, frame: Frame, place: float) -> range:
    """The samples that are searched for a frame. `place` is from 0 at the start of the recording to 1 at its end."""
    count = max(_PROBED_VALUES // capture.num_antennas, 4 * frame.length)
    start = max(min(int(place * capture.num_samples) - frame.length, capture.num_samples - count), 0)
    return range(start, min(start + count, capture.num_samples))


def frame_starts(capture: Capture, finder: FrameFinder, span: range) -> Iterator[int]:
    step = max(_PIECE_VALUES // capture.num_antennas, 1)
    for at in span[::step]:
        yield from (span.start + burst.start for burst in finder.push(capture.read(at, min(at + step, span.stop))))
    yield from (span.start + burst.start for burst in finder.flush())


def search_metric(capture: Capture, frame: Frame, span: range, max_offset: float) -> tuple[np.ndarray, int]:
    """`TrainingSearch.metric` of the span's windows, and the samples from one window to the next."""
    search = TrainingSearch(frame, Correlator(frame, capture.num_antennas, max_offset), capture.num_antennas)
    hop, ahead = search.hop, search.lookahead - 1
    total = max((len(span) - frame.fft_size) // hop + 1, 1)
    step, pieces = max(_PIECE_VALUES // capture.num_antennas // hop, ahead, 1), []
    for first in range(0, total, step):
        count, start = min(step + ahead, total - first), span.start + first * hop
        samples = capture.read(start, min(start + (count - 1) * hop + frame.fft_size, span.stop))
        pieces.append(search.metric(as_planes(samples, frame.fft_size), count, min(step, count)))
    return np.concatenate(pieces), hop


def first_frame(capture: Capture, frame: Frame, place: float) -> int | None:
    finder = FrameFinder(frame, capture.num_antennas)
    return next(frame_starts(capture, finder, probed_span(capture, frame, place)), None)


def _left_as_it_is(capture: Capture, frame: Frame) -> Capture:
    return capture.noted(f"not resampled to the frame's {frame.sample_rate / 1e6:.8g} MS/s: it fits better as it is")


def _best(hypotheses: list[Capture], frame: Frame, place: float) -> Capture | None:
    """Of those that hold a frame, the first, unless another is clearly better."""
    found = [(each, start) for each in hypotheses if (start := first_frame(each, frame, place)) is not None]
    if len(found) < 2:
        return found[0][0] if found else None
    first, second = (_merit_db(each, frame, start) for each, start in found)
    return found[second > first + CLEARLY_BETTER_DB][0]


def _merit_db(capture: Capture, frame: Frame, start: int) -> float:
    margin = frame.training_length
    samples = capture.read(max(start - margin, 0), min(start + frame.length + margin, capture.num_samples))
    finder = FrameFinder(frame, capture.num_antennas)
    if not (bursts := finder.push(samples) + finder.flush()):
        return -math.inf
    return merit_db(BurstReceiver(frame, capture.num_antennas, Options()).receive(bursts[:1], Wanted(symbols=True))[0])


def _centres(survey: Survey, frame: Frame, rate: float) -> list[float]:
    """Where a band of the frame's width stands highest over what lies beside it, in whole subcarriers."""
    spacing = frame.subcarrier_spacing
    size = max(min(math.ceil(2 * rate / spacing), len(survey.stretch) // 2), 1)
    level = np.log(np.fft.ifftshift(survey.spectra_in(size).mean(axis=0)) + 1e-90)
    bins = np.fft.fftfreq(size) * rate / spacing
    low, high = frame.frequencies.min() - 0.5, frame.frequencies.max() + 0.5
    guard = 0.1 * (high - low)
    parts = [(start <= bins) & (bins < stop) for start, stop in pairwise((low - guard, low, high, high + guard))]
    if not all(part.any() for part in parts):
        return []
    below, inside, above = (
        np.fft.ifft(np.fft.fft(level) * np.fft.fft(part / part.sum()).conj()).real for part in parts
    )
    score = inside - np.maximum(below, above)  # Both edges must show, or a filter's one edge would pass.

    def peaks() -> Iterator[float]:
        while score.max() > 0.1:  # Under half a decibel is no band.
            centre = bins[score.argmax()]
            score[np.abs(bins - centre) < (high - low) / 4] = 0
            yield float(np.clip(round(centre) * spacing, -rate / 2, rate / 2))

    return [hertz for hertz in islice(peaks(), _TRIED_CENTRES) if hertz]
