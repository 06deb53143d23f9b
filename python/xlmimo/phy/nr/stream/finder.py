"""Finding the slots in a stream from the schedule's DM-RS, and following them as the clocks drift."""

import numpy as np

from ..cell import Cell
from ..timing import SlotTiming, find_slot_timing, search_slots, timing_period
from .cutter import Slot, SlotCutter, first_slot_from

NOT_FOUND = "the schedule's DM-RS do not show; check the sample rate, the centre, cell_id and the DM-RS settings"
_WINDOW_SLOTS = 8  # Searched at once.
_MOST_HELD = 1 << 25  # Values of all antennas: 256 MiB.
_LONGEST_PAUSE = 199  # Slots between searches. A prime, so that they do not keep to one slot of the period.
_CHECK_SECONDS = 0.25  # Clocks 1 ppm apart drift by a tenth of a 30 kHz prefix in this time.
_MISSES_PER_SEARCH = 8  # A search costs far more than a check, and the UEs may only be idle.


class SlotFinder(SlotCutter):
    """Where it looks depends on the samples alone, and never on how they were divided up or on any result.

    Searches are costly, so they grow sparser. Once one succeeds, the slots since the search before it come too.
    """

    def __init__(self, cell: Cell, num_antennas: int) -> None:
        super().__init__(cell.carrier, num_antennas)
        self._cell, self._length = cell, cell.carrier.slot_length(0)
        used = [slot for slot, grants in enumerate(cell.schedule) if grants]
        longest_wait = int(np.diff([*used, used[0] + len(cell.schedule)]).max())
        self._span = (longest_wait + 1) * self._length  # Always holds a whole slot with grants.
        if self._span * num_antennas > 2 * _MOST_HELD:
            raise ValueError(
                f"grants {longest_wait} slots apart are too sparse to search for on {num_antennas} antennas; "
                "give the start of a slot instead"
            )
        self._longest_pause = min(_LONGEST_PAUSE * self._length, _MOST_HELD // num_antennas)
        self._search_at = self._since = self._pause = self._searched_to = self._check_at = self._misses = 0

    def gap(self, missing: int, skipped: int = 0) -> None:
        if missing < 0:  # The clock was set, or a recording began again.
            self._origin, self._next, self._pause, self._search_at = None, 0, 0, 0
        super().gap(missing, skipped)
        self._since, self._search_at = self.position, max(self._search_at, self.position)

    def _needed(self) -> int:
        if not self.is_placed:
            return self._search_at + self._span
        return self._start(self._next) + self._span if self._check_is_due() else super()._needed()

    def _cut(self, held: np.ndarray, ends: bool) -> list[Slot]:
        if not self.is_placed and not self._acquire(held, ends):
            self._keep(self._since)
            return []
        slots = []
        while ends or self.position >= self._needed():
            if self._check_is_due():
                self._check(held)
            if not (slot := self._take(held)):
                break
            slots.append(slot)
        self._keep(self._start(self._next))
        return slots

    def _acquire(self, held: np.ndarray, ends: bool) -> bool:
        while self._search_at + self._span <= self.position:
            if self._search(held, self._search_at, self._since):
                return True
            self._since, self._search_at = self._search_at, self._search_at + self._span - self._length + self._pause
            self._pause = min(self._pause + self._pause // 4 + self._length // 4, self._longest_pause)
        unseen = ends and self._searched_to < self.position
        return unseen and self._search(held, max(self.position - self._span, self._since), self._since)

    def _search(self, held: np.ndarray, start: int, since: int) -> bool:
        """Look in a span from `start`, and if a slot is there, go on from the first after `since`."""
        self._searched_to, step = start + self._span, (_WINDOW_SLOTS - 1) * self._length
        for first in range(start, start + self._span - self._length, step):
            window, offset = self._window(held, first, min(first + step + self._length, start + self._span))
            if len(window) >= self._length and (found := find_slot_timing(window, self._cell)):
                self._adopt(found._replace(start=offset + found.start), max(since - len(self._slack), self._first))
                return True
        return False

    def _window(self, held: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, int]:
        start = max(start - len(self._slack), self._first)
        return held[start - self._first : stop - self._first], start

    def _adopt(self, found: SlotTiming, since: int) -> None:
        """The DM-RS tell a slot's number only within their period, and the numbers given must not go back."""
        carrier, period = self._carrier, timing_period(self._cell)
        periods = (found.start - since) // carrier.slot_start(period) + 1
        origin = found.start - carrier.slot_start(found.slot_number + periods * period)
        slot = first_slot_from(carrier, since - origin)
        self.place(self._next + (slot - self._next) % period, origin + carrier.slot_start(slot))
        self._check_at, self._misses = found.start + round(_CHECK_SECONDS * carrier.sample_rate), 0

    def _check_is_due(self) -> bool:
        return self._start(self._next) >= self._check_at and bool(self._cell.grants(self._next))

    def _check(self, held: np.ndarray) -> None:
        """Look for the next slot within a prefix of where it should be; failing that, now and then, anywhere."""
        slot, start, slack = self._next, self._start(self._next), len(self._slack)
        window, offset = self._window(held, start, self._start(slot + 1) + slack)
        if len(window) < self._length:
            return
        self._check_at = start + round(_CHECK_SECONDS * self._carrier.sample_rate)
        if found := search_slots(window, self._cell, [slot]):
            self._misses = 0
            self.place(slot, offset + found.start)
            return
        self._misses += 1
        if self._misses % _MISSES_PER_SEARCH == 1:
            self._search(held, start, start)
