"""A panel's end of the link to the centre."""

import threading
import time
from collections import deque

import numpy as np
import zmq

from ...phy.checks import real_number
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, Port
from ..runtime.tags import make_tags
from . import zmq_messages
from .zmq_socket import POLL_MILLISECONDS, close_socket, open_socket

_MOST_FRAMES, _MOST_BYTES = 256, 256 << 20


class panel_sink(FramedBlock):
    """Sends the packets of `panel_matched_filter` to a `panel_source`, and never holds the panel's radio back.

    While the centre is away or slow, the newest frames wait. The others are dropped, logged and counted.

    address: to listen on, such as "tcp://127.0.0.1:55550".
    linger: once the stream has ended, how many seconds the last frames wait for a centre.
    """

    def __init__(self, address: str, num_users: int, linger: float = 10.0, len_tag_key: str = "packet_len") -> None:
        self._address, self._linger = address, real_number("linger", linger, 0, 1e6)
        port = Port(np.float32, arguments.num_users(num_users))
        super().__init__("panel_sink", [port], [], len_tag_key)
        self._socket = open_socket(address, sends=True)
        self._waiting: deque[bytes] = deque()
        self._changed = threading.Condition()  # Guards `_waiting` and `_sender`.
        self._sender: threading.Thread | None = None

    def start(self) -> bool:
        if self._socket.closed:
            self._socket = open_socket(self._address, sends=True)
        # The scheduler calls a sink only for new input, and a centre may come at any time.
        self._sender = threading.Thread(target=self._send, name="xlmimo-panel-sink", daemon=True)
        self._sender.start()
        return super().start()

    def stop(self) -> bool:
        deadline = time.monotonic() + self._linger * self._ran_out()
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, deadline - time.monotonic())
            sender, self._sender = self._sender, None
            self._changed.notify_all()
        if sender:
            sender.join()
        close_socket(self._socket, max(deadline - time.monotonic(), 0))
        if self._waiting:
            self._drop(f"no centre took the last {len(self._waiting)} frames from {self._address}", len(self._waiting))
            self._waiting.clear()
        return super().stop()

    def _process(self, packets: list[Packet]) -> None:
        (packet,) = packets
        message = zmq_messages.write(packet.data, make_tags({self._len_tag_key: len(packet.data)}) + packet.tags)
        with self._changed:
            while len(self._waiting) >= min(_MOST_FRAMES, max(_MOST_BYTES // len(message), 1)):
                self._waiting.popleft()
                self._drop(f"no centre takes the frames from {self._address}, or it is too slow")
            self._waiting.append(message)
            self._changed.notify_all()

    def _send(self) -> None:
        while self._sender:
            has_room = self._socket.poll(POLL_MILLISECONDS, zmq.POLLOUT)
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or not self._sender)
                if has_room and self._waiting and self._try_to_send(self._waiting[0]):
                    self._waiting.popleft()
                    self._changed.notify_all()

    def _try_to_send(self, message: bytes) -> bool:
        try:
            self._socket.send(message, zmq.NOBLOCK, copy=False)
        except zmq.Again:  # The centre has gone meanwhile.
            return False
        return True
