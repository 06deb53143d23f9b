"""The channel estimator block."""

import numpy as np

from ...phy.estimation.estimator import ChannelEstimator
from ...phy.waveforms.burst.frame import Frame
from ...phy.waveforms.burst.ofdm import grid_shape
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, Port
from ..runtime.tags import (
    ABSENT,
    FRAME_ID,
    NOISE_VAR,
    PHASE,
    PHASE_DRIFT,
    SUBCARRIER_BINS,
    USER_OFFSETS,
    make_tags,
    to_pmt,
)


class channel_estimator(FramedBlock):
    """Estimates each user's channel and phase, and each antenna's noise, in every frame.

    Input: the packets of ofdm_demodulator.
    Outputs: the received vectors and the channels, as mimo_detector takes them.

    rounds: how often channel and phase are refined from decisions on the data.
    reject_interference: whiten both outputs by the covariance of what the users do not explain.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        rounds: int = 2,
        reject_interference: bool = False,
        threads: int = 1,
        len_tag_key: str = "packet_len",
    ) -> None:
        self._shape = grid_shape(arguments.frame(frame))
        port = Port(np.complex64, arguments.num_antennas(num_antennas))
        self._estimator = ChannelEstimator(frame, port.vlen, rounds, reject_interference, threads)
        self._bins = to_pmt(frame.frequencies[: frame.num_subcarriers].astype(np.float32))
        super().__init__("channel_estimator", [port], [port, port._replace(optional=True)], len_tag_key)

    def set_rounds(self, rounds: int) -> None:
        self._estimator.rounds = rounds

    def set_reject_interference(self, reject_interference: bool) -> None:
        self._estimator.reject_interference = reject_interference

    def _process(self, packets: list[Packet]) -> None:
        found = self._estimator.estimate(packets[0].shaped(*self._shape))
        tags = packets[0].tags_at_start()
        users = {USER_OFFSETS: found.user_offsets.astype(np.float32), ABSENT: found.absent.astype(np.uint8)}
        model = {NOISE_VAR: found.noise_var, PHASE: found.phase, PHASE_DRIFT: found.drift, SUBCARRIER_BINS: self._bins}
        self._emit(
            Packet(found.y, tags + make_tags(users)),
            Packet(found.h, [tag for tag in tags if tag.key == FRAME_ID] + make_tags(model)),
        )
