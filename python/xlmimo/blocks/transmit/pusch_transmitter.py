"""One 5G NR UE's payloads to its slots."""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from ...phy.checks import real_number, whole_number
from ...phy.nr.carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT
from ...phy.nr.cell import Cell
from ...phy.nr.grant import Grant
from ...phy.nr.ofdm import pusch_modulate
from ...phy.nr.stream.cutter import first_slot_from
from ...phy.nr.transmitter import pusch_grid
from ..runtime import arguments
from ..runtime.backlog import Backlog, checked_length
from ..runtime.framing import FramedBlock
from ..runtime.grants import SLOT
from ..runtime.packets import Packet, Port
from ..runtime.tags import make_tags, pdu_bytes, time_to_pmt
from .ofdm_transmitter import AMPLITUDE, LEAD_SECONDS, TX_TIME

_PAYLOADS = "payloads"


class pusch_transmitter(FramedBlock):
    """Sends each PDU on `payloads` in the next grant for new data that the cell's schedule has for `rnti`.

    Outputs: one for each antenna port, with a packet for each slot, from slot 0 on. Slots without a grant are silent.
    A scheduled retransmission repeats its process's block. The stream pauses while there is nothing to send.

    amplitude: root mean square of a layer's samples.
    pad: fill up with zeros a PDU of fewer than `grant.tbs // 8` bytes. Any other misfit is dropped, logged and counted.
    clock: for a radio, a function that gives its time in seconds. Silent slots are then left out, and each of the
        others has a tx_time, with slot 0 at time 0; none is timed within 0.05 s.
    """

    def __init__(
        self,
        cell: Cell,
        rnti: int,
        amplitude: float = AMPLITUDE,
        pad: bool = False,
        clock: Callable[[], float] | None = None,
        len_tag_key: str = "packet_len",
    ) -> None:
        self._carrier, self._rnti = arguments.cell(cell).carrier, whole_number("rnti", rnti, 0, 65535)
        self._schedule = [[grant for grant in grants if grant.rnti == self._rnti] for grants in cell.schedule]
        own = list(dict.fromkeys(itertools.chain(*self._schedule)))
        if not any(map(_takes_a_pdu, own)):
            known = sorted({grant.rnti for grant in itertools.chain(*cell.schedule) if _takes_a_pdu(grant)})
            raise ValueError(f"the schedule grants new data to the RNTIs {known}, and not to {rnti}")
        if not (clock is None or callable(clock)):
            raise ValueError(f"clock must be a function that gives the radio's time in seconds, not {clock!r:.60}")
        self.set_amplitude(amplitude)
        self._pad, self._clock, self._ports = bool(pad), clock, max(grant.antenna_ports for grant in own)
        for grant in filter(_takes_a_pdu, own):  # Loads the kernels, and refuses ports that have no precoder.
            pusch_grid(self._carrier, grant, 0, np.zeros(grant.tbs or 0, np.uint8))
        self._waiting = Backlog()
        self._blocks: dict[int, tuple[Grant, np.ndarray]] = {}  # The latest of each HARQ process.
        self._slot = 0
        super().__init__("pusch_transmitter", [], [Port(np.complex64)] * self._ports, len_tag_key)
        self._add_message_input(_PAYLOADS, self._accept)

    def set_amplitude(self, amplitude: float) -> None:
        self._amplitude = real_number("amplitude", amplitude, 0, 1e9)

    def _accept(self, message: Any) -> None:
        length = checked_length(message)
        self._waiting.put(pdu_bytes(message), length)

    def _count_unsent(self) -> int:
        return len(self._waiting)

    def _process(self, packets: list[Packet]) -> None:
        self._handle_waiting(_PAYLOADS)
        if self._clock and self._has_more():
            self._catch_up(Fraction(real_number("the time that clock gave", self._clock(), 0, 1e12)))
        while not self._outbox and self._has_more():
            blocks = [block for grant in self._grants(self._slot) if (block := self._block_for(grant))]
            if blocks or not self._clock:
                self._send(blocks)
            self._slot += 1

    def _grants(self, slot: int) -> list[Grant]:
        return self._schedule[slot % len(self._schedule)]

    def _has_more(self) -> bool:
        """Whether a PDU waits, or a retransmission is due before its process has a grant for new data."""
        held = set() if self._waiting else set(self._blocks)
        for slot in range(self._slot, self._slot + len(self._schedule) * bool(held)):
            for grant in self._grants(slot):
                if _takes_a_pdu(grant):
                    held.discard(grant.harq_process)
                elif grant.tbs != 0 and grant.harq_process in held:
                    return True
        return bool(self._waiting)

    def _catch_up(self, now: Fraction) -> None:
        """Only once half of the lead has gone, so that a block's retransmissions still follow it."""
        rate = self._carrier.sample_rate
        if self._carrier.slot_start(self._slot) < (now + LEAD_SECONDS / 2) * rate:
            self._slot, self._blocks = first_slot_from(self._carrier, (now + LEAD_SECONDS) * rate), {}

    def _block_for(self, grant: Grant) -> tuple[Grant, np.ndarray] | None:
        if grant.tbs == 0:
            return grant, np.zeros(0, np.uint8)
        if not grant.new_data:
            first = self._blocks.get(grant.harq_process)
            return first and (grant.continuing(first[0]), first[1])
        self._blocks.pop(grant.harq_process, None)
        size = (grant.tbs or 0) // 8
        while self._waiting:
            payload = self._waiting.take()
            if len(payload) == size or (len(payload) < size and self._pad):
                bits = np.unpackbits(np.frombuffer(payload.ljust(size, b"\0"), np.uint8))
                return self._blocks.setdefault(grant.harq_process, (grant, bits))
            remedy = "split it" if len(payload) > size else "fill it up, or turn on pad"
            self._drop(f"a PDU has {len(payload)} bytes, but RNTI {self._rnti} sends {size} in this slot; {remedy}")
        return None

    def _send(self, blocks: list[tuple[Grant, np.ndarray]]) -> None:
        carrier, slot = self._carrier, self._slot
        grid = np.zeros((self._ports, SYMBOLS_PER_SLOT, carrier.num_subcarriers), np.complex64)
        for grant, bits in blocks:
            gain = self._amplitude * math.sqrt(carrier.fft_size / (SUBCARRIERS_PER_PRB * grant.num_prbs))
            grid[: grant.antenna_ports] += np.float32(gain) * pusch_grid(carrier, grant, slot, bits)
        seconds, rest = divmod(carrier.slot_start(slot), carrier.sample_rate)
        tags = make_tags(
            {SLOT: slot, TX_TIME: time_to_pmt(seconds, rest / carrier.sample_rate) if self._clock else None}
        )
        self._emit(*(Packet(port, tags) for port in pusch_modulate(carrier, grid, slot).T))


def _takes_a_pdu(grant: Grant) -> bool:
    return grant.new_data and bool(grant.tbs)
