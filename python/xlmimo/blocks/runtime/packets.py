"""Ports, packets, and the gathering of packets from a stream that arrives in arbitrary pieces."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .tags import FRAME_ID, Tag, from_pmt

MAX_PACKET_BYTES = 4 << 30
_MOST_LOST = 1024  # Places that are kept for packets in a row that have no length tag.


class MalformedPacket(ValueError):
    """Raised by a block's `_process`, or a message handler, to have its input dropped, logged and counted."""


class Port(NamedTuple):
    """What a stream port carries.

    A tagged port carries packets that start with a length tag. An input that is not tagged is cut into packets of
    `packet_items` items, or where that is 0 is handed on as it comes. Optional ports come last.
    """

    dtype: Any
    vlen: int = 1
    tagged: bool = True
    optional: bool = False
    packet_items: int = 0

    @property
    def item_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * self.vlen


@dataclass
class Packet:
    """Items [count, vlen] and their tags, without the length tag. A packet with a `fault` only holds a place."""

    data: np.ndarray
    tags: list[Tag] = field(default_factory=list)
    fault: str | None = None

    def get(self, key: str, default: Any = None) -> Any:
        """The Python value of a tag on the first item; of the last to be added, if there are several."""
        for tag in reversed(self.tags):
            if tag.key == key and tag.offset == 0:
                return from_pmt(tag.value)
        return default

    def tags_without(self, *keys: str) -> list[Tag]:
        return [tag for tag in self.tags if tag.key not in keys]

    def tags_at_start(self) -> list[Tag]:
        """All tags, moved to the first item: for a block whose output items are not its input items."""
        return [tag._replace(offset=0) if tag.offset else tag for tag in self.tags]

    def shaped(self, *shape: int) -> np.ndarray:
        """The items as an array [*shape, vlen], which they must fill exactly."""
        if len(self.data) != math.prod(shape):
            raise MalformedPacket(f"a packet has {len(self.data)} items where the frame has {math.prod(shape)}")
        return self.data.reshape(*shape, -1)


def antenna_ports(num_antennas: int, as_vectors: bool) -> list[Port]:
    """A plain stream for each antenna, or one of vectors."""
    if as_vectors:
        return [Port(np.complex64, num_antennas, tagged=False)]
    return [Port(np.complex64, tagged=False)] * num_antennas


def split_antennas(samples: np.ndarray, as_vectors: bool, tags: Sequence[Tag] = ()) -> list[Packet]:
    """Samples [T, M] as a packet for each of the `antenna_ports`, all with the same tags."""
    return [Packet(part, list(tags)) for part in ([samples] if as_vectors else samples.T)]


class Queued(NamedTuple):
    """A packet that waits for its partners."""

    packet: Packet
    frame_id: Any


