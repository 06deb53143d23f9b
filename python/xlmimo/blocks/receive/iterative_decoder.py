"""The block that detects and decodes in turns."""

from typing import Any

import numpy as np

from ...phy import checks
from ...phy.burst.frame import Frame
from ...phy.burst.resources import stream_allocation
from ...phy.core.known_channel import prepare_turns, through_known_channel
from ...phy.core.options import MAX_TURNS
from ...phy.detection import api, llr
from ...phy.detection.arguments import DetectorSettings
from ..runtime import arguments
from ..runtime.packets import MalformedPacket, Packet, Port
from .channel_pairing import ChannelPairing
from .detecting import DetectingBlock, DetectorArguments, in_stream_order, observe
from .noise_setting import NoiseSetting
from .reports import PAYLOADS, absent_users, facts, payload_pdus

ALGORITHMS = (llr.LIST, *api.ALGORITHMS)


class iterative_decoder(DetectingBlock):
    """Detects and decodes in turns: what the code has learnt of each bit is the detector's next prior.

    Inputs, outputs and `stats` are those of mimo_detector, and show the first turn. The message output `payloads`
    is that of ldpc_decoder.

    turns: the most times that a frame is detected and decoded; fewer once every user's CRC holds.
    algorithm: one of mimo_detector's, or "list" for the list search's LLRs beside NCS-IGA's symbols.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        turns: int = 3,
        algorithm: Any = "ncs-iga",
        noise_var: Any = 1.0,
        iterations: int | None = None,
        damping: float | None = None,
        guard: bool = True,
        threads: int = 1,
        len_tag_key: str = "packet_len",
    ) -> None:
        self._frame, self._num_antennas = arguments.frame(frame), arguments.num_antennas(num_antennas)
        self._allocation, self._frames = stream_allocation(frame), 0
        self.set_turns(turns)
        self.set_noise_var(noise_var)
        settings = DetectorArguments(frame.constellations, algorithm, iterations, damping, guard, threads)
        super().__init__("iterative_decoder", [Port(np.complex64, self._num_antennas)] * 2, settings, len_tag_key)
        self._next_set = ChannelPairing(frame.num_users).next_set
        self._add_message_output(PAYLOADS)

    def set_turns(self, turns: int) -> None:
        self._turns = checks.whole_number("turns", turns, 1, MAX_TURNS)

    def set_noise_var(self, noise_var: Any) -> None:
        self._noise = NoiseSetting(noise_var, self._num_antennas, self._frame.num_users)

    def _prepare(self, settings: DetectorArguments) -> None:
        llr.prepare(self._detector(settings))
        prepare_turns()

    def _detector(self, settings: DetectorArguments) -> DetectorSettings:
        return llr.settings(settings.constellation, self._frame.num_users, *settings[1:], names=ALGORITHMS)

    def _process(self, packets: list[Packet]) -> None:
        settings, shape = self._settings, (self._frame.data_symbols, self._frame.num_subcarriers)
        noise = self._noise
        frame = observe(packets[0], packets[1], self._frame.num_users, noise.variance)
        y, h, noise_var, phase = noise.settled(frame, self._warn)
        if y.shape[:2] != shape:
            raise MalformedPacket(f"the packets hold {y.shape[:2]} symbols and subcarriers where the frame has {shape}")
        detector = self._detector(settings)
        result = through_known_channel(
            y.swapaxes(0, 1), h.swapaxes(1, 2), noise_var, detector, self._allocation, self._turns, phase
        )
        first = in_stream_order([result.detection])
        self._deliver(packets[0], first, settings)
        absent = absent_users(packets[0], result.llr.reshape(-1, *result.llr.shape[2:]), result.ok)
        for pdu in payload_pdus(facts(packets[0], self._frames), result.payloads, result.ok, first.sinr_db(), absent):
            self._publish(PAYLOADS, pdu)
        self._frames += 1
