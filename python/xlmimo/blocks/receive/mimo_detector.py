"""The detector block."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ...phy import checks
from ...phy.constellation import per_user
from ...phy.detection.algorithms import FROM_STATISTICS
from ...phy.detection.api import detect
from ...phy.detection.result import Detection
from ..runtime import arguments
from ..runtime.packets import MalformedPacket, Packet, Port
from .detecting import DetectingBlock, Observation, Settings, checked_noise_var, in_stream_order, observe

# A frame is detected in slices of about this many multiplications, so that the flowgraph can stop in between.
_SLICE_COST = 1 << 27
_ANTENNA_SWEEPS = 16  # How much more the algorithms cost that pass over all antennas in every iteration.


class mimo_detector(DetectingBlock):
    """Separates N users' symbols in the vectors of M antennas, as `xlmimo.detect` does.

    Input 0: packets of S*K received vectors of M, item s*K + k.
    Input 1: packets of K*N channels of M, item k*N + n, with optional tags noise_var and phase.
    Outputs: N unbiased symbols, and N variances of their error, for each item of input 0 and with its tags.
    Message output `stats`: each frame's SINR and EVM per user, share fallen back and mean iterations.

    noise_var: a number, or one per antenna, for frames that have no noise_var tag.
    group_size: how many neighbouring subcarriers share one channel, so that input 1 has K/group_size * N items.
    channel_tag: the key of a tag on input 0 that holds what input 1 would; there is then no input 1.
    """

    def __init__(
        self,
        num_antennas: int,
        num_users: int,
        constellation: Any = "16qam",
        algorithm: Any = "ncs-iga",
        noise_var: Any = 1.0,
        iterations: int | None = None,
        damping: float | None = None,
        guard: bool = True,
        len_tag_key: str = "packet_len",
        *,
        group_size: int = 1,
        channel_tag: str | None = None,
        threads: int = 1,
    ) -> None:
        self._num_antennas, self._num_users = arguments.num_antennas(num_antennas), arguments.num_users(num_users)
        self._group_size = checks.whole_number("group_size", group_size, 1)
        if not isinstance(channel_tag, str | None) or channel_tag == len_tag_key:
            raise ValueError(f"channel_tag must be None or the key of a tag of its own, not {channel_tag!r}")
        self._channel_tag = channel_tag
        self.set_noise_var(noise_var)
        settings = Settings(per_user(constellation, self._num_users), algorithm, iterations, damping, guard, threads)
        inputs = [Port(np.complex64, self._num_antennas)] * (1 if channel_tag else 2)
        super().__init__("mimo_detector", inputs, settings, len_tag_key)

    def set_noise_var(self, noise_var: Any) -> None:
        self._noise_var = checked_noise_var(noise_var, self._num_antennas)

    def set_constellation(self, constellation: Any) -> None:
        self._change(constellation=per_user(constellation, self._num_users))

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        received, settings = packets[0], self._settings
        channel = self._tagged_channel(received, self._channel_tag) if self._channel_tag else packets[1]
        frame = observe(received, channel, self._num_users, self._noise_var, self._group_size)
        cost = frame.h[0].size * (self._num_users + len(frame.y) * self._group_size)
        cost *= 1 if str(settings.algorithm).lower() in FROM_STATISTICS else _ANTENNA_SWEEPS
        step = max(_SLICE_COST // cost, 1) * int(settings.threads)
        slices: list[Detection] = []
        for first in range(0, len(frame.h), step):
            if slices:
                yield
            slices.append(self._detect(frame, first, first + step, settings))
        self._deliver(received, in_stream_order(slices, self._group_size), settings)

    def _tagged_channel(self, received: Packet, key: str) -> Packet:
        with suppress(ValueError):
            if (values := received.get(key)) is not None:
                return Packet(checks.numbers(key, values, np.complex64).reshape(-1, self._num_antennas))
        raise MalformedPacket(f"a packet needs a {key} tag that holds K x N x {self._num_antennas} complex numbers")

    def _detect(self, frame: Observation, first: int, stop: int, settings: Settings) -> Detection:
        """Channels `first` to `stop`, each with all the vectors that share it: subcarrier by subcarrier."""
        h = frame.h[first:stop].swapaxes(1, 2)
        subcarriers = slice(first * self._group_size, stop * self._group_size)
        y = frame.y[:, subcarriers].swapaxes(0, 1).reshape(len(h), -1, self._num_antennas)
        phase = frame.phase
        if phase is not None and len(phase) > 1:
            phase = phase[subcarriers].reshape(len(h), -1, self._num_users)
        elif phase is not None:
            phase = np.tile(phase, (1, self._group_size, 1))
        return detect(y, h, frame.noise_var, phase=phase, **settings._asdict())
