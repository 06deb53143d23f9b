"""What is held of each UE's HARQ processes between slots, within a bound on memory.

Slots claim their processes in order, and may then be received on any thread. A claim is charged what it can come to
hold, and waits for the one before it, so neither what is forgotten nor any result depends on the threads.
"""

import threading
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core.slot import Earlier
from .grant import Grant

_BYTES_FOR_A_PAYLOAD_BIT, _BYTES_FOR_A_PROCESS = 24, 16384  # Over what a soft buffer takes at any code rate.


class Transmission:
    """One of a transport block's. `slot` is what will receive it, and is None once it is closed."""

    __slots__ = ("before", "duplicate", "grant", "nbytes", "number", "passed", "slot", "soft_buffer")

    def __init__(self, grant: Grant, before: "Transmission | None", slot: Any) -> None:
        self.grant, self.before, self.slot = grant, before, slot
        self.nbytes = _BYTES_FOR_A_PROCESS + _BYTES_FOR_A_PAYLOAD_BIT * (grant.tbs or 0) + 4 * grant.coded_bits
        self.number, self.duplicate = 1, False  # Both are final once it is closed.
        self.soft_buffer: Earlier | None = None
        self.passed: np.ndarray | None = None  # The last payload to pass since the grant for new data.

    def inherit(self) -> Earlier | None:
        """Take over what the transmission before, which is closed, has left."""
        if (before := self.before) is not None:
            self.number, self.soft_buffer, self.passed = before.number + 1, before.soft_buffer, before.passed
            self.before = None
        return self.soft_buffer or (None if self.passed is None else Earlier(payload=self.passed))

    def close(self, payload: np.ndarray | None, soft_buffer: Earlier | None) -> None:
        """With the `payload` if it has passed, or else the new `soft_buffer`; with neither if nobody sent."""
        if self.passed is not None and (payload is not None or soft_buffer):
            self.duplicate = payload is not None and np.array_equal(payload, self.passed)
            if not (self.soft_buffer or self.duplicate):
                self.number = 1  # Another block, whose first transmission was missed.
        if payload is not None:
            self.passed, self.soft_buffer = payload.copy(), None  # The caller gets the original.
        elif soft_buffer:
            self.soft_buffer = soft_buffer
        self.slot = None


class HarqProcesses:
    """The process that has waited longest is forgotten first."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self.nbytes, self.lock = most_bytes, 0, threading.Lock()
        self._latest: OrderedDict[tuple[int, int], Transmission] = OrderedDict()

    def completed(self, grant: Grant) -> Grant:
        """A retransmission with the size and base graph of what is held, unless it states another size."""
        held = self._latest.get((grant.rnti, grant.harq_process))
        if held is None or _same_block(grant, held.grant) or grant.stated().get("tbs") not in (None, held.grant.tbs):
            return grant
        return grant.continuing(held.grant)

    def claim(self, grant: Grant, slot: Any) -> Transmission:
        if not grant.tbs:
            return Transmission(grant, None, slot)
        key = grant.rnti, grant.harq_process
        held = self._drop(key)
        continues = held is not None and not grant.new_data and _same_block(grant, held.grant)
        self._latest[key] = transmission = Transmission(grant, held if continues else None, slot)
        self.nbytes += transmission.nbytes
        while self.nbytes > self._most_bytes:
            self._drop(next(iter(self._latest)))
        return transmission

    def pass_over(self, grants: Iterable[Grant]) -> None:
        """For grants that will not be received: a new block's retransmissions must not meet the block before it."""
        for grant in grants:
            if grant.new_data and grant.tbs:
                self._drop((grant.rnti, grant.harq_process))

    def forget(self, rnti: int | None) -> None:
        for key in [key for key in self._latest if rnti in (None, key[0])]:
            self._drop(key)

    def _drop(self, key: tuple[int, int]) -> Transmission | None:
        held = self._latest.pop(key, None)
        self.nbytes -= held.nbytes if held else 0
        return held


def _same_block(one: Grant, other: Grant) -> bool:
    return (one.tbs, one.code_rate_x1024) == (other.tbs, other.code_rate_x1024)
