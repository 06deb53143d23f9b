"""Saying where a sweep's point owes its result to the guard's direct method, and not to the iterations."""

from collections.abc import Sequence
from typing import Any

from .experiment import Point

# Above what the default detectors need on the paper's system: at most 3.4%, on its harder drops.
NOTABLE = 0.05
_DIRECT_METHODS = {"ncs-iga": "EP"} | dict.fromkeys(("cs-iga", "amp", "amp-gaussian", "iga", "iga-gaussian"), "LMMSE")


def fell_back(point: Point, row: dict[str, Any]) -> bool:
    return _has_guard(point) and row["fell_back"] > NOTABLE


def link_notes(points: Sequence[Point], rows: Sequence[dict[str, Any]]) -> list[str]:
    """A line for each detector that has such points."""
    shares: dict[tuple[str, Any], list[float]] = {}
    for point, row in zip(points, rows, strict=True):
        if fell_back(point, row):
            shares.setdefault((point.detector.label, point.detector.algorithm), []).append(row["fell_back"])
    return [
        f"{label}: up to {max(own):.0%} of the vectors fell back to {_DIRECT_METHODS[name]}. "
        f"For the algorithm as printed, use the detector {name},guard=false"
        for (label, name), own in shares.items()
    ]


def cell_notes(points: Sequence[Point]) -> list[str]:
    """A cell's receiver does not count them, so this is a line for each algorithm whose iterations are capped."""
    capped = (str(point.detector.algorithm) for point in points if _has_guard(point) and point.detector.iterations)
    return [
        f"{name}: vectors that do not settle in these iterations fall back to {_DIRECT_METHODS[name]}, uncounted. "
        f"For the algorithm as printed, sweep without a cell and use the detector {name},guard=false"
        for name in dict.fromkeys(capped)
    ]


def _has_guard(point: Point) -> bool:
    return isinstance(name := point.detector.algorithm, str) and name in _DIRECT_METHODS
