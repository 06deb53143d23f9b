"""A multi-antenna recording, whatever its format: what is known of it, and its samples a piece at a time."""

from collections.abc import Callable, Sequence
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

    def __post_init__(self) -> None:
        if self.num_samples < 1 or self.num_antennas < 1:
            raise ValueError(f"{self.name} holds no samples; record it again")
        if self.num_antennas > MAX_ANTENNAS:
            raise ValueError(f"{self.name} has {self.num_antennas} antennas, and the limit is {MAX_ANTENNAS}")

    def warned(self, *warnings: str) -> "Capture":
        return replace(self, warnings=self.warnings + warnings)


def side_by_side(name: str, parts: Sequence[Capture]) -> Capture:
    """One array made of the antennas of several recordings that started together."""
    if len(parts) == 1:
        return parts[0]
    rates = {part.sample_rate: part.name for part in parts if part.sample_rate is not None}
    if len(rates) > 1 and max(rates) > min(rates) * (1 + 1e-6):
        listed = " and ".join(f"{rates[rate]} at {rate:g} S/s" for rate in (min(rates), max(rates)))
        raise ValueError(f"{listed} cannot be antennas of one array; give only recordings made together")

    first, shortest = parts[0], min(parts, key=lambda part: part.num_samples)
    warnings = [warning for part in parts for warning in part.warnings]
    longest = max(part.num_samples for part in parts)
    if shortest.num_samples < longest:
        warnings.append(
            f"{shortest.name} looks truncated: it has {shortest.num_samples} samples where another antenna has "
            f"{longest}; reading only those that every antenna has"
        )
    if uneven := [part.name for part in parts if _gaps(part) != _gaps(first)]:
        warnings.append(f"{uneven[0]} and {first.name} lost different samples, so they are out of step from there on")

    return replace(
        first,
        name=name,
        num_antennas=sum(part.num_antennas for part in parts),
        num_samples=shortest.num_samples,
        read=lambda start, stop: np.concatenate([part.read(start, stop) for part in parts], axis=1),
        sample_rate=min(rates, default=None),
        warnings=tuple(warnings),
        files=tuple(file for part in parts for file in part.files),
    )


def _gaps(capture: Capture) -> list[tuple[int, int]]:
    return [(segment.start, segment.lost) for segment in capture.segments if segment.lost]
