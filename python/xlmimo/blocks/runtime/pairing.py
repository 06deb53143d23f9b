"""Which packets of a block's inputs belong together."""

from collections.abc import Callable, Sequence
from typing import Any

from .gatherer import Gatherer
from .packets import Packet

# How far one input is read ahead while another has no partner for it.
_READ_AHEAD_BYTES = 64 << 20
_READ_AHEAD_PACKETS = 256


def is_full(gatherer: Gatherer) -> bool:
    return len(gatherer.queue) >= _READ_AHEAD_PACKETS or gatherer.queued_bytes >= _READ_AHEAD_BYTES


def _rank(frame_id: Any) -> tuple[bool, Any]:
    return isinstance(frame_id, str), frame_id


def awaited_input(gatherers: Sequence[Gatherer]) -> int:
    """The input without which no further set can be made: an empty one, or else the one that is furthest behind."""
    for index, gatherer in enumerate(gatherers):
        if not gatherer.queue:
            return index
    latest = [(_rank(name), i) for i, each in enumerate(gatherers) if (name := each.queue[-1].frame_id) is not None]
    return min(latest)[1] if latest else 0


def next_set(gatherers: Sequence[Gatherer], drop: Callable[[str], None]) -> list[Packet] | None:
    """Take a whole packet from each input: in order, but where they carry frame_id, of the same frame."""
    while all(gatherer.queue for gatherer in gatherers):
        named = {index: each for index, each in enumerate(gatherers) if each.queue[0].frame_id is not None}
        if len({each.queue[0].frame_id for each in named.values()}) > 1:
            orphans = _orphans(named)
            if not orphans:
                return None
            for index in orphans:
                packet, frame_id = gatherers[index].queue.popleft()
                drop(f"input {index}: {packet.fault or f'frame {frame_id!r:.40} has no partner'}")
            continue
        for gatherer in gatherers:
            gatherer.last_taken = gatherer.queue[0].frame_id
        packets = [gatherer.queue.popleft().packet for gatherer in gatherers]
        faults = [f"input {index}: {packet.fault}" for index, packet in enumerate(packets) if packet.fault]
        if not faults:
            return packets
        drop(faults[0])
    return None


def _orphans(named: dict[int, Gatherer]) -> list[int]:
    """The inputs whose first packet must go, once for each packet; none while that cannot be told.

    Waiting for a frame that all inputs have delays nothing, and unlike dropping the lowest number at once it
    survives a counter that starts again or a number that is corrupt.
    """
    names = {index: [entry.frame_id for entry in each.queue] for index, each in named.items()}
    shared = set.intersection(*map(set, names.values())) - {None}
    if shared:
        choices = ([index for index, own in names.items() for _ in range(own.index(name))] for name in shared)
        orphans = min(choices, key=lambda orphans: (len(orphans), orphans))
        # After a counter has started again, the shared number may be the old run's on one input and the new run's on
        # another. A nearer match would then show within as many packets.
        went_back = any(_went_back(named[index]) for index in set(orphans))
        if not went_back or min(map(len, names.values())) >= len(orphans):
            return orphans
    if any(is_full(each) for each in named.values()):
        return [min(names, key=lambda index: _rank(names[index][0]))]
    return []


def _went_back(gatherer: Gatherer) -> bool:
    return gatherer.last_taken is not None and _rank(gatherer.queue[0].frame_id) <= _rank(gatherer.last_taken)
