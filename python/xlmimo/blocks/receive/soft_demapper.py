"""The demapper block."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...phy.modulation.constellation import per_user
from ...phy.modulation.demapping import demap
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet, Port

_SLICE_SYMBOLS = 1 << 20  # The flowgraph can stop between slices.


class soft_demapper(FramedBlock):
    """Turns the detector's symbols and variances into LLRs, as `xlmimo.demap` does.

    Inputs: packets of N symbols an item, and of their N variances.
    Output: N*B LLRs an item, entry n*B + b, with the tags of input 0. B is the most bits of any user.
    """

    def __init__(
        self,
        num_users: int,
        constellation: Any = "16qam",
        method: str = "exact",
        clip: float | None = 30.0,
        positive_means: int = 1,
        len_tag_key: str = "packet_len",
    ) -> None:
        self._num_users = arguments.num_users(num_users)
        users = per_user(constellation, self._num_users)
        self._width = max(user.bits_per_symbol for user in users)
        self._options: dict[str, Any] = {}
        self._setter_lock = threading.Lock()
        self._change(constellation=users, method=method, clip=clip, positive_means=positive_means)
        inputs = [Port(np.complex64, self._num_users), Port(np.float32, self._num_users)]
        output = Port(np.float32, self._num_users * self._width, optional=True)
        super().__init__("soft_demapper", inputs, [output], len_tag_key)

    def set_method(self, method: str) -> None:
        self._change(method=method)

    def set_clip(self, clip: float | None) -> None:
        self._change(clip=clip)

    def _change(self, **changes: Any) -> None:
        with self._setter_lock:
            options = self._options | changes
            demap(np.zeros(self._num_users, np.complex64), 1.0, **options)  # Checks and compiles.
            self._options = options

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        symbols, variance, options = packets[0].data, packets[1].data, self._options
        if len(symbols) != len(variance):
            raise MalformedPacket(f"{len(symbols)} items of symbols came with {len(variance)} of variances")
        if not self._connected(0):
            return
        step = max(_SLICE_SYMBOLS // self._num_users, 1)
        slices: list[np.ndarray] = []
        for first in range(0, len(symbols), step):
            if slices:
                yield
            try:
                slices.append(demap(symbols[first : first + step], variance[first : first + step], **options))
            except ValueError as error:  # The options were checked before, so it is the packet's fault.
                raise MalformedPacket(str(error)) from None
        self._emit(Packet(slices[0] if len(slices) == 1 else np.concatenate(slices), packets[0].tags))
