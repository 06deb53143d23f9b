"""Why nothing decodes, in words. Each cause rests on a measurement, or on a frame being found once it is undone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.ndimage

from ...files.capture import Capture
from ...files.tuning import resampled
from ...phy.burst.frame import Frame
from ...phy.burst.sync.finder import MAX_CFO, FrameFinder
from ...phy.checks import MAX_ANTENNAS
from ...phy.samples.resampling import MAX_RATIO
from ..recording.fitting import first_frame, frame_starts, probed_span, recentred
from ..recording.survey import Survey

_WEAK = 1e-3  # Of the median antenna's power.
_CLIPPED = 0.002  # Of the values: what noise loses when its limit is three sigmas.
_FEW_STEPS = 8
_OUT_OF_STEP = 16  # Samples, with no frame to go by: the `lab` preset's prefix.
_SAME_PERIOD = 0.005


@dataclass(frozen=True)
class Findings:
    """`survey` is of the recording as it is stored, and `fitted` is what the receiver gets of it."""

    survey: Survey
    frame: Frame | None
    fitted: Capture
    max_offset: float = MAX_CFO

    @property
    def place(self) -> float:
        return self.survey.stretch.start / self.survey.capture.num_samples

    @cached_property
    def search(self) -> tuple[range, list[int], int]:
        """The samples of `fitted` that were searched, where frames start, and how many more were cut."""
        if self.frame is None:
            return range(0), [], 0
        finder = FrameFinder(self.frame, self.fitted.num_antennas, self.max_offset)
        span = probed_span(self.fitted, self.frame, self.place)
        return span, list(frame_starts(self.fitted, finder, span)), finder.frames_cut

    @cached_property
    def faults(self) -> list[str]:
        """What is wrong with the samples themselves, the gravest first."""
        return [*_broken_samples(self.survey), *_grave_faults(self.survey, self.frame), *_lesser_faults(self.survey)]

    def likeliest_cause(self, cut: int = 0) -> str:
        """`cut` counts the frames that a receiver saw begin and not end."""
        survey, frame = self.survey, self.frame
        _, starts, cut_here = self.search
        if starts and not cut:
            return (
                self.faults[0]
                if self.faults
                else "none in the samples: frames are found, and `xlmimo decode` reads them"
            )
        if broken := next(_broken_samples(survey), None):
            return broken
        if frame is not None and (proven := self._proven_cause(frame, cut or cut_here)):
            return proven
        return next(_grave_faults(survey, frame), None) or _unexplained(survey, frame, self.fitted)

    def _proven_cause(self, frame: Frame, cut: int) -> str | None:
        fitted = self.fitted
        if fitted.num_samples < frame.length:
            return (
                f"it has {fitted.num_samples} samples on each antenna, and a frame takes {frame.length}. "
                "Record for longer, or check --frame"
            )
        if cut:
            return "a frame starts, but a gap or the end cuts it. Record for longer, or check the frame's data_symbols"
        if self._finds(frame, replace(fitted, read=lambda start, stop: fitted.read(start, stop).conj())):
            return "a frame is found with I and Q swapped. Save the complex conjugate of the samples"
        return self._interleaved(frame) or self._other_rate(frame) or self._other_centre(frame)

    def _interleaved(self, frame: Frame) -> str | None:
        capture, ratio = self.survey.capture, (self.survey.period or 0) / frame.fft_size
        count = round(ratio)
        if capture.num_antennas > 1 or not 2 <= count <= MAX_ANTENNAS or abs(ratio / count - 1) > _SAME_PERIOD:
            return None
        # At a multiple of the rate, too, every few samples make a frame; but then most of the band is empty.
        if _is_wideband(self.survey) and self._finds(frame, _deinterleaved(capture, count)):
            return f"a frame is found if the file interleaves {count} antennas. Give --antennas {count}"
        return None

    def _other_rate(self, frame: Frame) -> str | None:
        survey, ratio = self.survey, (self.survey.period or 0) / frame.fft_size
        stated, rate = survey.capture.sample_rate or frame.sample_rate, ratio * frame.sample_rate
        if abs(rate / stated - 1) <= _SAME_PERIOD or not 1 / MAX_RATIO < ratio < MAX_RATIO:
            return None
        other = resampled(replace(survey.capture, sample_rate=rate), frame.sample_rate)
        if self._finds(frame, other) or recentred(survey, frame, rate):
            return (
                f"a frame is found if its rate is about {rate / 1e6:.4g} MS/s, not {stated / 1e6:.6g}. "
                "Give the exact rate with --sample-rate"
            )
        return None

    def _other_centre(self, frame: Frame) -> str | None:
        capture = self.survey.capture
        rate = capture.sample_rate or frame.sample_rate
        if 1 / MAX_RATIO < rate / frame.sample_rate < MAX_RATIO and (moved := recentred(self.survey, frame, rate)):
            return f"a frame is found when it is {moved.notes[len(capture.notes)]}. Correct the frequency"
        return None

    def _finds(self, frame: Frame, capture: Capture) -> bool:
        return first_frame(capture, frame, self.place) is not None


def _is_wideband(survey: Survey) -> bool:
    """Whether over half of the band holds power, which it does not at twice the signal's rate or more."""
    level = survey.spectra.mean(axis=0)
    return bool(np.quantile(level, 0.45) > 0.3 * np.quantile(level, 0.75))


