"""One end of the ZeroMQ link between a panel and the centre."""

import zmq

from ..runtime.packets import MAX_PACKET_BYTES

POLL_MILLISECONDS = 100  # How long a wait lasts before the flowgraph may stop.
_QUEUED_MESSAGES = 4  # By ZeroMQ. Any more wait in panel_sink, which bounds their bytes.


def open_socket(address: str, sends: bool) -> zmq.Socket:
    """The end that sends binds, and the other connects, as with GNU Radio's PUSH Sink and PULL Source."""
    socket = zmq.Context().socket(zmq.PUSH if sends else zmq.PULL)
    socket.hwm, socket.linger, socket.maxmsgsize = _QUEUED_MESSAGES, 0, 2 * MAX_PACKET_BYTES
    try:
        (socket.bind if sends else socket.connect)(address)
    except (zmq.ZMQError, TypeError) as error:
        close_socket(socket)
        action, which = ("listen on", "a free one") if sends else ("connect to", "a panel's")
        raise ValueError(
            f"cannot {action} the address {address!r:.80} ({error}); give {which}, such as tcp://127.0.0.1:55550"
        ) from None
    return socket


def close_socket(socket: zmq.Socket, seconds: float = 0.0) -> None:
    """Give what ZeroMQ still holds this long to leave. The address is free once this returns."""
    socket.context.destroy(linger=round(1000 * seconds))
