"""Which panels' packets make one frame, and how long a panel is waited for."""

import bisect
import math
from collections import deque
from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from ...phy.panels.excerpt import Excerpt
from .panel_history import Arrival, History, OutputFrame, groups_that_agree, rank, strongest

_QUEUE_BYTES = 256 << 20
_REMEMBERED_FRAMES = 1 << 16
# Packets of another panel in which a frame is sought: when that panel has just gone missing, and from then on.
_FIRST_LOOK_AHEAD, _LOOK_AHEAD = 256, 16
_OUT_OF_STEP_PACKETS = 256  # That are kept of such a panel. The history must hold as many frames.


@dataclass
class _Panel:
    queue: deque[tuple[float, Arrival]] = field(default_factory=deque)
    size: int = 0
    last_place: float = -math.inf
    last: Arrival | None = None
    awaited: bool = True
    restarted: bool = False
    look_ahead: int = _FIRST_LOOK_AHEAD
    in_step: bool = True  # Until the data shows that its places are not those of the others.

    def take(self) -> Arrival:
        arrival = self.queue.popleft()[1]
        self.size -= arrival.size
        self.last_place, self.last = arrival.place, arrival._replace(content=None)
        return arrival

    def upcoming(self, count: int | None = None) -> Iterable[Arrival]:
        return (arrival for _, arrival in islice(self.queue, count))


