"""Recordings as `capture_source` plays them. A test that plays one is skipped where GNU Radio is absent."""

import os
import re
import tempfile
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pytest
from gnuradio import xlmimo


class Segment(NamedTuple):
    start: int
    lost: int = 0  # Samples missing before it.
    frequency: float | None = None


class Played(NamedTuple):
    samples: np.ndarray  # [sample, antenna]
    warnings: list
    sample_rate: float | None
    start_time: tuple | None  # Whole seconds and a fraction.
    segments: list


def source_of(path, **options):
    pytest.importorskip("gnuradio.gr")
    return xlmimo.capture_source(path, vector_output=True, **options)


def play(path, **options):
    with _logged() as warnings:
        source = source_of(path, **options)
    (stream,) = xlmimo.qa.run(source).outputs
    assert stream.data.shape == (source.num_samples(), source.num_antennas())
    rate, time = (next(iter(stream.values(key)), None) for key in ("rx_rate", "rx_time"))
    return Played(stream.data, warnings, rate, time, _segments(stream, rate or 1))


def _segments(stream, rate):
    times, frequencies = ({at: value for at, key, value in stream.tags if key == own} for own in ("rx_time", "rx_freq"))
    segments, before = [], 0
    for at, (seconds, fraction) in times.items():
        elapsed = seconds - times[before][0] + (fraction - times[before][1])
        segments.append(Segment(at, round(elapsed * rate) - (at - before), frequencies.get(at)))
        before = at
    return segments


@contextmanager
def _logged():
    """Gives a list, which afterwards holds the warnings. GNU Radio's logger writes to the process's own streams."""
    warnings, saved = [], {number: os.dup(number) for number in (1, 2)}
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        try:
            for number in saved:
                os.dup2(log.fileno(), number)
            yield warnings
        finally:
            for number, copy in saved.items():
                os.dup2(copy, number)
                os.close(copy)
        log.seek(0)
        warnings += re.findall(r":warning: (.*)", log.read())
