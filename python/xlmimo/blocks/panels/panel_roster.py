"""Which panels' packets make one frame, and how long a panel is waited for."""

import bisect
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_QUEUE_BYTES = 256 << 20
_REMEMBERED_FRAMES = 1 << 16


class Arrival(NamedTuple):
    """A panel's packet. Packets whose `place` differs by no more than `slack` belong to one frame."""

    place: float
    slack: float
    size: int
    content: Any


@dataclass
class _Panel:
    queue: deque[tuple[float, Arrival]] = field(default_factory=deque)
    size: int = 0
    last_place: float = -math.inf
    awaited: bool = True
    restarted: bool = False

    def take(self) -> Arrival:
        arrival = self.queue.popleft()[1]
        self.size -= arrival.size
        self.last_place = arrival.place
        return arrival


class Roster:
    """A frame waits up to `timeout` for each panel that had the previous one. A panel that runs out of time is not
    waited for again until it shows that it can keep up, so one that is dead or slow delays a single frame.

    Times are those of the caller's clock, which should run only while it has nothing to do but wait.
    """

    def __init__(self, num_panels: int, timeout: float, drop: Callable[[str], None]) -> None:
        self._panels = [_Panel() for _ in range(num_panels)]
        self._timeout, self._drop = timeout, drop
        self._past: list[tuple[float, float]] = []  # The place of each frame sent on, and when it first came.

    @property
    def waiting(self) -> bool:
        return any(panel.queue for panel in self._panels)

    @property
    def leader(self) -> int:
        """A panel that is keeping up."""
        return next((index for index, panel in enumerate(self._panels) if panel.awaited), 0)

    def has_room(self, index: int) -> bool:
        return self._panels[index].size < _QUEUE_BYTES

    def add(self, index: int, arrival: Arrival, now: float) -> None:
        self._panels[index].queue.append((now, arrival))
        self._panels[index].size += arrival.size

    def next_frame(self, now: float) -> dict[int, Any] | None:
        """The content of the next frame by panel, once it is whole or its time is up."""
        self._discard_late()
        self._follow_restart(now)
        heads = {index: each.queue[0] for index, each in enumerate(self._panels) if each.queue and not each.restarted}
        if not heads:
            return None
        first = min((arrival for _, arrival in heads.values()), key=lambda arrival: arrival.place)
        members = [index for index, (_, arrival) in heads.items() if arrival.place <= first.place + first.slack]
        since = min(heads[index][0] for index in members)
        silent = [panel for panel in self._panels if not panel.queue]
        if any(panel.awaited for panel in silent) and now - since < self._timeout:
            return None

        contents = {index: self._panels[index].take().content for index in members}
        for index, panel in enumerate(self._panels):
            # A panel that has gone on to a later frame merely missed this one, and needs no time-out to tell.
            panel.awaited = index in members or (index in heads and panel.awaited)
            if panel.restarted:
                panel.restarted, panel.last_place = False, -math.inf
        self._past.append((first.place, since))
        if len(self._past) > 2 * _REMEMBERED_FRAMES:
            del self._past[:_REMEMBERED_FRAMES]
        return contents

    def _discard_late(self) -> None:
        for index, panel in enumerate(self._panels):
            while panel.queue and self._past and (head := panel.queue[0][1]).place <= self._past[-1][0] + head.slack:
                if head.place <= panel.last_place:
                    panel.restarted = True
                    break
                came = panel.queue[0][0]
                panel.take()
                at = bisect.bisect_left(self._past, (head.place - head.slack,))
                place, since = self._past[min(at, len(self._past) - 1)]
                # With a margin, or a panel at the limit would come and go and cost a time-out each time.
                panel.awaited = abs(place - head.place) <= head.slack and came - since < self._timeout / 2
                self._drop(f"panel {index} is late with a frame")

    def _follow_restart(self, now: float) -> None:
        """A panel that counts from the start again is late if the others go on, and the new count if they do not."""
        restarted = [panel for panel in self._panels if panel.restarted]
        if not restarted or any(panel.queue and not panel.restarted for panel in self._panels):
            return
        others = any(panel.awaited and not panel.restarted for panel in self._panels)
        if not others or now - min(panel.queue[0][0] for panel in restarted) >= self._timeout:
            self._past.clear()
            for panel in self._panels:
                panel.restarted, panel.awaited, panel.last_place = False, True, -math.inf
