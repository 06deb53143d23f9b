"""A recording as a radio at another centre frequency or sample rate would have made it."""

import bisect
import math
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from ..phy.checks import real_number
from .capture import Capture, Segment

RATE_TOLERANCE = 1e-6  # Crystals differ by more than this, and the receiver tracks it.


def tuned(capture: Capture, center_freq: float | None, shift: float, rate: float | None) -> Capture:
    """Each of `centred`, `shifted` and `resampled` that is asked for."""
    if center_freq is not None:
        capture = centred(capture, real_number("center_freq", center_freq))
    if real_number("shift", shift):
        capture = shifted(capture, shift)
    return capture if rate is None else resampled(capture, real_number("output_rate", rate, least=1))


def shifted(capture: Capture, hertz: float) -> Capture:
    """With what lay `hertz` above the centre at the centre."""
    if not abs(hertz) <= (rate := _rate(capture)) / 2:
        raise ValueError(
            f"{capture.name} spans {rate / 2:g} Hz on each side of its centre, so it has nothing {hertz:g} Hz from it; "
            "check the frequency and the sample rate"
        )
    return _mixed(capture, [hertz] * len(capture.segments))


def centred(capture: Capture, frequency: float) -> Capture:
    """With `frequency` at the centre, in each segment whose band holds it."""
    rate, stated = _rate(capture), [segment.frequency for segment in capture.segments]
    if all(each is None for each in stated):
        raise ValueError(
            f"{capture.name} does not state its centre frequency; give --shift (the block's shift) instead"
        )
    shifts = [frequency - each if each is not None and abs(frequency - each) <= rate / 2 else None for each in stated]
    if all(shift is None for shift in shifts):
        raise ValueError(
            f"{capture.name} spans {rate:g} Hz around {next(each for each in stated if each is not None):.10g} Hz, "
            f"which does not hold {frequency:.10g} Hz; check the frequency"
        )
    return _mixed(capture, [shift or 0.0 for shift in shifts])


def resampled(capture: Capture, rate: float) -> Capture:
    """At `rate`, with its first sample at the same time."""
    if math.isclose(_rate(capture), rate, rel_tol=RATE_TOLERANCE):
        return capture
    from ..phy.samples.resampling import Resampler  # Numba takes a second to load.

    resampler = Resampler(_rate(capture), rate, capture.num_antennas)

    def moved(segment: Segment) -> Segment:
        lost = round(segment.lost / resampler.step) or int(np.sign(segment.lost))
        return Segment(resampler.output_index(segment.start), lost, segment.frequency)

    def read(start: int, stop: int) -> np.ndarray:
        # In pieces, so that decimation does not hold many times what was asked for.
        edges = [*range(start, stop, math.ceil((stop - start) / resampler.step) or 1), stop]
        pieces = [resampler.between(capture.read, capture.num_samples, *span) for span in pairwise(edges)]
        return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]

    return replace(
        capture,
        num_samples=resampler.output_index(capture.num_samples),
        read=read,
        sample_rate=rate,
        segments=tuple(map(moved, capture.segments)),
    ).noted(f"resampled from {_rate(capture) / 1e6:.8g} MS/s; samples are counted at {rate / 1e6:.8g} MS/s")


def _rate(capture: Capture) -> float:
    if capture.sample_rate is None:
        raise ValueError(f"{capture.name} does not state its rate; give --sample-rate (the block's sample_rate)")
    return capture.sample_rate


def _mixed(capture: Capture, shifts: list[float]) -> Capture:
    if not any(shifts):
        return capture
    starts = [segment.start for segment in capture.segments]
    steps = [Fraction(shift) / Fraction(_rate(capture)) for shift in shifts]

    def read(start: int, stop: int) -> np.ndarray:
        cycles = np.empty(stop - start)
        for index in range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop)):
            first, last = max(starts[index], start), min([stop, *starts[index + 1 : index + 2]])
            elapsed = float(first * steps[index] % 1) + float(steps[index]) * np.arange(last - first)
            cycles[first - start : last - start] = elapsed
        with np.errstate(invalid="ignore", over="ignore"):
            return capture.read(start, stop) * np.exp(-2j * np.pi * cycles).astype(np.complex64)[:, None]

    segments = [
        segment if segment.frequency is None else replace(segment, frequency=segment.frequency + shift)
        for segment, shift in zip(capture.segments, shifts, strict=True)
    ]
    note = f"centred on what lay at {next(filter(None, shifts)) / 1e3:+.6g} kHz"
    return replace(capture, read=read, segments=tuple(segments)).noted(note)
