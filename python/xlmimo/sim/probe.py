"""Recognising a user's detector by its output on a fixed input: the first draw of its own sweep, at each SNR.

Its code is not enough to go by, as it may depend on an object's attributes, another module or a file of weights.
"""

import dataclasses
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..phy.detection.api import detect
from ..phy.detection.result import Detection
from .experiment import Experiment, Point

# Relative sizes. Single precision rounds by 6e-8, and another processor or BLAS moves a result by a few times that.
_NUDGE, _SAME_INPUT, _SAME_OUTPUT = 1e-6, 1e-5, 1e-4
_LEAST_VARIANCE = 1e-6  # Variances count by their logarithm down to here, and smaller ones as nearly 0.
_LOOSE = 0.01  # A tolerance from which the user is told of it.
# Two sketches of this size misjudge the ratio of two distances by this margin less than once in a million.
_SKETCH_SIZE, _MARGIN = 16, 4

# "calls" has the sketches of each call's input, symbols and variance, and "tolerance" how far the last two may move.
# A detector that fails has None.
Probe = dict[str, Any] | None


def probe_functions(experiment: Experiment, points: Sequence[Point]) -> dict[str, Probe]:
    """Of each detector that is a function, by label. It costs each at most two draws for each point."""
    labels = dict.fromkeys(point.detector.label for point in points if callable(point.detector.algorithm))
    return {label: _probe(experiment, [point for point in points if point.detector.label == label]) for label in labels}


def has_changed(was: Probe, now: Probe) -> bool:
    """Whether it now fails, or gives another output for the same input."""
    if was is None or now is None:
        return was is not None
    distances = (_distances(*pair) for pair in zip(was["calls"], now["calls"], strict=False))
    return any(each[0] <= _SAME_INPUT and (each[1:] > was["tolerance"]).any() for each in distances)


def check_stored(file: Path, stored: dict[str, Probe], probes: dict[str, Probe]) -> None:
    """Refuse counts that another detector made, and warn where that cannot be told."""
    for label, now in probes.items():
        if has_changed(stored.get(label), now):
            how = "gives another output" if now else "fails"
            raise ValueError(f"the detector {label} has changed since {file} was counted: on the first draw, it {how}")
    for label, now in probes.items():
        if reason := _why_unchecked(stored.get(label), now):
            logging.getLogger("xlmimo").warning(
                f"The detector {label} could not be checked against {file}: {reason}. If it has changed, these counts "
                "are the old one's; choose another name for out to count again."
            )


def _why_unchecked(was: Probe, now: Probe) -> str | None:
    if was is None or now is None:
        return "that has no record of its output"
    if len(was["calls"]) != len(now["calls"]) or any(
        _distances(*pair)[0] > _SAME_INPUT for pair in zip(was["calls"], now["calls"], strict=True)
    ):
        return "its output was recorded for another input"
    if (tolerance := max(was["tolerance"])) > _LOOSE:
        return f"its output varies from call to call, which hides a change of under {tolerance:.0%}"
    return None


def _probe(experiment: Experiment, points: Sequence[Point]) -> Probe:
    recorders = [_Recorder(point.detector.algorithm) for point in points]
    try:
        with threadpool_limits(1):
            for (detector, snr_db), recorder in zip(points, recorders, strict=True):
                experiment.measure(range(1), [Point(dataclasses.replace(detector, algorithm=recorder), snr_db)])
    except Exception:  # The sweep itself will say why, unless the detector runs only on a cluster.
        return None
    calls = [call for recorder in recorders for call in recorder.calls.values()]
    scatter = np.max([np.zeros(3), *(_distances(*call) for call in calls)], axis=0)[1:]
    return {"calls": [first for first, _ in calls], "tolerance": np.maximum(_MARGIN * scatter, _SAME_OUTPUT).tolist()}


class _Recorder:
    """Stands in for a function, and sketches its first call of each size and constellation.

    It repeats that call on a slightly nudged input, to see how far rounding, chance or its own state move the output.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self.calls: dict[str, list[list[list[float]]]] = {}

    def __call__(self, y: np.ndarray, h: np.ndarray, noise_var: float, constellation: Any) -> Detection:
        found = detect(y, h, noise_var, constellation, self._function)
        if (kind := repr((y.shape, h.shape, constellation))) not in self.calls:
            nudged = [each * (1 + _NUDGE * _signs(each.size).reshape(each.shape)) for each in (y, h)]
            again = found
            with suppress(Exception):  # It may know only the sweep's own channels.
                again = detect(nudged[0], nudged[1], noise_var, constellation, self._function)
            self.calls[kind] = [
                [_sketch(y, h), _sketch(each.symbols), _sketch(each.variance / np.float64([_LEAST_VARIANCE]))]
                for each in (found, again)
            ]
        return found


def _sketch(*arrays: np.ndarray) -> list[float]:
    """A count sketch: a few sums with random signs, which keep distances. A hash would change with rounding."""
    values = np.concatenate([part.ravel() for array in arrays for part in (array.real, array.imag)], dtype=float)
    signed = np.arcsinh(values) * _signs(len(values))  # So that one huge value does not hide the others.
    return np.bincount(np.arange(len(values)) % _SKETCH_SIZE, signed, _SKETCH_SIZE).tolist()


def _signs(count: int) -> np.ndarray:
    # Stored sketches depend on these, and NumPy promises the same numbers in every version only of RandomState.
    return np.where(np.random.RandomState(0).random_sample(count) < 0.5, -1.0, 1.0)


def _distances(first: list[list[float]], second: list[list[float]]) -> np.ndarray:
    """Between each pair of sketches, relative to the larger."""
    sizes = np.linalg.norm([first, second], axis=2).max(axis=0)
    return np.linalg.norm(np.subtract(first, second), axis=1) / np.where(sizes > 0, sizes, 1)
