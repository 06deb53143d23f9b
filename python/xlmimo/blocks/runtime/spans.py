"""How many packets a stretch of a stream held, when its length tags do not fit together.

Inputs without frame_id pair in order, so each damaged packet must keep exactly one place in that order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from .packets import Packet
from .tags import Tag

MOST_LOST = 1024  # Places that are kept for packets in a row that have no length tag.
_MOST_SPANS = 16  # That one packet is taken to have been split into.


@dataclass
class Span:
    """The items from one length tag to the next."""

    promised: int = 0  # 0 where the tag is no valid length, or there is none.
    packet: Packet | None = None  # None once it has taken its place in the queue.
    numbered: bool = False  # It starts with a frame_id.
    length: int = 0
    stray_ids: list[Tag] = field(default_factory=list)  # Past the promised end.

    @property
    def is_whole(self) -> bool:
        return self.length == self.promised > 0


def damaged_stretch(spans: Sequence[Span], usual: int) -> tuple[int, int] | None:
    """The first span is not what it promised. Gives how many spans, and how many packets, that fault takes.

    The last span may still grow, and None means that more of the stream is needed. `usual` is the length of the last
    good packet. If a later tag lies just where the first one promised, those between are strays. Otherwise the first
    packet was cut, or its tag is wrong.
    """
    first, *later = spans
    size, total = first.promised if first.promised > first.length else usual, first.length
    alone = 1, whole_packets(first.length, usual) or 1
    for count, span in enumerate(later, 2):
        if span.numbered or not size or count > _MOST_SPANS:
            return alone
        if span is spans[-1] and not span.is_whole:
            return None
        following = spans[count].promised if count < len(spans) else usual
        if span.is_whole and span.length == total and total in (usual, following):
            return alone
        total += span.length
        if total == usual == following and not span.is_whole:  # Its own tag is wrong too.
            return count, 1
        if total == size or (whole_packets(total, size) and not span.is_whole):
            return count, total // size
        before = spans[count - 2]
        if span.is_whole and (total > size or (before.is_whole and before.length == span.length)):
            return alone
    return None


def whole_packets(items: int, length: int) -> int:
    """How many packets of this length the items make exactly, or 0."""
    return items // length if length and items % length == 0 and items // length <= MOST_LOST else 0
