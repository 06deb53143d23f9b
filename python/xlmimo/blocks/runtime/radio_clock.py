"""A radio's time at each sample, from its rx_time and rx_rate tags."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pmt

from .tags import Tag, from_pmt, time_to_pmt

_HIGHEST_RATE = 1e12
# Drivers round their stamps, and some run a sample ahead in each buffer. An overflow loses a whole packet.
_JITTER_SAMPLES = 2
# gr-uhd takes a rate within this share of the one asked for as that rate, coerced to the radio's clock.
_COERCED = 0.01
_MOST_APART = 1 << 16  # Samples. Times further apart are from clocks that were never set alike.


class _Mark(NamedTuple):
    position: int
    seconds: int
    fraction: float
    rate: float

    def time_at(self, position: int) -> tuple[int, float]:
        return self.seconds, self.fraction + (position - self.position) / self.rate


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
        expected = last.time_at(position)
        seconds, fraction = time if is_time(time) else expected
        self._marks.append(_Mark(position, seconds, fraction, self.rate))
        missing = _samples_between(expected, (seconds, fraction), last.rate)
        return missing if abs(missing) > _JITTER_SAMPLES else 0

    def time_of(self, start: int, length: int) -> Any:
        """The rx_time of the first of some samples with no gap among them, or None before the radio gave a time."""
        return (time := self.seconds_of(start, length)) and time_to_pmt(*time)

    def seconds_of(self, start: int, length: int) -> tuple[int, float] | None:
        """The same as whole seconds and a fraction."""
        # Judged by the middle, as a start that is estimated can fall just before a gap.
        for mark in reversed(self._marks):
            if mark.position <= start + length // 2:
                return mark.time_at(start)
        return None

    def forget_before(self, position: int) -> None:
        while len(self._marks) > 1 and self._marks[1].position <= position:
            del self._marks[0]


class ArrayClock(RadioClock):
    """The first antenna's clock, and how the others' stand against it.

    The ports' tags come merged in port order. Where only some ports have one, its source tells which they are.

    delays: how many samples later than in the first antenna's stream each antenna has one instant, or () for none.
    """

    def __init__(self, num_antennas: int, rate: float, rate_is_given: bool = False) -> None:
        super().__init__(rate, rate_is_given)
        self.delays: tuple[int, ...] = ()
        self._ahead, self._sources = np.zeros(num_antennas), list[Any]()

    def note_all(self, position: int, stamps: list[Tag], rate: Any, warn: Callable[[str], None]) -> int:
        """Take the rx_time tags and rx_rate at one sample. Returns the most that any antenna is missing before it."""
        if not stamps or not is_time(first := from_pmt(stamps[0].value)):
            return self.note(position, None, rate)
        times = [first if pmt.equal(each.value, stamps[0].value) else from_pmt(each.value) for each in stamps]
        times, known = [time if is_time(time) else first for time in times], bool(self._marks)
        ports = self._ports_of(stamps)
        if ports is None:
            if not known and any(abs(_samples_between(first, time, self.rate)) > _JITTER_SAMPLES for time in times):
                warn("rx_time differs between the inputs, but they cannot be lined up by it, as not all have one")
            return self.note(position, self._as_the_first_has_it(position, first), rate)
        missing = self.note(position, first if ports[0] == 0 else None, rate)
        now, ahead = self._marks[-1].time_at(position), self._ahead - missing
        ahead[ports] = [_samples_between(now, time, self.rate) for time in times[:: len(times) // len(ports)]]
        moved = ahead - self._ahead
        if np.abs(moved).max() <= 2 * _JITTER_SAMPLES:
            return missing
        self._ahead = ahead
        if np.ptp(ahead) > _MOST_APART:
            self.delays = ()
            warn(
                f"the inputs' rx_time differ by {np.ptp(ahead) / self.rate:.3g} s, too much to line them up by; set "
                "the radios' clocks at one PPS edge"
            )
        else:
            self.delays = tuple((-ahead).astype(int).tolist()) if np.ptp(ahead) > 2 * _JITTER_SAMPLES else ()
        return int(max(moved + missing, key=abs)) if known else 0

    def _ports_of(self, stamps: list[Tag]) -> list[int] | None:
        count = len(self._ahead)
        if len(stamps) % count == 0:
            self._sources = [each.source for each in stamps[:: len(stamps) // count]]
            return list(range(count))
        tagging = {str(each.source) for each in stamps}
        ports = [port for port, source in enumerate(self._sources) if str(source) in tagging]
        return ports if len(ports) == len(stamps) else None

    def _as_the_first_has_it(self, position: int, time: Any) -> Any:
        """The time of an unknown port. If it is what one of them should show, nothing is missing."""
        if not self._marks:
            return time
        misses = _samples_between(self._marks[-1].time_at(position), time, self.rate) - self._ahead
        port = np.argmin(np.abs(misses))
        return (time[0], time[1] - self._ahead[port] / self.rate) if abs(misses[port]) <= _JITTER_SAMPLES else time


def _samples_between(earlier: Any, later: Any, rate: float) -> int:
    return round(((later[0] - earlier[0]) + (later[1] - earlier[1])) * rate)


def true_rate(tagged: float, given: float | None) -> float:
    """The stream's rate. Stock filters and resamplers pass rx_rate on unchanged, so a tag far from `given` is stale."""
    return float(tagged if given is None or math.isclose(tagged, given, rel_tol=_COERCED) else given)


def is_rate(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and 1 <= value <= _HIGHEST_RATE


def is_time(value: Any) -> bool:
    if not (isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[0], int)):
        return False
    return 0 <= value[0] < 2**63 and isinstance(value[1], int | float) and abs(value[1]) < 2**32
