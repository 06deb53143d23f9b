"""The detector block."""

from collections.abc import Iterator
from typing import Any

from ...phy.detection.api import detect
from ...phy.detection.result import Detection
from ...phy.modulation.constellation import per_user
from ..runtime.packets import Packet
from .channel_pairing import ChannelPairing
from .detecting import DetectingBlock, DetectorArguments, in_stream_order
from .detector_input import DetectorInput


class mimo_detector(DetectingBlock):
    """Separates N users' symbols in the vectors of M antennas, as `xlmimo.detect` does.

    Input 0: packets of S*K received vectors of M, item s*K + k.
    Input 1: packets of K*N channels of M, item k*N + n, with optional tags noise_var and phase.
        With a tag channel_starts of J symbol numbers, J such channels in a row, each holding from its symbol on.
    Outputs: N unbiased symbols, and N variances of their error, for each item of input 0 and with its tags.
    Message output `stats`: each frame's SINR and EVM per user, share fallen back and mean iterations.

    noise_var: for frames that have no noise_var tag: a number, one per antenna, or with more antennas than users
        "auto", which takes it from what the channel cannot explain. A value that the samples contradict is logged.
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
        self._input = DetectorInput(num_antennas, num_users, group_size, channel_tag, len_tag_key)
        self.set_noise_var(noise_var)
        users = per_user(constellation, self._input.num_users)
        settings = DetectorArguments(users, algorithm, iterations, damping, guard, threads)
        super().__init__("mimo_detector", self._input.ports, settings, len_tag_key)
        self._next_set = ChannelPairing(self._input.num_users, self._input.group_size).next_set

    def set_noise_var(self, noise_var: Any) -> None:
        self._input.set_noise_var(noise_var)

    def set_constellation(self, constellation: Any) -> None:
        self._change(constellation=per_user(constellation, self._input.num_users))

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        settings = self._settings
        found: list[Detection] = []
        tiles, slices = self._input.slices(packets, settings.algorithm, settings.threads, self._warn)
        for part in slices:
            if found:
                yield
            found.append(detect(**part._asdict(), **settings._asdict()))
        self._deliver(packets[0], in_stream_order(found, self._input.group_size, tiles), settings)
