"""One user's bits to OFDM bursts."""

import math
import time
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from ...phy.burst.frame import MAX_LENGTH, Frame
from ...phy.burst.ofdm import modulate
from ...phy.checks import real_number, whole_number
from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet, Port
from ..runtime.tags import make_tags, time_to_pmt

AMPLITUDE = 0.2  # OFDM peaks lie some 12 dB over the mean, and radios clip at 1.
TX_TIME = "tx_time"
LEAD_SECONDS = Fraction(1, 10)  # For a burst to reach the radio before it is due.


class ofdm_transmitter(FramedBlock):
    """Turns every `frame.coded_bits(user)` input bytes, each 0 or 1, into a burst with a length tag.

    The input needs no tags. A length tag of one or more whole frames starts a frame, and drops any that it cuts short.

    amplitude: root mean square of the data symbols' samples.
    gap: zeros at the end of each burst.
    period: if not 0, each burst gets a tx_time tag: the next free multiple of this many seconds.
    clock: a function that gives the radio's time in seconds, by default the PC's; no burst is timed within 0.1 s.
    lead_in: zeros at the start of each burst, while the radio switches on. tx_time is earlier by as much.
    """

    def __init__(
        self,
        frame: Frame,
        user: int = 0,
        amplitude: float = AMPLITUDE,
        gap: int = 0,
        period: float = 0.0,
        clock: Callable[[], float] | None = None,
        len_tag_key: str = "packet_len",
        lead_in: int = 0,
    ) -> None:
        self._frame = arguments.frame(frame)
        self._user = whole_number("user", user, 0, frame.num_users - 1)
        self._gap = whole_number("gap", gap, 0, MAX_LENGTH)
        self._lead_in = whole_number("lead_in", lead_in, 0, MAX_LENGTH)
        self.set_amplitude(amplitude)
        # The decimal that the user wrote: a binary 0.01 puts a radio on the calendar's time samples off its slot.
        self._period = Fraction(str(real_number("period", period, 0)))
        duration = (self._lead_in + frame.length + self._gap) / frame.sample_rate
        if 0 < float(self._period) < duration:
            raise ValueError(f"period must be 0, or at least the {duration:g} s that a burst lasts, not {period!r}")
        if not (clock is None or callable(clock)):
            raise ValueError(f"clock must be a function that gives the radio's time in seconds, not {clock!r:.60}")
        self._clock, self._free_slot = clock or time.time, 0
        bits = Port(np.uint8, tagged=False, packet_items=frame.coded_bits(self._user))
        super().__init__("ofdm_transmitter", [bits], [Port(np.complex64)], len_tag_key)
        if self._period and not math.isclose(1 / self._period, round(1 / self._period)):
            self._warn(
                f"the period of {period:g} s does not divide a second, so users whose radios zero their time at "
                "different PPS edges will not send together; choose one such as 0.1 or 0.25"
            )

    def set_amplitude(self, amplitude: float) -> None:
        self._amplitude = np.float32(real_number("amplitude", amplitude, 0, 1e9))

    def _process(self, packets: list[Packet]) -> None:
        bits = packets[0].data[:, 0]
        if bits.max() > 1:
            raise MalformedPacket(f"a byte holds {bits.max()}, not 0 or 1; unpack the bits to one a byte")
        burst = np.pad(modulate(self._frame, self._user, bits) * self._amplitude, (self._lead_in, self._gap))
        tags = packets[0].tags_at_start()
        if self._period:
            tags = [tag for tag in tags if tag.key != TX_TIME] + make_tags({TX_TIME: self._take_slot()})
        self._emit(Packet(burst, tags))

    def _take_slot(self) -> Any:
        now = Fraction(real_number("the time that clock gave", self._clock()))
        early = self._lead_in / Fraction(self._frame.sample_rate)
        slot = max(self._free_slot, math.ceil((now + LEAD_SECONDS + early) / self._period))
        self._free_slot = slot + 1
        seconds, fraction = divmod(slot * self._period - early, 1)
        return time_to_pmt(seconds, float(fraction))
