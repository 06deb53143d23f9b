"""What the data says of panels' packets: which are of one frame, and which of a frame that has been given."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Set
from itertools import islice
from typing import Any, NamedTuple

from ...phy.panels.excerpt import Excerpt

_MOST_FRAMES, _MOST_BYTES = 512, 64 << 20


class Arrival(NamedTuple):
    """A panel's packet. Packets whose `place` differs by no more than `slack` belong to one frame."""

    place: float
    slack: float
    size: int
    content: Any
    excerpt: Excerpt
    serial: int  # Counts the panel's packets from 1.

    def is_at(self, place: float) -> bool:
        return abs(self.place - place) <= self.slack


class OutputFrame(NamedTuple):
    place: float
    serials: Mapping[int, int]  # Of the packets that made it, by panel.
    excerpt: Excerpt


class History:
    def __init__(self) -> None:
        self._frames: deque[OutputFrame] = deque()
        self._bytes, self._furthest = 0, -math.inf

    def add(self, frame: OutputFrame) -> None:
        self._frames.append(frame)
        self._bytes, self._furthest = self._bytes + frame.excerpt.nbytes, max(self._furthest, frame.place)
        while len(self._frames) > _MOST_FRAMES or self._bytes > _MOST_BYTES:
            self._bytes -= self._frames.popleft().excerpt.nbytes

    def clear(self) -> None:
        self._frames.clear()
        self._bytes, self._furthest = 0, -math.inf

    def has(self, panel: int, arrival: Arrival, from_this_panel: bool = False) -> bool:
        """Whether this packet's frame has been output at its place.

        The same frame under a new serial number does not count: that panel is playing a recording in a loop.
        """
        return arrival.place <= self._furthest + arrival.slack and any(
            arrival.is_at(each.place)
            and each.serials.get(panel, None if from_this_panel else arrival.serial) == arrival.serial
            and each.excerpt.is_same_frame(arrival.excerpt)
            for each in reversed(self._frames)
        )

    def last_from(self, panels: Set[int]) -> Excerpt | None:
        return next((each.excerpt for each in reversed(self._frames) if each.serials.keys() & panels), None)

    def given_by_others(
        self, excerpt: Excerpt, panels: Set[int], latest: int | None = None, if_unsure: bool = False
    ) -> frozenset[int] | None:
        """The other panels that have given this frame, at any place, if any have."""
        in_step = set(panels)  # What others gave before they were last in step with these cannot come again.
        for each in islice(reversed(self._frames), latest):
            if each.serials.keys() & panels:
                in_step |= each.serials.keys()
            elif not each.serials.keys() <= in_step:
                alike = each.excerpt.is_same_frame(excerpt)
                if alike or (alike is None and if_unsure):
                    return frozenset(each.serials)
        return None


def strongest(excerpts: Iterable[Excerpt]) -> Excerpt:
    first, *others = excerpts
    return max(first, *others, key=lambda excerpt: excerpt.strength) if others else first


def groups_that_agree(excerpts: Mapping[int, Excerpt], suspects: Set[int]) -> list[set[int]]:
    """Panels agree unless the data shows otherwise; a suspect agrees only if the data shows that it does."""
    groups, left = [], dict(excerpts)
    while left:
        trusted = [excerpt for index, excerpt in left.items() if index not in suspects]
        reference, group = strongest(trusted or left.values()), set()
        for index, excerpt in left.items():
            alike = excerpt is reference or reference.is_same_frame(excerpt)
            if alike or (alike is None and index not in suspects):
                group.add(index)
        groups.append(group)
        left = {index: excerpt for index, excerpt in left.items() if index not in group}
    return groups


def rank(panels: Set[int]) -> tuple[int, int]:
    """Of two groups that disagree, the larger is kept, or else the one with the lowest input."""
    return len(panels), -min(panels)
