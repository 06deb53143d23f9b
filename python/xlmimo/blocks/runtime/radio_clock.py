"""A radio's time at each sample, from its rx_time and rx_rate tags."""

import math
from typing import Any, NamedTuple, TypeGuard

from .tags import time_to_pmt

_HIGHEST_RATE = 1e12
# Drivers round their stamps, and some run a sample ahead in each buffer. An overflow loses a whole packet.
_JITTER_SAMPLES = 2
# gr-uhd takes a rate within this share of the one asked for as that rate, coerced to the radio's clock.
_COERCED = 0.01


class _Mark(NamedTuple):
    position: int
    seconds: int
    fraction: float
    rate: float


class RadioClock:
    """A radio tags the time at the start, after an overflow and after a retune alike.

    So only a time that disagrees with the count of samples means that some were lost.

    rate_is_given: whether `rate` is the user's word, which a stale rx_rate tag does not override.
    """

    def __init__(self, rate: float, rate_is_given: bool = False) -> None:
        self.rate = rate
        self._given_rate = rate if rate_is_given else None
        self._marks: list[_Mark] = []

    def note(self, position: int, time: Any, rate: Any) -> int:
        """Take the tags' values, None where absent, at a sample. Returns how many samples are missing before it."""
        last = self._marks[-1] if self._marks else None
        if is_rate(rate):
            self.rate = true_rate(rate, self._given_rate)
        if last is None:
            if is_time(time):
                self._marks.append(_Mark(position, time[0], time[1], self.rate))
            return 0
        expected = last.seconds, last.fraction + (position - last.position) / last.rate
        seconds, fraction = time if is_time(time) else expected
        self._marks.append(_Mark(position, seconds, fraction, self.rate))
        missing = round(((seconds - expected[0]) + (fraction - expected[1])) * last.rate)
        return missing if abs(missing) > _JITTER_SAMPLES else 0

    def time_of(self, start: int, length: int) -> Any:
        """The rx_time of the first of some samples with no gap among them, or None before the radio gave a time."""
        # Judged by the middle, as a start that is estimated can fall just before a gap.
        for mark in reversed(self._marks):
            if mark.position <= start + length // 2:
                return time_to_pmt(mark.seconds, mark.fraction + (start - mark.position) / mark.rate)
        return None

    def forget_before(self, position: int) -> None:
        while len(self._marks) > 1 and self._marks[1].position <= position:
            del self._marks[0]


def true_rate(tagged: float, given: float | None) -> float:
    """The stream's rate. Stock filters and resamplers pass rx_rate on unchanged, so a tag far from `given` is stale."""
    return float(tagged if given is None or math.isclose(tagged, given, rel_tol=_COERCED) else given)


def is_rate(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and 1 <= value <= _HIGHEST_RATE


def is_time(value: Any) -> bool:
    if not (isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[0], int)):
        return False
    return 0 <= value[0] < 2**63 and isinstance(value[1], int | float) and abs(value[1]) < 2**32
