"""The block that runs beside a panel of antennas."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...phy.checks import whole_number
from ...phy.panels.shares import make_share, phase_of
from ..receive.channel_pairing import ChannelPairing
from ..receive.detecting import checked_noise_var, observe
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet, Port
from ..runtime.tags import FRAME_ID, NOISE_VAR, make_tags
from . import panel_link


class panel_matched_filter(FramedBlock):
    """Reduces some antennas' part of a frame to its Gram matrix and matched filter, for `panel_detector`.

    Inputs: those of `mimo_detector`, for this panel's antennas.
    Output: a packet of K * (N + 2*S) items of N floats for each frame, whatever the number of antennas.

    noise_var: a number, or one per antenna, for frames that have no noise_var tag.
    """

    def __init__(
        self,
        num_antennas: int,
        num_users: int,
        noise_var: Any = 1.0,
        len_tag_key: str = "packet_len",
        *,
        threads: int = 1,
    ) -> None:
        self._num_antennas, self._num_users = arguments.num_antennas(num_antennas), arguments.num_users(num_users)
        self._threads, self._frames = whole_number("threads", threads, 1), 0
        self.set_noise_var(noise_var)
        one = np.ones((1, 1, 1), np.complex64)
        make_share(one, one, np.ones((), np.float32), None, self._threads)  # Compiles the kernels.
        inputs = [Port(np.complex64, self._num_antennas)] * 2
        super().__init__("panel_matched_filter", inputs, [Port(np.float32, self._num_users)], len_tag_key)
        self._next_set = ChannelPairing(self._num_users).next_set

    def set_noise_var(self, noise_var: Any) -> None:
        self._noise_var = checked_noise_var(noise_var, self._num_antennas)

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        received, channel = packets
        self._frames += 1
        frame = observe(received, channel, self._num_users, self._noise_var)
        symbols, subcarriers = frame.y.shape[:2]
        header = panel_link.PanelHeader(
            panel_link.VERSION, self._frames, self._num_antennas, self._num_users, subcarriers, symbols
        )
        tags = received.tags_without(NOISE_VAR) + [tag for tag in channel.tags if tag.key in panel_link.PHASE_KEYS]
        if received.get(FRAME_ID) is None:
            tags += make_tags({FRAME_ID: channel.get(FRAME_ID, self._frames - 1)})
        packet = panel_link.new_packet(header, tags)
        whole = panel_link.share_in(packet, header)
        for part in panel_link.slices(header, self._threads):
            share = make_share(
                frame.y[:, part], frame.h[part], frame.noise_var, phase_of(frame.phase, part), self._threads
            )
            whole.gram[part], whole.matched[:, part] = share.gram, share.matched
            yield
        self._emit(packet)
