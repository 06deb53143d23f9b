"""A 5G NR cell's UEs with random data, and their channel, as one source."""

import os
from collections.abc import Sequence

import numpy as np

from ...phy.checks import whole_number
from ...phy.nr.cell import Cell
from ...sim.cell import SimulatedCell, warm_up
from ..runtime.framing import FramedBlock
from ..runtime.grants import GRANTS, SLOT, grants_message
from ..runtime.packets import Packet, antenna_ports, split_antennas
from ..runtime.tags import RX_RATE, RX_TIME, make_pdu, make_tags, time_to_pmt

_PAYLOADS = "payloads"


class simulated_cell(FramedBlock):
    """What the antennas hear of a cell's schedule. Slot 0 starts at the first sample, whose rx_time is 0.

    Message outputs, each before its slot's samples: `grants` as pusch_receiver takes them, and the `payloads` sent.

    num_slots: how many to send; 0 for no end.
    redraw: whether each slot has a channel of its own.
    The other arguments are those of SimulatedCell.
    """

    def __init__(
        self,
        cell: Cell,
        num_antennas: int,
        snr_db: float = 20.0,
        channel: str | os.PathLike[str] = "tdl-a30",
        *,
        num_slots: int = 0,
        delay_spread: float | None = None,
        doppler: float = 0.0,
        delays: float | Sequence[float] = 0.0,
        frequency_offsets: float | Sequence[float] = 0.0,
        powers_db: float | Sequence[float] = 0.0,
        power_control: bool = False,
        redraw: bool = True,
        vector_output: bool = False,
        seed: int = 0,
    ) -> None:
        self._num_slots = whole_number("num_slots", num_slots, 0)
        self._air = SimulatedCell(
            cell,
            num_antennas,
            snr_db,
            channel,
            delay_spread=delay_spread,
            doppler=doppler,
            delays=delays,
            frequency_offsets=frequency_offsets,
            powers_db=powers_db,
            power_control=power_control,
            seed=seed,
        )
        warm_up(self._air)
        self._redraw, self._vector_output, self._slot = bool(redraw), bool(vector_output), 0
        super().__init__("simulated_cell", [], antenna_ports(self._air.num_antennas, vector_output))
        self._add_message_output(GRANTS)
        self._add_message_output(_PAYLOADS)

    def set_snr_db(self, snr_db: float) -> None:
        self._air.snr_db = snr_db

    def _process(self, packets: list[Packet]) -> None:
        slot = self._slot
        if 0 < self._num_slots <= slot:
            self._finish()
            return
        if self._redraw and slot:
            self._air.redraw()
        sent = self._air.send(slot)
        if sent.grants and self._subscribed(GRANTS):
            self._publish(GRANTS, grants_message(slot, sent.grants))
        for grant, bits in zip(sent.grants, sent.payloads, strict=True):
            if len(bits) and self._subscribed(_PAYLOADS):
                metadata = {SLOT: slot, "rnti": grant.rnti, "harq_process": grant.harq_process}
                self._publish(_PAYLOADS, make_pdu(metadata, np.packbits(bits).tobytes()))
        radio = {} if slot else {RX_TIME: time_to_pmt(0, 0.0), RX_RATE: float(self._air.cell.carrier.sample_rate)}
        self._emit(*split_antennas(sent.samples, self._vector_output, make_tags(radio)))
        self._slot += 1
