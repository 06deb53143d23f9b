"""A multi-antenna recording, whatever its format: what is known of it, and its samples a piece at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from ..phy.checks import MAX_ANTENNAS


@dataclass(frozen=True)
class Segment:
    """A run of samples with no gap and no retune in it."""

    start: int  # Index of its first sample in the recording.
    lost: int = 0  # Samples missing between the previous segment and this one.
    frequency: float | None = None


@dataclass(frozen=True)
class Capture:
    """`read(start, stop)` gives complex64 [stop - start, num_antennas]; no file stays open between reads."""

    name: str
    num_antennas: int
    num_samples: int
    read: Callable[[int, int], np.ndarray]
    sample_rate: float | None = None
    start_time: Fraction = Fraction(0)  # Seconds; a float cannot resolve a sample at today's Unix time.
    segments: tuple[Segment, ...] = (Segment(0),)
    warnings: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()  # All that it is made of, which no command may write over.
    description: str = ""
    notes: tuple[str, ...] = ()  # What was done to the samples on the way.
    time_resolution: Fraction | None = None  # Of `start_time`; None if the recording does not state that.
    offset: int = 0  # Samples in earlier files, if the recording is split.
    radio_index: int | None = None  # The radio's own count at the first sample.

    def __post_init__(self) -> None:
        if self.num_samples < 1 or self.num_antennas < 1:
            raise ValueError(f"{self.name} holds no samples; record it again")
        if self.num_antennas > MAX_ANTENNAS:
            raise ValueError(f"{self.name} has {self.num_antennas} antennas, and the limit is {MAX_ANTENNAS}")

    def warned(self, *warnings: str) -> "Capture":
        return replace(self, warnings=self.warnings + warnings)

    def noted(self, note: str) -> "Capture":
        return replace(self, notes=(*self.notes, note))
