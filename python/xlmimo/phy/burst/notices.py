"""Saying in words what was done about antennas that disagree."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np

from .frame import Frame

_MOST_NAMED = 6


class AntennaNotices:
    """Each fault is told once, however many frames have it."""

    def __init__(self, frame: Frame) -> None:
        self._tolerance = frame.prefix / 2 + 2  # Delays move this much with the channel.
        self._delays: np.ndarray | None = None
        self._left_out: set[int] = set()

    def on_change(self, delays: Sequence[int], left_out: Sequence[int]) -> Iterator[str]:
        if delays and (self._delays is None or np.abs(self._delays - delays).max() > self._tolerance):
            self._delays = np.array(delays)
            runs = [
                (delay, [antenna for antenna, _ in run]) for delay, run in groupby(enumerate(delays), lambda x: x[1])
            ]
            named = [
                f"{_named(run)} {abs(delay)} samples {'late' if delay > 0 else 'early'}" for delay, run in runs if delay
            ]
            yield (
                f"the antennas do not start together, and were lined up: {_listed(named)}. Start the radios at one "
                "time from a shared PPS"
            )
        if new := sorted(set(left_out) - self._left_out):
            self._left_out.update(new)
            yield (
                f"left out antenna{'s' * (len(new) > 1)} {_listed(map(str, new))}, which would mislead: I and Q are "
                "swapped, or the carrier offset or the timing is not the others'. Check the cables, and that the "
                "radios share a reference"
            )


def _named(run: list[int]) -> str:
    return f"antenna {run[0]} is" if len(run) == 1 else f"antennas {run[0]} to {run[-1]} are"


def _listed(entries: Iterable[str]) -> str:
    named = list(entries)
    more = len(named) - _MOST_NAMED
    return ", ".join(named[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
