"""The centre's end of the link from one panel."""

from collections.abc import Iterator

import numpy as np

from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet, Port
from . import zmq_messages
from .zmq_socket import POLL_MILLISECONDS, close_socket, open_socket


class panel_source(FramedBlock):
    """Gives what a `panel_sink` sends, for `panel_detector`. A malformed message is dropped, logged and counted.

    It also takes what a ZMQ PUSH Sink sends with Pass Tags on.

    address: the panel's, such as "tcp://127.0.0.1:55550". It is tried again for as long as the panel is away.
    """

    def __init__(self, address: str, num_users: int) -> None:
        self._address, self._num_users = address, arguments.num_users(num_users)
        self._socket = open_socket(address, sends=False)
        super().__init__("panel_source", [], [Port(np.float32, self._num_users, tagged=False)])

    def start(self) -> bool:
        if self._socket.closed:
            self._socket = open_socket(self._address, sends=False)
        return super().start()

    def stop(self) -> bool:
        close_socket(self._socket)
        return super().stop()

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        has_more = self._socket.poll(POLL_MILLISECONDS)
        while has_more:
            try:
                self._emit(zmq_messages.read(self._socket.recv(), self._num_users))
            except MalformedPacket as fault:
                self._drop(f"{self._address}: {fault}")
            yield
            has_more = self._socket.poll(0)
