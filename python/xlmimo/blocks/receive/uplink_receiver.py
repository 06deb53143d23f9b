"""The whole receiver as one block."""

from typing import Any

import numpy as np

from ...phy import checks
from ...phy.waveforms.burst.frame import Frame
from ..runtime import arguments
from ..runtime.composite import CompositeBlock
from ..runtime.packets import Port, antenna_ports
from .channel_estimator import channel_estimator
from .detecting import DetectingBlock
from .frame_sync import frame_sync
from .iterative_decoder import iterative_decoder
from .ldpc_decoder import ldpc_decoder
from .mimo_detector import mimo_detector
from .ofdm_demodulator import ofdm_demodulator
from .reports import PAYLOADS, STATS
from .soft_demapper import soft_demapper

_SMALL_FRAME = 1 << 17  # Samples of all antennas.


class uplink_receiver(CompositeBlock):
    """From antenna samples to LLRs, and to payloads if the frame has a code.

    Inputs: a stream for each antenna or, with `vector_input`, one stream of M-vectors.
    Outputs, all optional: 0 the LLRs of soft_demapper; 1 and 2 the symbols and variances of mimo_detector;
    3 the channels of channel_estimator.
    Message outputs: `stats` of mimo_detector, and `payloads` of ldpc_decoder.

    turns: above 1, a coded frame is detected and decoded in turns. The other arguments are the inner blocks'.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        algorithm: Any = "ncs-iga",
        iterations: int | None = None,
        damping: float | None = None,
        guard: bool = True,
        *,
        vector_input: bool = False,
        rounds: int = 2,
        reject_interference: bool = False,
        turns: int = 1,
        sample_rate: float | None = None,
        threads: int = 1,
        len_tag_key: str = "packet_len",
    ) -> None:
        frame, num_antennas = arguments.frame(frame), arguments.num_antennas(num_antennas)
        in_turns, num_users = checks.whole_number("turns", turns, 1) > 1, frame.num_users
        if in_turns and frame.code_rate is None:
            raise ValueError("turns above 1 need a code; give the frame a code_rate, or leave turns at 1")
        inputs = antenna_ports(num_antennas, vector_input)
        outputs = [
            Port(np.float32, num_users * frame.bits_per_symbol),
            Port(np.complex64, num_users),
            Port(np.float32, num_users),
            Port(np.complex64, num_antennas),
        ]
        super().__init__("uplink_receiver", inputs, outputs)
        for port in (STATS, PAYLOADS):
            self.message_port_register_hier_out(port)

        options: dict[str, Any] = {"iterations": iterations, "damping": damping, "guard": guard}
        options |= {"threads": threads, "len_tag_key": len_tag_key}
        self._detector: DetectingBlock = (
            iterative_decoder(frame, num_antennas, turns, algorithm, **options)
            if in_turns
            else mimo_detector(num_antennas, num_users, frame.constellations, algorithm, **options)
        )
        self._sync = frame_sync(frame, num_antennas, vector_input, sample_rate, len_tag_key)
        self._estimator = channel_estimator(frame, num_antennas, rounds, reject_interference, threads, len_tag_key)
        demapper = soft_demapper(num_users, frame.constellations, len_tag_key=len_tag_key)

        for index in range(len(inputs)):
            self.connect((self, index), (self._sync, index))
        self.connect(self._sync, ofdm_demodulator(frame, num_antennas, len_tag_key), self._estimator)
        for index in range(2):
            self.connect((self._estimator, index), (self._detector, index), (demapper, index))
        for index, source in enumerate([(demapper, 0), (self._detector, 0), (self._detector, 1), (self._estimator, 1)]):
            self.connect(source, (self, index))
        self.msg_connect(self._detector, STATS, self, STATS)
        if in_turns:
            self.msg_connect(self._detector, PAYLOADS, self, PAYLOADS)
        elif frame.code_rate is not None:
            decoder = ldpc_decoder(frame, len_tag_key=len_tag_key)
            self.connect(demapper, decoder)
            self.connect((self._detector, 1), (decoder, 1))
            self.msg_connect(decoder, PAYLOADS, self, PAYLOADS)
        if frame.length * num_antennas <= _SMALL_FRAME:
            self._take_turns()

    def frames(self) -> int:
        """How many frames were found."""
        return self._sync.frames()

    def gaps(self) -> int:
        """How often rx_time showed that samples were lost."""
        return self._sync.gaps()

    def set_algorithm(self, algorithm: Any) -> None:
        self._detector.set_algorithm(algorithm)

    def set_iterations(self, iterations: int | None) -> None:
        self._detector.set_iterations(iterations)

    def set_damping(self, damping: float | None) -> None:
        self._detector.set_damping(damping)

    def set_guard(self, guard: bool) -> None:
        self._detector.set_guard(guard)

    def set_rounds(self, rounds: int) -> None:
        self._estimator.set_rounds(rounds)

    def set_reject_interference(self, reject_interference: bool) -> None:
        self._estimator.set_reject_interference(reject_interference)
