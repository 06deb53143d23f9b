"""The block that detects straight to LLRs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...phy.detection import llr
from ..runtime.framing import FramedBlock
from ..runtime.packets import MAX_PACKET_BYTES, MalformedPacket, Packet, Port
from .channel_pairing import ChannelPairing
from .detecting import joined
from .detector_input import DetectorInput

# About what a search takes for each vector, in multiplications of a matrix product.
_SEARCH_COSTS = {llr.LIST: 1 << 12, llr.EXACT: 1 << 22}


class soft_detector(FramedBlock):
    """Gives the LLRs of N users' bits in the vectors of M antennas, as `xlmimo.detect_llr` does.

    Inputs, noise_var, group_size and channel_tag are those of mimo_detector.
    Output: that of soft_demapper: N*B LLRs for each item of input 0, entry n*B + b, and with its tags.
    """

    def __init__(
        self,
        num_antennas: int,
        num_users: int,
        constellation: Any = "16qam",
        algorithm: Any = "auto",
        noise_var: Any = 1.0,
        positive_means: int = 1,
        len_tag_key: str = "packet_len",
        *,
        group_size: int = 1,
        channel_tag: str | None = None,
        threads: int = 1,
    ) -> None:
        if positive_means not in (0, 1):
            raise ValueError(f"positive_means must be 1 or 0, not {positive_means!r}")
        self._input = DetectorInput(num_antennas, num_users, group_size, channel_tag, len_tag_key)
        self._constellation, self._threads, self._negated = constellation, threads, not positive_means
        self.set_noise_var(noise_var)
        self.set_algorithm(algorithm)
        self._width = self._input.num_users * max(each.bits_per_symbol for each in self._settings.constellations)
        super().__init__(
            "soft_detector", self._input.ports, [Port(np.float32, self._width, optional=True)], len_tag_key
        )
        self._next_set = ChannelPairing(self._input.num_users, self._input.group_size).next_set

    def set_noise_var(self, noise_var: Any) -> None:
        self._input.set_noise_var(noise_var)

    def set_algorithm(self, algorithm: Any) -> None:
        chosen = llr.settings(self._constellation, self._input.num_users, algorithm, None, None, True, self._threads)
        llr.prepare(chosen)
        self._settings = chosen

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        constellations, algorithm, *_, threads = self._settings
        if len(packets[0].data) * self._width * np.dtype(np.float32).itemsize > MAX_PACKET_BYTES:
            raise MalformedPacket(f"the LLRs of a frame would pass the limit of {MAX_PACKET_BYTES >> 30} GiB a packet")
        found: list[np.ndarray] = []
        search_cost = _SEARCH_COSTS.get(str(algorithm), 0)
        tiles, slices = self._input.slices(packets, algorithm, threads, self._warn, search_cost)
        for part in slices:
            if found:
                yield
            found.append(llr.detect_llr(*part[:3], constellations, algorithm, phase=part.phase, threads=threads))
        whole = joined(found, self._input.group_size, tiles)
        self._emit(Packet(-whole if self._negated else whole, packets[0].tags))
