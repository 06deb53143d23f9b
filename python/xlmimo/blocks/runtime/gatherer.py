"""Gathering the packets of one input from a stream that arrives in arbitrary pieces."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from .packets import MAX_PACKET_BYTES, Packet, Port
from .spans import MOST_LOST, Span, damaged_stretch, whole_packets
from .tags import FRAME_ID, Tag, from_pmt

_MIXED_TAGS = 3  # So many faulty packets in a row are less likely than a stream that is cut up another way.


class Queued(NamedTuple):
    """A packet that waits for its partners."""

    packet: Packet
    frame_id: Any


class Gatherer(ABC):
    """Collects packets in `queue`, where one that is damaged keeps its place. Other faults go in `complaints`."""

    straying = False  # Whether the latest items belong to no packet.
    unfinished = False  # Whether items have come that are not yet part of a whole packet.
    last_taken: Any = None  # The frame_id of the last packet to be paired.

    def __init__(self, port: Port, len_tag_key: str) -> None:
        self.queue: deque[Queued] = deque()
        self.complaints: list[str] = []
        self._port, self._key = port, len_tag_key

    @property
    def queued_bytes(self) -> int:
        return sum(entry.packet.data.nbytes for entry in self.queue)

    @abstractmethod
    def push(self, items: np.ndarray, tags: Sequence[Tag]) -> None:
        """Take the next items of the stream, with their tags in order of offset."""

    def _pieces(self, items: np.ndarray, tags: Sequence[Tag]) -> Iterator[tuple[Any, np.ndarray, list[Tag]]]:
        """The items cut at each length tag: its value or None, the items, and their tags from the piece's start."""
        lengths = {tag.offset: tag.value for tag in tags if tag.key == self._key}
        left = deque(tags)
        for start, stop in pairwise(sorted({0, *lengths, len(items)})):
            own = []
            while left and left[0].offset < stop:
                offset, key, value, source = left.popleft()
                if key != self._key:
                    own.append(Tag(offset - start, key, value, source))
            yield lengths.get(start), items[start:stop], own

    def _empty(self, length: int) -> np.ndarray:
        return np.empty((length, self._port.vlen), self._port.dtype)

    def _refuse(self, fault: str, tags: Sequence[Tag] = ()) -> None:
        self._enqueue(Packet(self._empty(0), [tag._replace(offset=0) for tag in tags if tag.key == FRAME_ID], fault))

    def _enqueue(self, packet: Packet) -> None:
        frame_id = packet.get(FRAME_ID)
        self.queue.append(Queued(packet, frame_id if isinstance(frame_id, int | float | str) else None))


def make_gatherer(port: Port, len_tag_key: str) -> Gatherer:
    return (_ByTags if port.tagged else _ByCount)(port, len_tag_key)


class _ByTags(Gatherer):
    """A packet starts at each length tag."""

    def __init__(self, port: Port, len_tag_key: str) -> None:
        super().__init__(port, len_tag_key)
        self._spans = [Span()]  # The last is still growing. There are others only while a fault is being sorted out.
        self._usual = 0  # The length of the last packet that the next tag bore out.

    def push(self, items: np.ndarray, tags: Sequence[Tag]) -> None:
        for length, piece, own in self._pieces(items, tags):
            if length is not None:
                self._spans.append(self._begin(_length_in(length), own))
            span = self._spans[-1]
            room = max(span.promised - span.length, 0)
            if span.packet is not None and room:
                _fill(span.packet, span.length, piece[:room], own)
            if len(piece) > room:
                ids = [tag for tag in own if tag.key == FRAME_ID and tag.offset >= room and span.length + tag.offset]
                span.stray_ids = (span.stray_ids + ids)[:MOST_LOST]
            span.length += len(piece)
        while len(self._spans) > 1 and self._settle_first():
            pass
        if len(self._spans) == 1:
            self._release_early(self._spans[0])
        last = self._spans[-1]
        self.straying = last.length > last.promised and not (last.packet and last.packet.fault)
        self.unfinished = self.straying or last.packet is not None

    def _begin(self, length: Any, tags: list[Tag]) -> Span:
        identity = [tag for tag in tags if tag.key == FRAME_ID and tag.offset == 0]
        if type(length) is not int or length < 1:
            fault = f"its {self._key} tag is {length!r:.40}, not a positive whole number"
        elif length * self._port.item_bytes > MAX_PACKET_BYTES:
            fault = f"{length} items pass the limit of {MAX_PACKET_BYTES >> 30} GiB a packet"
        else:
            try:
                return Span(length, Packet(self._empty(length)), bool(identity))
            except MemoryError:
                fault = f"there is no memory for {length} items"
        return Span(0, Packet(self._empty(0), identity, fault), bool(identity))

    def _release_early(self, span: Span) -> None:
        """Before the next tag, unless the items that follow it may yet make a packet of the usual length."""
        if span.length >= span.promised > 0 and not span.promised < span.length <= self._usual:
            self._release(span)

    def _release(self, span: Span) -> None:
        if span.packet is not None:
            self._enqueue(span.packet)
            span.packet = None

    def _settle_first(self) -> bool:
        """Queue what the first span holds, if that can be told yet."""
        first, following = self._spans[:2]
        is_long = first.packet is None or first.length >= first.promised > 0
        may_be_a_part = first.packet is not None and first.promised < first.length < self._usual
        stretch = (1, 1) if is_long and not may_be_a_part else damaged_stretch(self._spans, self._usual)
        if stretch is None:
            return False
        spans, packets = stretch
        if first.packet is None or (is_long and spans == 1):
            self._settle_long(self._spans.pop(0), following)
            return True
        early_tag = f"a packet of {first.promised} items has the next {self._key} tag after {first.length}"
        fault = first.packet.fault or early_tag
        self._refuse(fault, [tag for tag in first.packet.tags if tag.offset == 0])
        self._keep_places(fault, first.stray_ids, 0 if first.numbered else packets - 1)
        self._spans[:spans] = [Span()] if spans == len(self._spans) else []
        return True

    def _settle_long(self, span: Span, following: Span) -> None:
        """Items past its end are the rest of it, or packets that lost their length tags, or mere litter."""
        extra = span.length - span.promised
        neighbours = following.promised, self._usual
        is_the_rest = 0 < span.promised != following.promised and span.length in neighbours and not span.stray_ids
        if extra > 0 and is_the_rest and span.packet is not None:
            self._refuse(f"a packet of {span.length} items has a {self._key} tag of {span.promised}", span.packet.tags)
            return
        self._release(span)
        if span.promised and (extra == 0 or span.promised == following.promised):
            self._usual = span.promised
        if extra > 0:
            fault = f"{extra} items lie outside any packet: no {self._key} tag covers them"
            lost = 0 if is_the_rest or following.numbered else whole_packets(extra, self._usual or following.promised)
            self._keep_places(fault, span.stray_ids, lost)
            if not (lost or span.stray_ids):
                self.complaints.append(fault)

    def _keep_places(self, fault: str, ids: list[Tag], count: int) -> None:
        """For packets with no length tag: one for each of their frame_id tags, or else `count`."""
        for tags in [[tag] for tag in ids] or [[]] * count:
            self._refuse(fault, tags)


