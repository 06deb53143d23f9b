"""The users' streams to the antennas' streams."""

import math
import os
import threading
import time
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pmt

from ...phy.burst.frame import MAX_LENGTH, Frame
from ...phy.checks import real_number, whole_number
from ...sim.lineup import Lineup
from ...sim.uplink import UplinkChannel
from ..runtime import arguments
from ..runtime.composite import CompositeBlock
from ..runtime.framing import FramedBlock
from ..runtime.internals import has_ended
from ..runtime.packets import Packet, Port, antenna_ports, split_antennas
from ..runtime.tags import from_pmt
from ..transmit.ofdm_transmitter import AMPLITUDE

_SAMPLES = Port(np.complex64, tagged=False)
_READ_AHEAD = 1 << 15  # Samples of a user: several small frames, so that the channel seldom waits for a thread.
_WAKE = "wake"


class mimo_channel(CompositeBlock):
    """A frequency-selective multi-user channel with noise and faults: a sample out for each sample in.

    A user who sends bursts, with length tags, is silent while it has none and after its last, and the others go on.

    snr_db: all users' mean power at an antenna, over the noise in a sample; inf for no noise.
    channel: "rayleigh", "uma", "uma-independent", "near-field", "tdl-a30", "tdl-b100", "tdl-c300",
        or FILE[:VARIABLE].
    amplitude: that of the transmitters, which the SNR refers to.
    gap: that of the transmitters. It tells where frames begin, which redraw and a clock's drift must know.
    redraw: whether each frame has a channel of its own.
    delay_spread, doppler, pool, impairments: as in `simulated_source`.
    idle_after: how many seconds the others wait for a user's next burst. Once it has been that late, they never do.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        snr_db: float = 20.0,
        channel: str | os.PathLike[str] = "rayleigh",
        *,
        amplitude: float = AMPLITUDE,
        gap: int = 0,
        redraw: bool = False,
        delay_spread: float | None = None,
        doppler: float = 0.0,
        pool: int | None = None,
        impairments: Mapping[str, Any] | None = None,
        vector_output: bool = False,
        seed: int = 0,
        idle_after: float = 1.0,
        len_tag_key: str = "packet_len",
    ) -> None:
        period = arguments.frame(frame).length + whole_number("gap", gap, 0, MAX_LENGTH)
        self._channel = UplinkChannel(
            frame,
            num_antennas,
            snr_db,
            channel,
            delay_spread=delay_spread,
            doppler=doppler,
            pool=pool,
            impairments=impairments,
            period=period,
            redraw=redraw,
            signal_power=real_number("amplitude", amplitude, 1e-9, 1e9) ** 2,
            seed=seed,
        )
        idle_after = math.inf if idle_after == math.inf else real_number("idle_after", idle_after, 0)
        antennas = antenna_ports(int(num_antennas), vector_output)
        super().__init__("mimo_channel", [_SAMPLES] * frame.num_users, antennas)
        air = _Air(self._channel, frame.num_users, antennas, bool(vector_output), idle_after)
        # A block ends with the first of its inputs, so each input has a block of its own.
        for user in range(frame.num_users):
            self.connect((self, user), _Feed(air, user, len_tag_key))
        for index in range(len(antennas)):
            self.connect((air, index), (self, index))

    def set_snr_db(self, snr_db: float) -> None:
        self._channel.snr_db = snr_db


class _Air(FramedBlock):
    """Makes the antennas' samples from what the feeds put in `lineup`."""

    def __init__(
        self, channel: UplinkChannel, num_users: int, antennas: list[Port], as_vectors: bool, idle_after: float
    ) -> None:
        super().__init__("mimo_channel", [], antennas)
        self._channel, self._as_vectors = channel, as_vectors
        self.lineup = Lineup(num_users, idle_after, self._note_idle)
        self.changed = threading.Condition()  # Guards `lineup` and `running`.
        self.running = False
        self._add_message_input(_WAKE, lambda _: None)

    def wake(self) -> None:
        """The scheduler lets a source that had nothing to give sleep until a message comes."""
        self.gateway.to_basic_block()._post(pmt.intern(_WAKE), pmt.PMT_T)

    def start(self) -> bool:
        self.running = True
        return super().start()

    def stop(self) -> bool:
        with self.changed:
            self.running = False
            if has_ended(self.gateway):
                self.lineup.clear()
            self.changed.notify_all()
        return super().stop()

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        while (sent := self._take()) is not None:
            self._emit(*split_antennas(self._channel.process(sent), self._as_vectors))
            yield

    def _take(self) -> np.ndarray | None:
        with self.changed:
            sent = self.lineup.take(time.monotonic())
            if sent is None and self.lineup.is_over():
                self._finish()
            self.changed.notify_all()
        return sent

    def _note_idle(self, user: int) -> None:
        self._warn(f"user {user} has nothing to send, so from now on the others do not wait for it")


class _Feed(FramedBlock):
    """One user's input."""

    def __init__(self, air: _Air, user: int, len_tag_key: str) -> None:
        super().__init__("mimo_channel", [_SAMPLES], [], len_tag_key)
        self._air, self._user = air, user

    def start(self) -> bool:
        self._set_ended(False)
        return super().start()

    def stop(self) -> bool:
        self._set_ended(has_ended(self.gateway, if_unknown=True))  # Or the channel would wait for ever.
        return super().stop()

    def _set_ended(self, ended: bool) -> None:
        with self._air.changed:
            self._air.lineup.set_ended(self._user, ended)
        self._air.wake()

    def _process(self, packets: list[Packet]) -> None:
        air, samples = self._air, packets[0].data[:, 0].copy()
        tagged = {tag.offset: from_pmt(tag.value) for tag in packets[0].tags if tag.key == self._len_tag_key}
        bursts = {offset: length for offset, length in tagged.items() if type(length) is int and length > 0}
        with air.changed:
            air.changed.wait_for(lambda: air.lineup.queued(self._user) < _READ_AHEAD or not air.running)
            if has_ended(air.gateway):
                self._finish()
                return
            for start, stop in pairwise(sorted({0, *bursts, len(samples)})):
                air.lineup.put(self._user, samples[start:stop], bursts.get(start, 0))
        air.wake()
