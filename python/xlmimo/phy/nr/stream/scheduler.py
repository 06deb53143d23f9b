"""Matching slots with their grants, and keeping HARQ right when some are lost."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...core.pool import OrderedPool, worker_count
from ..cell import Cell, as_grants, check_slot
from ..grant import Grant
from ..receiver import PuschReceiver
from ..result import PuschResult
from .cutter import Slot

MAX_ANNOUNCED = 1 << 16  # Slots whose grants wait for their samples.
_HELD_SECONDS, _HELD_VALUES = 0.1, 1 << 25  # Of samples that wait for their grants: 256 MiB.
_BATCH_VALUES, _LARGEST_BATCH = 1 << 20, 32


class Granted(NamedTuple):
    slot: Slot
    grants: tuple[Grant, ...]


Job = Callable[[], list[PuschResult]]


def slot_pool(receiver: PuschReceiver, workers: int | None) -> OrderedPool:
    values = receiver.num_antennas * receiver.carrier.slot_length(0)
    return OrderedPool(worker_count(workers), min(math.ceil(_BATCH_VALUES / values), _LARGEST_BATCH))


class SlotScheduler:
    """A slot's grants are those announced for it, or else the cell's. Slots come out in their order.

    lose: is told how many slots with grants were lost, and why.
    takes_announcements: keep the latest slots that have no grants, in case theirs come late.
    """

    def __init__(
        self,
        receiver: PuschReceiver,
        cell: Cell | None,
        lose: Callable[[int, str], None],
        takes_announcements: bool = False,
    ) -> None:
        self._receiver, self._schedule, self._lose = receiver, cell.schedule if cell else ((),), lose
        carrier = receiver.carrier
        held = min(
            round(_HELD_SECONDS * 1000 * carrier.slots_per_subframe),
            math.ceil(_HELD_VALUES / (receiver.num_antennas * carrier.slot_length(0))),
        )
        self._held: deque[Slot] = deque(maxlen=held * takes_announcements)
        self._announced: dict[int, tuple[Grant, ...]] = {}
        self._newest: int | None = None

    def offer(self, slot: Slot) -> Granted | None:
        """The stream's next slot."""
        if self._newest is None or slot.number != self._newest + 1:
            self._skip_to(slot.number, "their samples did not all come")
        self._newest = slot.number
        grants = self._announced.pop(slot.number, self._schedule[slot.number % len(self._schedule)])
        if not grants:
            self._held.append(slot)
            return None
        self._held.clear()
        return Granted(slot, grants)

    def announce(self, number: int, grants: Sequence[Grant]) -> Granted | None:
        """Add grants to a slot. If its samples were waiting for them, it is ready."""
        grants = as_grants([*self._announced.get(number, ()), *grants])
        check_slot(self._receiver.carrier, grants)
        if self._newest is None or number > self._newest:
            if number not in self._announced and len(self._announced) >= MAX_ANNOUNCED:
                raise ValueError(f"grants for {MAX_ANNOUNCED} slots are waiting; send them nearer to their time")
            self._announced[number] = grants
        elif grants and self._held and self._held[0].number <= number:
            while (slot := self._held.popleft()).number < number:
                pass
            return Granted(slot, grants)
        elif grants:
            self.forget(grants)
            raise ValueError(
                f"grants for slot {number} came at slot {self._newest}, which is too late; send them sooner and in "
                "order, and count slots on from frame to frame"
            )
        return None

    def defer(self, granted: Granted, shed_level: int = 0) -> Job:
        """Call this, or `forget` its grants, for each slot as it comes out. `shed_level` is as in `Effort.shed`."""
        slot, grants = granted
        try:
            job = self._receiver.defer(slot.samples, grants, slot.number)
            job.effort = job.effort.shed(shed_level)
            return job
        except ValueError as error:
            reason = f"in slot {slot.number}, {error}"
        # A reserved MCS has no size once its first transmission is lost, and that must not cost the other UEs.
        sized = tuple(grant for grant in grants if grant.tbs is not None)
        self._lose(1, reason)
        if len(sized) < len(grants):
            return self.defer(Granted(slot, sized), shed_level)
        self.forget(grants)
        return list

    def forget(self, grants: Sequence[Grant]) -> None:
        """These will not be received, so a retransmission must not meet what came before them."""
        self._receiver._pass_over(grants)

    def finish(self, unfinished: int | None) -> None:
        """The stream has ended, perhaps within a slot."""
        if unfinished is not None:
            self._newest = unfinished - 1 if self._newest is None else self._newest
            self._skip_to(unfinished + 1, "the stream ended")
        if waiting := sum(map(bool, self._announced.values())):
            self._lose(waiting, f"the stream ended before slot {min(self._announced)}, for which grants had come")
        self._announced.clear()

    def _skip_to(self, number: int, cause: str) -> None:
        self._held.clear()
        passed = {each: self._announced.pop(each) for each in sorted(self._announced) if each < number}
        missed = range(number if self._newest is None else self._newest + 1, number)
        if self._newest is not None and number <= self._newest:  # Time has gone back, so nothing held is in order.
            self._receiver.forget()
        scheduled = [self._schedule[each % len(self._schedule)] for each in missed[: len(self._schedule)]]
        for grants in (*passed.values(), *scheduled):
            self.forget(grants)
        count = self._scheduled(missed) + sum(
            bool(grants) - self._scheduled(range(each, each + (each in missed))) for each, grants in passed.items()
        )
        if count:
            first = min(missed.start, *passed, number)
            span = f"slot {first} is" if first == number - 1 else f"slots {first} to {number - 1} are"
            self._lose(count, f"{span} lost, as {cause}")

    def _scheduled(self, slots: range) -> int:
        """How many of them have grants. A clock that is set can pass over years."""
        period = len(self._schedule)
        return sum(
            len(slots[index::period]) for index, each in enumerate(slots[:period]) if self._schedule[each % period]
        )