class _ByCount(Gatherer):
    """Every `packet_items` items make a packet. A length tag of a whole number of packets starts one afresh.

    It does not among tags of mixed lengths, as far as those before it, and those after it that have come, show that.
    """

    def __init__(self, port: Port, len_tag_key: str) -> None:
        super().__init__(port, len_tag_key)
        self._packet, self._filled = Packet(self._empty(0)), 0
        self._cut = 0  # Items of the packet before, if that was cut short.
        self._odd_tags = 0  # In a row, of other lengths.

    def push(self, items: np.ndarray, tags: Sequence[Tag]) -> None:
        size = self._port.packet_items
        pieces = list(self._pieces(items, tags))
        lengths = deque(_positive(value) for value, _, _ in pieces if value is not None)
        for value, piece, own in pieces:
            if value is not None and (length := lengths.popleft()):
                if length % size == 0 and self._filled and not self._are_mixed(lengths):
                    self._cut_short()
                self._odd_tags = self._odd_tags + 1 if length % size else 0
            for start in range(-self._filled, len(piece), size):
                if not self._filled:
                    self._packet = Packet(self._empty(size))
                first = max(start, 0)
                part = piece[first : start + size]
                moved = [tag._replace(offset=tag.offset - first) for tag in own if tag.offset >= first]
                _fill(self._packet, self._filled, part, moved)
                self._filled = (self._filled + len(part)) % size
                if not self._filled:
                    self._enqueue(self._packet)
                    self._cut = 0
        self.unfinished = self._filled > 0

    def _are_mixed(self, following: Iterable[int]) -> bool:
        ends = accumulate(islice(following, _MIXED_TAGS), initial=self._filled)
        return self._odd_tags >= _MIXED_TAGS or any(end % self._port.packet_items == 0 for end in ends)

    def _cut_short(self) -> None:
        size = self._port.packet_items
        if self._cut + self._filled == size:  # The two are one packet with a stray tag, and that has its place.
            self._cut = 0
        else:
            self._refuse(f"a {self._key} tag starts a frame after {self._filled} of {size} items", self._packet.tags)
            self._cut = self._filled
        self._filled = 0


def _length_in(tag_value: Any) -> Any:
    length = from_pmt(tag_value)
    return int(length) if isinstance(length, float) and length.is_integer() else length


def _positive(tag_value: Any) -> int:
    """Its length, or 0 if it is none."""
    length = _length_in(tag_value)
    return length if type(length) is int and length > 0 else 0


def _fill(packet: Packet, at: int, items: np.ndarray, tags: list[Tag]) -> None:
    """The tags' offsets count from the first of these items. Those past the last are left out."""
    packet.data[at : at + len(items)] = items
    packet.tags += [Tag(at + offset, key, value, source) for offset, key, value, source in tags if offset < len(items)]
