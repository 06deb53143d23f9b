"""What a sweep needs of the thing that it measures, which is a link of bursts or a 5G NR cell."""

from collections.abc import Mapping, Sequence
from threading import Event
from typing import Any, NamedTuple, Protocol

from .detectors import Detector
from .tally import Tally

# What one point made of one draw, by the names in `Experiment.counts`. "block_errors" is always among them.
Outcome = Mapping[str, float]
Row = dict[str, Any]


class Point(NamedTuple):
    detector: Detector
    snr_db: float

    def columns(self) -> Row:
        """The columns that name the point in a row of results."""
        return {"detector": self.detector.label, "iterations": self.detector.iterations, "snr_db": self.snr_db}


class Experiment(Protocol):
    """Plain data, so that it can be sent to a cluster."""

    @property
    def counts(self) -> Sequence[str]:
        """The names of what is counted in each draw."""

    @property
    def draws_per_batch(self) -> int:
        """Enough work for a task to outweigh its overhead."""

    def prepare(self, detectors: Sequence[Detector]) -> None:
        """Refuse a bad option, and compile, before any file is written or any thread starts."""

    def measure(self, draws: range, points: Sequence[Point], cancelled: Event | None = None) -> list[list[Outcome]]:
        """Outcomes [draw][point]. A draw depends on the seed and its own number alone."""

    def rows(self, point: Point, tally: Tally) -> list[Row]:
        """The point's rows of the results."""


def detectors_of(points: Sequence[Point]) -> list[Detector]:
    return list(dict.fromkeys(point.detector for point in points))
