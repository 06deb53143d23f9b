"""The users' streams to the antennas' streams."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...phy.checks import real_number, whole_number
from ...phy.waveforms.burst.frame import MAX_LENGTH, Frame
from ...sim.uplink import UplinkChannel
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, Port, antenna_ports, split_antennas
from ..transmit.ofdm_transmitter import AMPLITUDE


class mimo_channel(FramedBlock):
    """A frequency-selective multi-user channel with noise and faults: a sample out for each sample in.

    snr_db: all users' mean power at an antenna, over the noise in a sample; inf for no noise.
    channel: "rayleigh", "uma", "uma-independent", "near-field", "tdl-a30", "tdl-b100", "tdl-c300",
        or FILE[:VARIABLE].
    amplitude: that of the transmitters, which the SNR refers to.
    gap: that of the transmitters. It tells where frames begin, which redraw and a clock's drift must know.
    redraw: whether each frame has a channel of its own.
    delay_spread, doppler, pool, impairments: as in `simulated_source`.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        snr_db: float = 20.0,
        channel: str | os.PathLike[str] = "rayleigh",
        *,
        amplitude: float = AMPLITUDE,
        gap: int = 0,
        redraw: bool = False,
        delay_spread: float | None = None,
        doppler: float = 0.0,
        pool: int | None = None,
        impairments: Mapping[str, Any] | None = None,
        vector_output: bool = False,
        seed: int = 0,
    ) -> None:
        period = arguments.frame(frame).length + whole_number("gap", gap, 0, MAX_LENGTH)
        self._channel = UplinkChannel(
            frame,
            num_antennas,
            snr_db,
            channel,
            delay_spread=delay_spread,
            doppler=doppler,
            pool=pool,
            impairments=impairments,
            period=period,
            redraw=redraw,
            signal_power=real_number("amplitude", amplitude, 1e-9, 1e9) ** 2,
            seed=seed,
        )
        self._vector_output = bool(vector_output)
        users = [Port(np.complex64, tagged=False)] * frame.num_users
        super().__init__("mimo_channel", users, antenna_ports(int(num_antennas), vector_output))

    def set_snr_db(self, snr_db: float) -> None:
        self._channel.snr_db = snr_db

    def _process(self, packets: list[Packet]) -> None:
        received = self._channel.process(np.hstack([packet.data for packet in packets]))
        self._emit(*split_antennas(received, self._vector_output))
