"""The inputs of mimo_detector and soft_detector: received vectors and their channels, cut into slices of work."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...phy import checks
from ...phy.detection.algorithms import FROM_STATISTICS
from ..runtime import arguments
from ..runtime.packets import MalformedPacket, Packet, Port
from .detecting import DetectorFrame, observe_tiles
from .noise_setting import NoiseSetting

# A frame is detected in slices of about this many multiplications, so that the flowgraph can stop in between.
_SLICE_COST = 1 << 27
_ANTENNA_SWEEPS = 16  # How much more the algorithms cost that pass over all antennas in every iteration.


class Slice(NamedTuple):
    """Some channels, each with all the vectors that share it, subcarrier by subcarrier; as `detect` takes them."""

    y: np.ndarray
    h: np.ndarray
    noise_var: np.ndarray
    phase: np.ndarray | None


class DetectorInput:
    def __init__(
        self, num_antennas: int, num_users: int, group_size: int, channel_tag: str | None, len_tag_key: str
    ) -> None:
        self.num_antennas, self.num_users = arguments.num_antennas(num_antennas), arguments.num_users(num_users)
        self.group_size = checks.whole_number("group_size", group_size, 1)
        if not isinstance(channel_tag, str | None) or channel_tag == len_tag_key:
            raise ValueError(f"channel_tag must be None or the key of a tag of its own, not {channel_tag!r}")
        self._channel_tag = channel_tag
        self.ports = [Port(np.complex64, self.num_antennas)] * (1 if channel_tag else 2)

    def set_noise_var(self, noise_var: Any) -> None:
        self._noise = NoiseSetting(noise_var, self.num_antennas, self.num_users)

    def slices(
        self, packets: list[Packet], algorithm: Any, threads: int, warn: Callable[[str], None], search_cost: int = 0
    ) -> tuple[int, Iterator[Slice]]:
        """The number of estimates in time, and equally many slices for each.

        `search_cost` is what a vector may take on top of its products, in multiplications.
        """
        received, noise = packets[0], self._noise
        channel = self._tagged_channel(received, self._channel_tag) if self._channel_tag else packets[1]
        tiles = observe_tiles(received, channel, self.num_users, noise.variance, self.group_size)
        tiles = [noise.settled(tile, warn) for tile in tiles]
        frame = max(tiles, key=lambda tile: len(tile.y))
        vectors = len(frame.y) * self.group_size
        cost = frame.h[0].size * (self.num_users + vectors)
        cost *= 1 if str(algorithm).lower() in FROM_STATISTICS else _ANTENNA_SWEEPS
        step = max(_SLICE_COST // (cost + vectors * search_cost), 1) * int(threads)
        firsts = range(0, len(frame.h), step)
        return len(tiles), (self._slice(tile, first, first + step) for tile in tiles for first in firsts)

    def _tagged_channel(self, received: Packet, key: str) -> Packet:
        with suppress(ValueError):
            if (values := received.get(key)) is not None:
                return Packet(checks.numbers(key, values, np.complex64).reshape(-1, self.num_antennas))
        raise MalformedPacket(f"a packet needs a {key} tag that holds K x N x {self.num_antennas} complex numbers")

    def _slice(self, frame: DetectorFrame, first: int, stop: int) -> Slice:
        h = frame.h[first:stop].swapaxes(1, 2)
        subcarriers = slice(first * self.group_size, stop * self.group_size)
        y = frame.y[:, subcarriers].swapaxes(0, 1).reshape(len(h), -1, self.num_antennas)
        phase = frame.phase
        if phase is not None and len(phase) > 1:
            phase = phase[subcarriers].reshape(len(h), -1, self.num_users)
        elif phase is not None:
            phase = np.tile(phase, (1, self.group_size, 1))
        return Slice(y, h, frame.noise_var, phase)
