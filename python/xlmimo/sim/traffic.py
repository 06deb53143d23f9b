"""Random data from every user of a frame."""

from dataclasses import dataclass

import numpy as np

from ..phy.burst.frame import Frame
from ..phy.burst.ofdm import modulate
from ..phy.burst.resources import frame_codec
from ..phy.checks import whole_number

GAP = 200  # Silent samples after a simulated frame, by default.
_STREAM = 0x7AFF1C  # Keeps these draws apart from those of a channel with the same seed.


@dataclass(frozen=True)
class Sent:
    """One frame: each user's bits in the order sent, and the payloads behind them if the frame has a code."""

    frame: Frame
    bits: list[np.ndarray]
    payloads: list[bytes]

    def data(self) -> np.ndarray:
        """The bits [N, bit] that a receiver should deliver: the payloads' if there are any. Zeros fill short rows."""
        rows = [np.unpackbits(np.frombuffer(payload, np.uint8)) for payload in self.payloads] or self.bits
        width = max(map(len, rows))
        return np.array([np.pad(row, (0, width - len(row))) for row in rows])

    def samples(self, silence: int) -> np.ndarray:
        """What the users' radios send, and the silence after it: [length + silence, N]."""
        samples = np.zeros((self.frame.length + silence, self.frame.num_users), np.complex64)
        for user, bits in enumerate(self.bits):
            samples[: self.frame.length, user] = modulate(self.frame, user, bits)
        return samples

    def symbols(self) -> np.ndarray:
        """The data symbols [S, K, N]."""
        each = [
            constellation.map(bits) for constellation, bits in zip(self.frame.constellations, self.bits, strict=True)
        ]
        return np.stack(each, axis=-1).reshape(self.frame.data_symbols, self.frame.num_subcarriers, -1)

    def bit_grid(self) -> np.ndarray:
        """The bits laid out as LLRs are, [S * K, N, B]; places that a user leaves unused hold 0."""
        frame = self.frame
        grid = np.zeros((frame.data_symbols * frame.num_subcarriers, frame.num_users, frame.bits_per_symbol), np.uint8)
        for user, bits in enumerate(self.bits):
            grid[:, user, : len(bits) // len(grid)] = bits.reshape(len(grid), -1)
        return grid


class Traffic:
    """Seeded random frames: payloads through the code where the frame has one, and otherwise bits."""

    def __init__(self, frame: Frame, seed: int) -> None:
        self._frame = frame
        self._rng = np.random.default_rng([whole_number("seed", seed, 0), _STREAM])
        self._codec = None if frame.code_rate is None else frame_codec(frame)
        coded_bits = max(map(frame.coded_bits, range(frame.num_users)))
        self.data_shape = frame.num_users, 8 * max(self._codec.payload_bytes) if self._codec else coded_bits

    def next_frame(self) -> Sent:
        if self._codec is None:
            sizes = map(self._frame.coded_bits, range(self._frame.num_users))
            return Sent(self._frame, [self._rng.integers(0, 2, size, np.uint8) for size in sizes], [])
        payloads = [self._rng.bytes(size) for size in self._codec.payload_bytes]
        bits = [self._codec.encode(user, payload) for user, payload in enumerate(payloads)]
        return Sent(self._frame, bits, payloads)