def _deinterleaved(capture: Capture, count: int) -> Capture:
    def read(start: int, stop: int) -> np.ndarray:
        return capture.read(start * count, stop * count).reshape(-1, count)

    return Capture(capture.name, count, capture.num_samples // count, read)


def _broken_samples(survey: Survey) -> Iterator[str]:
    """Faults that leave nothing to receive."""
    samples = survey.samples
    looked_at = "the samples" if survey.block == survey.spacing else "the samples that were looked at"
    if survey.not_finite.mean() > 0.5:
        yield f"{survey.not_finite.mean():.0%} of the samples are NaN or infinite. Check how they were recorded"
    elif not samples.any():
        yield f"{looked_at} are all zero. Check how they were recorded"
    elif survey.power.sum() <= 1e-12 * survey.dc.sum():
        yield f"{looked_at} never change. Check how they were recorded"
    elif not (samples.real.any() and samples.imag.any()) or np.array_equal(samples.real, samples.imag):
        yield "the samples are real: I or Q is zero, or they are the same. Record complex baseband samples"
    elif _fills_the_range(samples):
        yield "the values fill the whole range evenly, as bytes do when read as the wrong type. Check --datatype"


def _fills_the_range(samples: np.ndarray) -> bool:
    counts = np.histogram(samples.real, 8, (-1, 1))[0]
    return bool(
        counts.sum() == samples.size > 1000 and counts.min() > 0.6 * counts.max() and counts[0] < 1.3 * counts[3]
    )


def _grave_faults(survey: Survey, frame: Frame | None) -> Iterator[str]:
    """Faults of the radios that can hide a frame."""
    rate = survey.capture.sample_rate
    prefix = frame.prefix * (rate or frame.sample_rate) / frame.sample_rate if frame else _OUT_OF_STEP
    if (bad := survey.clipped > _CLIPPED).any():
        yield f"on {_antennas(bad)}, up to {survey.clipped.max():.1%} of the values are clipped. Lower the gain"
    if (bad := np.abs(np.nan_to_num(survey.delays)) > max(prefix, _OUT_OF_STEP / 2)).any():
        yield (
            f"on {_antennas(bad)}, the samples are up to {np.abs(survey.delays[bad]).max():.0f} out of step with the "
            "others'. Start the radios together, or state each file's start"
        )
    if (bad := (survey.steps > 1) & (survey.steps <= _FEW_STEPS)).any() and len(survey.samples) > 10 * _FEW_STEPS:
        yield f"on {_antennas(bad)}, I takes no more than {survey.steps[bad].max()} different values. Raise the gain"
    if survey.power.any() and (tone := _tone(survey)):
        where = f"{tone[0] * rate / 1e3:+.4g} kHz" if rate else f"{tone[0]:+.3f} of the sample rate"
        yield f"a tone at {where} has {tone[1]:.0%} of the power. Find its source, or use another frequency"


def _lesser_faults(survey: Survey) -> Iterator[str]:
    """Those that the search puts up with."""
    if not survey.power.any():
        return
    if (bad := survey.not_finite > 0).any():
        yield f"on {_antennas(bad)}, up to {survey.not_finite.max():.2%} of the samples are NaN or infinite"
    if (bad := survey.power <= _WEAK * np.median(survey.power)).any():
        yield f"on {_antennas(bad)}, the power is nil, or 30 dB under the others'. Check the cables"
    if (bad := (survey.dc > survey.power) & (survey.steps > 1)).any():
        yield f"on {_antennas(bad)}, DC is stronger than all else. Turn DC correction on, or tune with an offset"


def _tone(survey: Survey) -> tuple[float, float] | None:
    """The frequency and the share of the power of a line that has most of it. DC is not counted."""
    level = survey.spectra.mean(axis=0)
    level[np.abs(survey.frequencies) * len(level) < 2.5] = 0
    lines = scipy.ndimage.uniform_filter1d(level, 5, mode="wrap") * 5
    share = lines.max() / survey.power.mean()
    return (float(survey.frequencies[level.argmax()]), min(share, 1.0)) if len(level) >= 64 and share > 0.5 else None


def _antennas(chosen: np.ndarray) -> str:
    numbers = np.flatnonzero(chosen)
    if len(numbers) == len(chosen) > 1:
        return "every antenna"
    more = f" and {len(numbers) - 8} more" * (len(numbers) > 8)
    return f"antenna{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:8]))}{more}"


def _unexplained(survey: Survey, frame: Frame | None, fitted: Capture) -> str:
    """What kind of signal there is, when the samples have no fault."""
    if survey.period is None and not survey.num_bursts and np.isnan(survey.delays).all():
        alone = "" if survey.capture.num_antennas == 1 else ", and nothing that the antennas share"
        return (
            f"there is only noise: no burst, no OFDM symbols{alone}. The users are not sending on this frequency, "
            "or are too weak"
        )
    if survey.period is None:
        seen = "there are bursts" if survey.num_bursts else "the antennas share a signal"
        return f"{seen}, but with no cyclic prefix. It is another transmitter, or the users are too weak beside it"
    if frame is None:
        return f"none seen: there is OFDM with an FFT of about {survey.period:.0f} samples. Give --frame to go on"
    period = survey.period * (fitted.sample_rate or 1) / (survey.capture.sample_rate or fitted.sample_rate or 1)
    if math.isclose(period, frame.fft_size, rel_tol=_SAME_PERIOD):
        return (
            "there is OFDM of the frame's FFT size, but not with its training. Check the frame's used_bins and "
            "training settings against what was sent"
        )
    return f"there is OFDM with an FFT of about {period:.0f} samples, not {frame.fft_size}. Check --frame"
