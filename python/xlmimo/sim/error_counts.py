"""Counting errors when frames may be missed or invented, and what was sent and received arrives in any order."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..phy.burst.frame import Frame

SENT, RECEIVED = 0, 1
_MAX_WAITING_FRAMES, _MAX_WAITING_BITS = 1 << 16, 1 << 27
_SILENT_SECONDS = 1.0  # Half of what the link monitor shows, so that a dead link shows there as one.


class Entry(NamedTuple):
    """A frame's content, the index of its first sample, and its number; the last two where they are known."""

    content: Any
    start: float | None = None
    number: float | None = None


class Matcher:
    """Pairs frames sent with frames received, and calls `count(sent, received)` with None for a missing partner.

    Frames pair by their first sample where both know it, or else by number, or else in order.

    A receiver that hears nothing says nothing, so no later frame shows that the earlier ones were missed. Once it has
    been silent for a while, the frames sent beyond the most that were ever on their way at once are `overdue`. They
    still wait, so one that does come is counted rightly.
    """

    def __init__(self, frame: Frame, count: Callable[[Any, Any], None]) -> None:
        bits = frame.data_symbols * frame.num_subcarriers * frame.num_users * frame.bits_per_symbol
        self._capacity = min(max(_MAX_WAITING_BITS // bits, 16), _MAX_WAITING_FRAMES)
        self._tolerance = frame.length / 2
        self._count = count
        self._waiting: tuple[deque[Entry], deque[Entry]] = deque(), deque()
        self.ended = [False, False]
        self._lag = 0.0  # Follows the sample clocks as they drift apart.
        self._heard_at: float | None = None
        self._most_on_the_way = self.overdue = 0

    def waiting(self, side: int) -> int:
        """How many frames on this side have yet to find a partner."""
        return len(self._waiting[side])

    def is_full(self, side: int) -> bool:
        """Whether one more frame on this side would make the oldest give up on its partner."""
        return self.waiting(side) >= self._capacity

    def has_no_use_for(self, side: int) -> bool:
        """Whether no further frame on this side can find a partner."""
        return self.ended[1 - side] and not self._waiting[1 - side]

    def add(self, side: int, entry: Entry) -> bool:
        """Take a frame, and tell whether anything was counted."""
        before = sum(map(len, self._waiting)) - self.overdue
        if self.is_full(side):
            self._give_up(side)
        self._waiting[side].append(entry)
        self._settle()
        self._note_silence(side, entry)
        return sum(map(len, self._waiting)) - self.overdue <= before

    def end(self, side: int) -> None:
        """No more frames will come on this side."""
        self.ended[side] = True
        self._settle()
        self.overdue = min(self.overdue, self.waiting(SENT))

    def _note_silence(self, side: int, entry: Entry) -> None:
        now = time.monotonic()
        if side == RECEIVED or self._heard_at is None:
            self._heard_at, self.overdue = now, 0
            self._most_on_the_way = max(self._most_on_the_way, self.waiting(SENT) if side == RECEIVED else 0)
        elif now - self._heard_at >= _SILENT_SECONDS and (entry.start is not None or entry.number is not None):
            self.overdue = max(self.waiting(SENT) - self._most_on_the_way - 1, 0)

    def _settle(self) -> None:
        sent, received = self._waiting
        while sent and received:
            order = self._order(sent[0], received[0])
            if order:
                self._give_up(SENT if order < 0 else RECEIVED)
                continue
            first, second = sent.popleft(), received.popleft()
            if first.start is not None and second.start is not None:
                self._lag = second.start - first.start
            self._count(first.content, second.content)
        while received and self.ended[SENT]:
            self._give_up(RECEIVED)
        while sent and self.ended[RECEIVED]:
            if sent[0].start is None and sent[0].number is None:
                sent.popleft()  # A pattern that repeats for ever does not say how much of it was sent.
            else:
                self._give_up(SENT)

    def _order(self, sent: Entry, received: Entry) -> float:
        """Negative if the frame sent is the earlier, positive if it is the later, and 0 for partners."""
        if sent.start is not None and received.start is not None:
            apart = sent.start + self._lag - received.start
            return apart if abs(apart) >= self._tolerance else 0
        if sent.number is not None and received.number is not None:
            return sent.number - received.number
        return 0

    def _give_up(self, side: int) -> None:
        content = self._waiting[side].popleft().content
        self._count(*((content, None) if side == SENT else (None, content)))


class ErrorCounts:
    """Each user's bit and payload errors. Bits count in the frames found; a missed frame loses its payloads.

    `bits` takes decisions [S * K, N, B]. `payloads[user]` takes bytes, empty where the CRC failed.
    """

    def __init__(self, frame: Frame, count_bits: bool) -> None:
        self._count_bits = count_bits
        widths = np.array([constellation.bits_per_symbol for constellation in frame.constellations])
        self._used = np.arange(frame.bits_per_symbol) < widths[:, None]
        self._frames = dict.fromkeys(("frames", "missed_frames", "false_frames"), 0)
        self._users = {
            name: np.zeros(frame.num_users, np.int64) for name in ("bits", "bit_errors", "payloads", "payload_errors")
        }
        self.bits = Matcher(frame, self._compare_bits)
        self.payloads = [Matcher(frame, self._payload_counter(user)) for user in range(frame.num_users)]
        self._frame_matcher = self.bits if count_bits else self.payloads[0]
        self.announced = (self.bits, self.payloads[-1])  # Once these have counted, so has the frame.

    def totals(self) -> dict[str, Any]:
        """Frames sent, missed and false, and lists by user of bits, payloads and the errors in each."""
        frames, users = dict(self._frames), dict(self._users)
        for name in ("frames", "missed_frames"):
            frames[name] += self._frame_matcher.overdue
        for name in ("payloads", "payload_errors"):
            users[name] = users[name] + [matcher.overdue for matcher in self.payloads]
        return frames | {name: counts.tolist() for name, counts in users.items()}

    def report(self) -> str:
        """The totals as a table."""
        totals = self.totals()
        lines = ["{frames} frames sent, {missed_frames} missed, {false_frames} false".format(**totals)]
        if waiting := self._frame_matcher.waiting(SENT) - self._frame_matcher.overdue:
            lines[0] += f"; stopped before the last {waiting} sent could be counted"
        columns = [["user", *map(str, range(len(self._used))), "all"]]
        for unit, errors, titles in (
            ("bits", "bit_errors", ("bits", "wrong", "BER")),
            ("payloads", "payload_errors", ("payloads", "lost", "PER")),
        ):
            counted, wrong = ([*totals[name], sum(totals[name])] for name in (unit, errors))
            if counted[-1]:
                rates = [f"{some / every:.2e}" if every else "-" for some, every in zip(wrong, counted, strict=True)]
                cells: list[list[Any]] = [counted, wrong, rates]
                columns += [[title, *map(str, own)] for title, own in zip(titles, cells, strict=True)]
        if len(columns) > 1:
            padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
            lines += ["  ".join(row) for row in zip(*padded, strict=True)]
        return "\n".join(lines)

    def _count_frame(self, sent: object, received: object) -> None:
        self._frames["frames"] += sent is not None
        self._frames["missed_frames"] += sent is not None and received is None
        self._frames["false_frames"] += sent is None and received is not None

    def _compare_bits(self, sent: np.ndarray | None, received: np.ndarray | None) -> None:
        self._count_frame(sent, received)
        if sent is not None and received is not None:
            self._users["bits"] += len(sent) * self._used.sum(axis=1)
            self._users["bit_errors"] += ((sent != received).sum(axis=0) * self._used).sum(axis=1)

    def _payload_counter(self, user: int) -> Callable[[bytes | None, bytes | None], None]:
        def compare(sent: bytes | None, received: bytes | None) -> None:
            if user == 0 and not self._count_bits:
                self._count_frame(sent, received)
            if sent is not None:
                self._users["payloads"][user] += 1
                self._users["payload_errors"][user] += sent != received

        return compare
