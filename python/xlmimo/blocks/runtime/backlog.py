"""PDUs that wait in a block, within a bound. GNU Radio cannot hold their sender back."""

from collections import deque
from typing import Any

from .packets import MalformedPacket
from .tags import pdu_length

_MOST_BYTES = 64 << 20
_BYTES_EACH = 256  # About what is spent on keeping one.


class BacklogFull(MalformedPacket):
    """Raised by a message handler to have all the messages that are waiting dropped with this one."""


def has_room(count: int, total_bytes: int) -> bool:
    return total_bytes + count * _BYTES_EACH < _MOST_BYTES


def checked_length(message: Any) -> int:
    try:
        return pdu_length(message)
    except ValueError as error:
        raise MalformedPacket(str(error)) from None


class Backlog:
    """Taking a PDU in must be quicker than any sender is, so leave all other work until it is taken out."""

    def __init__(self) -> None:
        self._pdus: deque[tuple[Any, int]] = deque()
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._pdus)

    def put(self, pdu: Any, length: int) -> None:
        if not has_room(len(self._pdus), self._bytes):
            raise BacklogFull(
                f"{len(self._pdus)} PDUs fill the queue of {_MOST_BYTES >> 20} MiB; send them no faster than they "
                "leave, or give a file to packet_encoder as a stream"
            )
        self._pdus.append((pdu, length))
        self._bytes += length

    def take(self) -> Any:
        pdu, length = self._pdus.popleft()
        self._bytes -= length
        return pdu