class Gatherer:
    """Collects the packets of one input in `queue`. What cannot be a packet is described in `complaints`."""

    def __init__(self, port: Port, len_tag_key: str) -> None:
        self.queue: deque[Queued] = deque()
        self.complaints: list[str] = []
        self._port, self._key = port, len_tag_key
        self._open: Packet | None = None
        self._filled = 0
        self._strays = 0
        self._stray_ids: list[Tag] = []
        self._last_length = 0
        self._skipping = False  # Through the items of a packet that was refused.

    @property
    def straying(self) -> bool:
        """Whether the latest items belong to no packet."""
        return self._strays > 0

    @property
    def unfinished(self) -> bool:
        """Whether items have come that are not yet part of a whole packet."""
        return self._open is not None or self.straying

    @property
    def queued_bytes(self) -> int:
        return sum(entry.packet.data.nbytes for entry in self.queue)

    def push(self, items: np.ndarray, tags: Sequence[Tag]) -> None:
        """Take the next items of the stream, with their tags in order of offset."""
        if not self._port.tagged:
            self._push_untagged(items, tags)
            return
        lengths = {tag.offset: tag.value for tag in tags if tag.key == self._key}
        others = deque(tag for tag in tags if tag.key != self._key)
        edges = sorted({0, *lengths, len(items)})
        for start, stop in pairwise(edges):
            own = []
            while others and others[0].offset < stop:
                own.append(others.popleft())
            if start in lengths:
                self._begin(from_pmt(lengths[start]), [tag for tag in own if tag.offset == start])
            taken = self._fill(items[start:stop], own, start) if self._open else 0
            if not self._skipping:
                self._strays += stop - start - taken
                self._stray_ids += [tag for tag in own if tag.key == FRAME_ID and tag.offset >= start + taken]
                del self._stray_ids[_MOST_LOST:]

    def _push_untagged(self, items: np.ndarray, tags: Sequence[Tag]) -> None:
        start = 0
        while start < len(items):
            if self._open is None:
                self._allocate(self._port.packet_items)
            start += self._fill(items[start:], [tag for tag in tags if tag.offset >= start], start)

    def _begin(self, length: Any, first_tags: list[Tag]) -> None:
        if self._open is not None:
            promised = len(self._open.data)
            self._refuse(f"a packet of {promised} items ends after {self._filled}", self._open.tags)
        if isinstance(length, float) and length.is_integer():
            length = int(length)
        self._account_for_strays(length, any(tag.key == FRAME_ID for tag in first_tags))
        self._skipping = True
        if type(length) is not int or length < 1:
            self._refuse(f"its {self._key} tag is {length!r:.40}, not a positive whole number", first_tags)
        elif length * self._port.item_bytes > MAX_PACKET_BYTES:
            self._refuse(f"{length} items pass the limit of {MAX_PACKET_BYTES >> 30} GiB a packet", first_tags)
        else:
            try:
                self._allocate(length)
                self._skipping = False
            except MemoryError:
                self._refuse(f"there is no memory for {length} items", first_tags)

    def _account_for_strays(self, next_length: Any, next_is_numbered: bool) -> None:
        """Tell packets that lost their length tags, which must keep their places in the order, from mere litter."""
        count, lost = self._strays, [[tag] for tag in self._stray_ids]
        self._strays, self._stray_ids = 0, []
        if not count:
            return
        # With nothing better to go by, a packet is as long as one beside it, and is not the rest of the one before.
        if not lost and not next_is_numbered and not (self._last_length and self._last_length + count == next_length):
            for length in (self._last_length, next_length):
                if type(length) is int and length > 0 and count % length == 0 and count // length <= _MOST_LOST:
                    lost = [[]] * (count // length)
                    break
        fault = f"{count} items lie outside any packet: no {self._key} tag covers them"
        for tags in lost:
            self._refuse(fault, tags)
        if not lost:
            self.complaints.append(fault)

    def _allocate(self, length: int) -> None:
        self._open, self._filled = Packet(np.empty((length, self._port.vlen), self._port.dtype)), 0

    def _fill(self, items: np.ndarray, tags: list[Tag], first_offset: int) -> int:
        packet = self._open
        assert packet is not None
        count = min(len(items), len(packet.data) - self._filled)
        packet.data[self._filled : self._filled + count] = items[:count]
        shift, end = self._filled - first_offset, first_offset + count
        packet.tags += [Tag(at + shift, key, value, source) for at, key, value, source in tags if at < end]
        self._filled += count
        if self._filled == len(packet.data):
            self._last_length = self._filled
            self._enqueue(packet)
        return count

    def _refuse(self, fault: str, tags: list[Tag]) -> None:
        identity = [tag._replace(offset=0) for tag in tags if tag.key == FRAME_ID]
        self._enqueue(Packet(np.empty((0, self._port.vlen), self._port.dtype), identity, fault))

    def _enqueue(self, packet: Packet) -> None:
        frame_id = packet.get(FRAME_ID)
        self.queue.append(Queued(packet, frame_id if isinstance(frame_id, int | float | str) else None))
        self._open = None