class Roster:
    """A frame waits up to `timeout` for each panel that had the previous one. A panel that runs out of time is not
    waited for again until it shows that it can keep up, so one that is dead or slow delays a single frame.

    A panel is out of step once it has had another frame at a frame's place, or the same frame at another place. It is
    then left out until both agree again, and gives frames by itself only while the others are silent.

    Times are those of the caller's clock, which should run only while it has nothing to do but wait.
    """

    def __init__(self, num_panels: int, timeout: float, drop: Callable[[str], None]) -> None:
        self._panels = [_Panel() for _ in range(num_panels)]
        self._timeout, self._drop = timeout, drop
        self._past: list[tuple[float, float]] = []  # The place of each frame sent on, and when it first came.
        self._history = History()
        self._others_are_silent = False
        self._last_frame_time = -math.inf  # Of a frame from panels in step.

    @property
    def waiting(self) -> bool:
        return any(panel.queue for panel in self._panels)

    @property
    def leader(self) -> int:
        """A panel that is keeping up."""
        return max(range(len(self._panels)), key=lambda i: (self._panels[i].awaited, self._panels[i].in_step))

    def has_room(self, index: int) -> bool:
        return self._panels[index].size < _QUEUE_BYTES

    def add(self, index: int, arrival: Arrival, now: float) -> None:
        self._panels[index].queue.append((now, arrival))
        self._panels[index].size += arrival.size

    def next_frame(self, now: float) -> dict[int, Any] | None:
        """The content of the next frame by panel, once it is whole or its time is up."""
        while True:
            self._discard_late()
            self._follow_restart(now)
            panels = enumerate(self._panels)
            heads = {
                index: each.queue[0] for index, each in panels if each.queue and each.in_step and not each.restarted
            }
            members = self._take_next(heads, now) if heads else self._take_out_of_step(now)
            if members is None:
                return None
            if members:
                return {index: arrival.content for index, arrival in members.items()}

    def _take_next(self, heads: dict[int, tuple[float, Arrival]], now: float) -> dict[int, Arrival] | None:
        """None while it must wait, and empty if the packets at the next place are dropped."""
        first = min((arrival for _, arrival in heads.values()), key=lambda arrival: arrival.place)
        present = [index for index, (_, arrival) in heads.items() if arrival.is_at(first.place)]
        since = min(heads[index][0] for index in present)
        if any(panel.awaited and not panel.queue for panel in self._panels) and now - since < self._timeout:
            return None

        present += [
            index for index, each in enumerate(self._panels) if not each.in_step and self._skip_to(index, first)
        ]
        members = self._agreeing({index: self._panels[index].take() for index in sorted(present)})
        self._others_are_silent, self._last_frame_time = False, now
        if not self._is_new(members):
            return {}
        for index, panel in enumerate(self._panels):
            # A panel that has gone on to a later frame merely missed this one, and needs no time-out to tell.
            panel.awaited = index in present or (index in heads and panel.awaited and panel.in_step)
            panel.look_ahead = _FIRST_LOOK_AHEAD if index in present else _LOOK_AHEAD
            if panel.restarted:
                panel.restarted, panel.last_place = False, -math.inf
            while not panel.in_step and panel.queue and self._is_stale(index, now):
                self._leave_out(index, panel.take())
        self._past.append((first.place, since))
        if len(self._past) > 2 * _REMEMBERED_FRAMES:
            del self._past[:_REMEMBERED_FRAMES]
        self._remember(members)
        return members

    def _skip_to(self, index: int, frame: Arrival) -> bool:
        """Bring to the front this panel's packet for that place, if it has one."""
        panel = self._panels[index]
        before = next((count for count, arrival in enumerate(panel.upcoming()) if arrival.is_at(frame.place)), None)
        for _ in range(before or 0):
            self._leave_out(index, panel.take())
        return before is not None

    def _agreeing(self, arrivals: dict[int, Arrival]) -> dict[int, Arrival]:
        suspects = {index for index in arrivals if not self._panels[index].in_step}
        groups = groups_that_agree({index: arrival.excerpt for index, arrival in arrivals.items()}, suspects)
        kept = max(groups, key=lambda group: (len(group), bool(group - suspects), rank(group)))
        for index, arrival in arrivals.items():
            self._panels[index].in_step = index in kept
            if index not in kept:
                self._leave_out(index, arrival)
        return {index: arrival for index, arrival in arrivals.items() if index in kept}

    def _is_new(self, members: dict[int, Arrival]) -> bool:
        """Whether to give this frame, which other panels may have given, or may hold, at another place."""
        ours = frozenset(members)
        if len(ours) == len(self._panels) or not (excerpt := self._identifying(members)):
            return True
        given_by = self._history.given_by_others(excerpt, ours)
        if not (others := given_by or self._holders_of(excerpt, ours)):
            return True
        kept = max(ours, others, key=rank)
        for index in ours | others:
            self._panels[index].in_step = index in kept
        if kept is ours and not given_by:
            return True
        for index, arrival in members.items():
            self._leave_out(index, arrival)
        return False

    def _identifying(self, members: dict[int, Arrival]) -> Excerpt | None:
        """An excerpt by which to know this frame; None if the frames beside it look the same, as test patterns do."""
        excerpt = strongest(arrival.excerpt for arrival in members.values())
        index = min(members)
        following = [each.excerpt for each in self._panels[index].upcoming(1) if each.serial != members[index].serial]
        beside = [*following, self._history.last_from(members.keys())]
        return None if any(other and excerpt.is_same_frame(other) for other in beside) else excerpt

    def _holders_of(self, excerpt: Excerpt, besides: Set[int]) -> frozenset[int]:
        """Of the panels in step that have this frame waiting, the best group that has it at one place."""
        held = [
            (index, arrival)
            for index, panel in enumerate(self._panels)
            if index not in besides and panel.in_step
            for arrival in panel.upcoming(panel.look_ahead)
            if excerpt.is_same_frame(arrival.excerpt)
        ]
        groups = (frozenset(index for index, other in held if other.is_at(arrival.place)) for _, arrival in held)
        return max(groups, key=rank, default=frozenset())

    def _take_out_of_step(self, now: float) -> dict[int, Arrival] | None:
        """As `_take_next`, from a panel that is out of step. Its place is on another time base, so `_past` stays."""
        heads = {index: each.queue[0] for index, each in enumerate(self._panels) if each.queue and not each.in_step}
        if not heads:
            return None
        index = min(heads)
        if not self._others_are_silent and now - heads[index][0] < self._timeout:
            return None
        arrival = self._panels[index].take()
        is_leftover = heads[index][0] < self._last_frame_time + self._timeout  # And so likely to have been given.
        is_repeat = self._history.has(index, arrival)
        if is_repeat or self._history.given_by_others(arrival.excerpt, {index}, if_unsure=is_leftover):
            self._leave_out(index, arrival)
            return {}
        self._others_are_silent = True
        for other, panel in enumerate(self._panels):
            panel.awaited = other == index
        self._remember({index: arrival})
        return {index: arrival}

    def _is_stale(self, index: int, now: float) -> bool:
        queue = self._panels[index].queue
        return len(queue) > _OUT_OF_STEP_PACKETS or now - queue[0][0] >= self._timeout or not self.has_room(index)

    def _remember(self, members: dict[int, Arrival]) -> None:
        excerpt = strongest(arrival.excerpt for arrival in members.values())
        serials = {index: arrival.serial for index, arrival in members.items()}
        self._history.add(OutputFrame(members[min(members)].place, serials, excerpt))

    def _leave_out(self, index: int, arrival: Arrival) -> None:
        self._drop(
            f"panel {index} is out of step with the others: its frame at {arrival.place:.15g} is not theirs at that "
            "place. Give all panels' radios the same time, or start the panels together"
        )

    def _discard_late(self) -> None:
        for index, panel in enumerate(self._panels):
            if not panel.in_step and panel.queue and self._history.has(index, panel.queue[-1][1]):
                while len(panel.queue) > 1:
                    self._leave_out(index, panel.take())
                panel.in_step, panel.last_place = True, -math.inf
            while panel.in_step and panel.queue and not panel.restarted:
                came, head = panel.queue[0]
                is_past = bool(self._past) and head.place <= self._past[-1][0] + head.slack
                if is_past and head.place > panel.last_place:
                    if self._has_another_time_base(index, came):
                        panel.in_step = panel.awaited = False
                    else:
                        self._drop_late(index, came)
                elif self._history.has(index, head) and not self._plays_again(index):
                    panel.take()
                    self._drop(f"panel {index} repeats a frame that has been given")
                else:
                    panel.restarted = is_past
                    break

    def _has_another_time_base(self, index: int, came: float) -> bool:
        """Whether a panel whose next place is past has another count or clock, and is not merely late."""
        last, head = self._panels[index].last, self._panels[index].queue[0][1]
        if self._history.has(index, head):
            return False
        if came >= self._last_frame_time + self._timeout and not head.is_at(self._past_at(head)[0]):
            return True
        # Its newest frame may not have come from the others yet, but the one before has.
        earlier = [last] if last and not self._history.has(index, last) else []
        return any(self._history.given_by_others(each.excerpt, {index}, _LOOK_AHEAD) for each in [head, *earlier])

    def _past_at(self, arrival: Arrival) -> tuple[float, float]:
        at = bisect.bisect_left(self._past, (arrival.place - arrival.slack,))
        return self._past[min(at, len(self._past) - 1)]

    def _plays_again(self, index: int) -> bool:
        """Whether it begins once more the very run that it has had, as a simulation with a seed does."""
        panel, head = self._panels[index], self._panels[index].queue[0][1]
        is_first = panel.last is not None and head.serial == 1 < panel.last.serial
        return is_first and self._history.has(index, head, from_this_panel=True)

    def _drop_late(self, index: int, came: float) -> None:
        head = self._panels[index].take()
        place, since = self._past_at(head)
        # With a margin, or a panel at the limit would come and go and cost a time-out each time.
        self._panels[index].awaited = head.is_at(place) and came - since < self._timeout / 2
        self._drop(f"panel {index} is late with a frame")

    def _follow_restart(self, now: float) -> None:
        """A panel that counts from the start again is late if the others go on, and the new count if they do not."""
        in_step = [panel for panel in self._panels if panel.in_step]
        restarted = [panel for panel in in_step if panel.restarted]
        if not restarted or any(panel.queue and not panel.restarted for panel in in_step):
            return
        others = any(panel.awaited and not panel.restarted for panel in in_step)
        if not others or now - min(panel.queue[0][0] for panel in restarted) >= self._timeout:
            self._past.clear()
            if all(self._plays_again(index) for index, panel in enumerate(self._panels) if panel.restarted):
                self._history.clear()
            for panel in self._panels:
                panel.restarted, panel.awaited, panel.last_place = False, True, -math.inf
