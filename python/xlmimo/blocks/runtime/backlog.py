"""The bound on messages that wait in a block. GNU Radio cannot hold their sender back."""

from .packets import MalformedPacket

_MOST_BYTES = 64 << 20
_BYTES_EACH = 256  # About what Python spends on keeping one.


def check_backlog(count: int, total_bytes: int) -> None:
    """Refuse one more PDU if too much waits already."""
    if total_bytes + count * _BYTES_EACH >= _MOST_BYTES:
        raise MalformedPacket(
            f"{count} PDUs fill the queue of {_MOST_BYTES >> 20} MiB; send them no faster than they leave, "
            "or give a file to packet_encoder as a stream"
        )
