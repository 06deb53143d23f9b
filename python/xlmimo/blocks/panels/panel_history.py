"""What the data says of panels' packets: which are of one frame, and which of a frame that has been given."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Set
from itertools import islice
from typing import Any, NamedTuple

from ...phy.panel_sample import Sample

_MOST_FRAMES, _MOST_BYTES = 512, 64 << 20


class Arrival(NamedTuple):
    """A panel's packet. Packets whose `place` differs by no more than `slack` belong to one frame."""

    place: float
    slack: float
    size: int
    content: Any
    sample: Sample | None = None
    serial: int = 0  # Counts the panel's packets from 1.

    def is_at(self, place: float) -> bool:
        return abs(self.place - place) <= self.slack


class Given(NamedTuple):
    place: float
    serials: Mapping[int, int]  # Of the packets that made it, by panel.
    sample: Sample


class History:
    def __init__(self) -> None:
        self._frames: deque[Given] = deque()
        self._bytes, self._furthest = 0, -math.inf

    def add(self, frame: Given) -> None:
        self._frames.append(frame)
        self._bytes, self._furthest = self._bytes + frame.sample.nbytes, max(self._furthest, frame.place)
        while len(self._frames) > _MOST_FRAMES or self._bytes > _MOST_BYTES:
            self._bytes -= self._frames.popleft().sample.nbytes

    def clear(self) -> None:
        self._frames.clear()
        self._bytes, self._furthest = 0, -math.inf

    def has(self, panel: int, arrival: Arrival, from_this_panel: bool = False) -> bool:
        """By both place and data. A panel that gives those again under a new serial number is playing a loop."""
        return arrival.place <= self._furthest + arrival.slack and any(
            arrival.is_at(each.place)
            and each.serials.get(panel, None if from_this_panel else arrival.serial) == arrival.serial
            and are_alike(each.sample, arrival.sample)
            for each in reversed(self._frames)
        )

    def last_from(self, panels: Set[int]) -> Sample | None:
        return next((each.sample for each in reversed(self._frames) if each.serials.keys() & panels), None)

    def given_by_others(
        self, sample: Sample, panels: Set[int], latest: int | None = None, if_unsure: bool = False
    ) -> frozenset[int] | None:
        """The other panels that have given this frame, at any place, if any have."""
        in_step = set(panels)  # What others gave before they were last in step with these cannot come again.
        for each in islice(reversed(self._frames), latest):
            if each.serials.keys() & panels:
                in_step |= each.serials.keys()
            elif not each.serials.keys() <= in_step:
                alike = are_alike(each.sample, sample)
                if alike or (alike is None and if_unsure):
                    return frozenset(each.serials)
        return None


def are_alike(first: Sample | None, second: Sample | None) -> bool | None:
    """Whether they are of one frame, or None if that cannot be told."""
    return None if first is None or second is None else first.is_of_the_frame_of(second)


def strongest(samples: Iterable[Sample | None]) -> Sample | None:
    known = [sample for sample in samples if sample]
    return max(known, key=lambda sample: sample.strength) if len(known) > 1 else next(iter(known), None)


def groups_that_agree(samples: Mapping[int, Sample | None], suspects: Set[int]) -> list[set[int]]:
    """Panels agree unless the data shows otherwise; a suspect agrees only if the data shows that it does."""
    groups, left = [], dict(samples)
    while len(left) > 1:
        trusted = [sample for index, sample in left.items() if index not in suspects]
        reference, group = strongest(trusted or left.values()), set()
        for index, sample in left.items():
            alike = sample is reference or are_alike(reference, sample)
            if (sample is None and not trusted) or alike or (alike is None and index not in suspects):
                group.add(index)
        groups.append(group)
        left = {index: sample for index, sample in left.items() if index not in group}
    return [*groups, set(left)] if left else groups


def rank(panels: Set[int]) -> tuple[int, int]:
    """Of two groups that disagree, the larger is kept, or else the one with the lowest input."""
    return len(panels), -min(panels)
