"""What is held of each UE's HARQ processes between slots, within a bound on memory.

Slots claim their processes in order, and may then be received on any thread. A claim is charged what it can come to
hold, and waits for the one before it, so neither what is forgotten nor any result depends on the threads.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from ..coding.soft_buffer import SoftBuffer
from ..coding.transport import TransportCode, keep
from .grant import Grant

_BYTES_FOR_A_PAYLOAD_BIT, _BYTES_FOR_A_PROCESS = 24, 16384  # Over what a soft buffer takes at any code rate.


class Transmission:
    """One of a transport block's. Its LLRs join the soft buffer only if another follows, which most never see."""

    def __init__(self, grant: Grant, before: "Transmission | None", finish: Callable[[], object]) -> None:
        self.grant, self._before = grant, before
        self.number, self.duplicate = 1, False  # Both are final once it is closed.
        self._finish: Callable[[], object] | None = finish
        self._buffer: SoftBuffer | None = None
        self._heard: tuple[TransportCode, np.ndarray] | None = None
        self._passed: np.ndarray | None = None  # The last payload to pass since the grant for new data.

    @property
    def nbytes(self) -> int:
        return _BYTES_FOR_A_PROCESS + _BYTES_FOR_A_PAYLOAD_BIT * (self.grant.tbs or 0) + 4 * self.grant.coded_bits

    def earlier(self) -> tuple[SoftBuffer | None, np.ndarray | None]:
        """The LLRs that have not passed yet, or else the payload that has.

        The slot that brought the transmission before is received now, if it has not been.
        """
        before, self._before = self._before, None
        if before is not None:
            if finish := before._finish:
                finish()
            self.number, self._buffer, self._passed = before.number + 1, before._buffer, before._passed
            if before._heard:
                self._buffer = self._buffer or SoftBuffer()
                keep(*before._heard, before.grant.rv, self._buffer)
        return self._buffer, None if self._buffer else self._passed

    def close(self, code: TransportCode | None, llr: np.ndarray | None, payload: np.ndarray | None) -> None:
        """`llr` is None if nobody sent, and `payload` unless it has passed."""
        self.duplicate = payload is not None and self._passed is not None and np.array_equal(payload, self._passed)
        was_heard = llr is not None or payload is not None
        follows_a_pass = self._passed is not None and not self._buffer
        if was_heard and follows_a_pass and not self.duplicate:
            self.number = 1  # Another block, whose first transmission was missed.
        if payload is not None:
            self._passed, self._buffer = payload.copy(), None  # The caller gets the original.
        elif code is not None and llr is not None:
            self._heard = code, llr if llr.base.size == llr.size else llr.copy()
        self._finish = None


class HarqProcesses:
    """The process that has waited longest is forgotten first."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self.nbytes, self.lock = most_bytes, 0, threading.Lock()
        self._latest: OrderedDict[tuple[int, int], Transmission] = OrderedDict()

    def completed(self, grant: Grant) -> Grant:
        """A retransmission with the size and base graph of what is held, unless it states another size."""
        held = None if grant.new_data else self._latest.get((grant.rnti, grant.harq_process))
        if held is None or _same_block(grant, held.grant) or grant.stated().get("tbs") not in (None, held.grant.tbs):
            return grant
        return grant.continuing(held.grant)

    def claim(self, grant: Grant, finish: Callable[[], object]) -> Transmission:
        """`finish` receives the slot, once, however often it is called."""
        if not grant.tbs:
            return Transmission(grant, None, finish)
        key = grant.rnti, grant.harq_process
        held = self._drop(key)
        continues = held is not None and not grant.new_data and _same_block(grant, held.grant)
        self._latest[key] = transmission = Transmission(grant, held if continues else None, finish)
        self.nbytes += transmission.nbytes
        while self.nbytes > self._most_bytes:
            self._drop(next(iter(self._latest)))
        return transmission

    def forget(self, rnti: int | None) -> None:
        for key in [key for key in self._latest if rnti in (None, key[0])]:
            self._drop(key)

    def _drop(self, key: tuple[int, int]) -> Transmission | None:
        held = self._latest.pop(key, None)
        self.nbytes -= held.nbytes if held else 0
        return held


def _same_block(one: Grant, other: Grant) -> bool:
    return (one.tbs, one.code_rate_x1024) == (other.tbs, other.code_rate_x1024)
