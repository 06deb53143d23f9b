"""The channel estimator block."""

import numpy as np

from ...phy.burst.frame import Frame
from ...phy.burst.ofdm import grid_shape
from ...phy.burst.receiver import warm_up
from ...phy.burst.resources import frame_layout
from ...phy.burst.sync.finder import check_array
from ...phy.checks import whole_number
from ...phy.core.grid import make_grid
from ...phy.core.options import LINEAR, MAX_ROUNDS
from ...phy.core.pipeline import Pipeline
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, Port
from ..runtime.tags import make_tags
from .reports import channel_packet, subcarrier_bins, user_tags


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
        check_array(frame, port.vlen)
        self.set_rounds(rounds)
        self.set_reject_interference(reject_interference)
        self._pipeline = Pipeline(frame_layout(frame, decode=False), port.vlen)
        self._options = self._pipeline.prepared(LINEAR._replace(threads=threads))
        warm_up()
        self._bins = subcarrier_bins(frame)
        super().__init__("channel_estimator", [port], [port, port._replace(optional=True)], len_tag_key)

    def set_rounds(self, rounds: int) -> None:
        self._rounds = whole_number("rounds", rounds, 0, MAX_ROUNDS)

    def set_reject_interference(self, reject_interference: bool) -> None:
        self._reject_interference = reject_interference

    def _process(self, packets: list[Packet]) -> None:
        grid, tags = packets[0].shaped(*self._shape), packets[0].tags_at_start()
        options = self._options._replace(rounds=self._rounds, reject_interference=self._reject_interference)
        found, *users = self._pipeline.estimate_alone(make_grid(grid[None]), options)
        self._emit(Packet(found.y, tags + make_tags(user_tags(*users))), channel_packet(found, tags, self._bins))
