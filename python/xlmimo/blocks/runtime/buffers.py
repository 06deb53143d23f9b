"""GNU Radio's stream buffers as arrays, and packets on their way into them."""

import ctypes
import sys
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt

from .packets import Packet, Port

# Neighbours can work at the same time only if a whole frame fits between them.
_FRAME_ITEMS = 1 << 15
_LEAST_BYTES, _MOST_BYTES, _ALL_BUFFERS_BYTES = 4 << 20, 16 << 20, 32 << 20

_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_Memory: Any = ctypes.c_char * min(1 << 40, sys.maxsize)


def buffer_items(item_bytes: int, num_ports: int = 1, least_items: int = _FRAME_ITEMS) -> int:
    """How many items to ask for in an output buffer: Python blocks are fast only with large ones."""
    wanted = max(least_items * item_bytes, _LEAST_BYTES)
    return max(min(wanted, _MOST_BYTES, _ALL_BUFFERS_BYTES // num_ports) // item_bytes, 4)


def view(capsule: Any, port: Port, count: int) -> np.ndarray:
    """The items [count, vlen] at a pointer that the scheduler handed over."""
    return np.ndarray((count, port.vlen), port.dtype, _Memory.from_address(_address_of(capsule, None)))


class Outbox:
    """Packets that wait for room in the output buffers. True while it holds any."""

    def __init__(self, gateway: Any, ports: Sequence[Port], len_tag_key: str) -> None:
        self._gateway, self._ports, self._len_tag_key = gateway, ports, len_tag_key
        self._sets: deque[dict[int, Packet]] = deque()
        self._sent = 0  # Items of each packet of the first set.

    def __bool__(self) -> bool:
        return bool(self._sets)

    def put(self, packets: Sequence[Packet | None]) -> None:
        self._sets.append(
            {
                index: Packet(packet.data.reshape(-1, self._ports[index].vlen), packet.tags)
                for index, packet in enumerate(packets)
                if packet is not None
            }
        )

    def drain(self, buffers: Sequence[Any], room: int, written: list[int]) -> bool:
        """Copy out what fits after the items already `written`, and add to those. True if nothing is left.

        A set's packets leave side by side: the scheduler stops calling once any one buffer is full, so an output
        that ran ahead would starve the others, whose reader may be waiting for them.
        """
        while self._sets:
            left = {i: each for i, each in self._sets[0].items() if i < len(buffers) and len(each.data) > self._sent}
            short = [room - written[i] for i, each in left.items() if len(each.data) - self._sent > room - written[i]]
            stop = self._sent + min(short) if short else None
            if stop == self._sent:
                return False
            for index, packet in left.items():
                items, start = packet.data[self._sent : stop], written[index]
                written[index] += len(items)
                view(buffers[index], self._ports[index], room)[start : written[index]] = items
                self._write_tags(index, packet, start, len(items))
            if stop is not None:
                self._sent = stop
                return False
            self._sets.popleft()
            self._sent = 0
        return True

    def _write_tags(self, index: int, packet: Packet, start: int, count: int) -> None:
        tagged = self._ports[index].tagged
        if not (tagged or packet.tags):
            return
        add, origin = self._gateway.add_item_tag, self._gateway.nitems_written(index) + start - self._sent
        if tagged and self._sent == 0:
            add(index, origin, pmt.intern(self._len_tag_key), pmt.from_long(len(packet.data)))
        last = len(packet.data) - 1
        for offset, key, value, source in packet.tags:
            offset = min(offset, last)
            if self._sent <= offset < self._sent + count and not (tagged and key == self._len_tag_key):
                add(index, origin + offset, pmt.intern(key), value, source)
