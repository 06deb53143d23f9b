"""Users with random data, their transmitters and a channel, as one source."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...phy.burst.frame import MAX_LENGTH, Frame
from ...phy.checks import whole_number
from ...sim.impairments import Impairments, as_impairments
from ...sim.traffic import GAP, Sent, Traffic
from ...sim.uplink import UplinkChannel
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, Port, antenna_ports, split_antennas
from ..runtime.tags import FRAME_ID, FRAME_START, NOISE_VAR, make_pdu, make_tags

_SUBCARRIER_FAULTS = (
    "user_delays",
    "antenna_delays",
    "user_gains_db",
    "absent_users",
    "dead_antennas",
    "noisy_antennas",
    "noisy_db",
)


def _refuse_time_domain_faults(faults: Impairments) -> None:
    for name, off in vars(Impairments()).items():
        if name not in _SUBCARRIER_FAULTS and not np.array_equal(getattr(faults, name), off):
            raise ValueError(f"the impairment {name} acts on samples; leave it out, or turn off frequency_domain")


class simulated_source(FramedBlock):
    """What `ldpc_encoder`, `ofdm_transmitter` and `mimo_channel` make of random data, without a thread per user.

    Outputs: the antennas; then, optionally, the bits sent, laid out as LLRs are; then, optionally, the true channel
    as `mimo_detector` takes it. The payloads of a coded frame leave as PDUs on `payloads`.

    snr_db: all users' mean power at an antenna, over the noise in a sample; inf for no noise.
    channel: "rayleigh", "uma", "uma-independent", "near-field", "tdl-a30", "tdl-b100", "tdl-c300",
        or FILE[:VARIABLE].
    num_frames: how many to send; 0 for no end.
    gap: silent samples after each frame.
    delay_spread: root mean square, in seconds; by default a tenth of the prefix, or for UMa the standard's.
    doppler: the largest shift, in hertz.
    pool: schedule the users from this many candidates.
    impairments: faults by name, such as {"carrier_offset": 0.2, "dead_antennas": [3]}.
    redraw: whether each frame has a channel of its own.
    frequency_domain: give, in place of the antennas, the received data vectors as `mimo_detector` takes them.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        snr_db: float = 20.0,
        channel: str | os.PathLike[str] = "rayleigh",
        *,
        num_frames: int = 0,
        gap: int = GAP,
        delay_spread: float | None = None,
        doppler: float = 0.0,
        pool: int | None = None,
        impairments: Mapping[str, Any] | None = None,
        redraw: bool = True,
        vector_output: bool = False,
        frequency_domain: bool = False,
        seed: int = 0,
        len_tag_key: str = "packet_len",
    ) -> None:
        self._num_frames = whole_number("num_frames", num_frames, 0)
        self._gap = whole_number("gap", gap, 0, MAX_LENGTH)
        self._period = arguments.frame(frame).length + self._gap
        self._channel = UplinkChannel(
            frame,
            num_antennas,
            snr_db,
            channel,
            delay_spread=delay_spread,
            doppler=doppler,
            pool=pool,
            impairments=impairments,
            period=self._period,
            redraw=redraw,
            seed=seed,
        )
        if frequency_domain:
            _refuse_time_domain_faults(as_impairments(impairments))
        self._traffic = Traffic(frame, seed)
        self._vector_output, self._frequency_domain = bool(vector_output), bool(frequency_domain)
        self._index = 0

        vectors = Port(np.complex64, int(num_antennas))
        received = [vectors] if frequency_domain else antenna_ports(vectors.vlen, vector_output)
        self._bits_port = len(received)
        bits = Port(np.uint8, frame.num_users * frame.bits_per_symbol, optional=True)
        super().__init__("simulated_source", [], [*received, bits, vectors._replace(optional=True)], len_tag_key)
        self._add_message_output("payloads")

    def set_snr_db(self, snr_db: float) -> None:
        self._channel.snr_db = snr_db

    def _process(self, packets: list[Packet]) -> None:
        if 0 < self._num_frames <= self._index:
            self._finish()
            return
        sent = self._traffic.next_frame()
        identity = {FRAME_ID: self._index, FRAME_START: self._index * self._period + self._channel.latency}
        if self._subscribed("payloads"):
            for user, payload in enumerate(sent.payloads):
                self._publish("payloads", make_pdu({"user": user, **identity}, payload))

        tags = make_tags(identity)
        response: np.ndarray | None
        if self._frequency_domain:
            vectors, response = self._channel.receive_subcarriers(sent.symbols(), self._index)
            received = [Packet(vectors, tags)]
        else:
            received = self._antennas(sent)
            response = self._channel.response(self._index) if self._connected(self._bits_port + 1) else None
        bits = Packet(sent.bit_grid(), tags) if self._connected(self._bits_port) else None
        noise = make_tags({NOISE_VAR: self._channel.noise_var})
        self._emit(*received, bits, None if response is None else Packet(response, tags + noise))
        self._index += 1

    def _antennas(self, sent: Sent) -> list[Packet]:
        silence = self._gap + (self._channel.tail if self._index + 1 == self._num_frames else 0)
        samples = self._channel.process(sent.samples(silence))
        return split_antennas(samples, self._vector_output)
