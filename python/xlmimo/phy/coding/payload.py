"""Each user's payload, in whole bytes, to the scrambled bits of a frame."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..checks import real_number, whole_number
from ..modulation.demapping import CLIP
from .decoder import decode
from .scrambling import gold_sequence
from .segmentation import LARGEST_SHORT_CRC_PAYLOAD, Segmentation
from .transport import DEFAULT_ITERATIONS, TransportCode


def payload_size(coded_bits: int, code_rate: float) -> int:
    """The most bytes that, with their CRC, fill no more than `code_rate` of `coded_bits`."""
    room = int(coded_bits * code_rate + 1e-6)
    size = max(min(room - 16, LARGEST_SHORT_CRC_PAYLOAD), room - 24) // 8
    if size < 1:
        raise ValueError(
            f"{coded_bits} coded bits at rate {code_rate:g} leave no room for a byte and its 16-bit CRC; "
            "use more data symbols or subcarriers, or a higher code rate"
        )
    return size


class PayloadCodec:
    """One transport block per user in each frame of `num_symbols` symbols, scrambled if there are `identities`.

    Bits of all users are [..., N, B] with `num_symbols` entries before N, in the order sent. B is the
    most bits per symbol of any user; the others leave the last places unused.
    """

    def __init__(
        self,
        bits_per_symbol: Sequence[int],
        num_symbols: int,
        code_rate: float,
        identities: Sequence[int] | None = None,
    ) -> None:
        self._widths = tuple(bits_per_symbol)
        self._shape = (whole_number("num_symbols", num_symbols, 1), len(self._widths), max(self._widths))
        rate = real_number("code_rate", code_rate, 0, 1)
        sizes = {width: payload_size(num_symbols * width, rate) for width in set(self._widths)}
        self.payload_bytes = tuple(sizes[width] for width in self._widths)
        self._codes = {
            width: TransportCode(8 * size, num_symbols * width, width, rate) for width, size in sizes.items()
        }
        for code in self._codes.values():
            zeros = np.full((1, code.coded_bits), -CLIP, np.float32)
            if not decode(code._segmentation, 0, zeros, DEFAULT_ITERATIONS, False, None)[1][0]:
                raise ValueError(
                    f"{code.coded_bits} coded bits at rate {rate:g} have too little parity to decode even without "
                    "noise; use more data symbols or subcarriers, or a lower code rate"
                )
        self._sequences = np.zeros((len(self._widths), num_symbols * max(self._widths)), np.uint8)
        if identities is not None:
            for sequence, identity in zip(self._sequences, identities, strict=True):
                sequence[:] = gold_sequence(identity, sequence.size)

    def encode(self, user: int, payload: bytes | ArrayLike) -> np.ndarray:
        """A user's bytes [..., payload_bytes[user]], first bit highest, to the bits that it sends."""
        user = whole_number("user", user, 0, len(self._widths) - 1)
        octets = np.frombuffer(payload, np.uint8) if isinstance(payload, bytes | bytearray) else np.asarray(payload)
        if octets.dtype != np.uint8 or octets.shape[-1:] != (self.payload_bytes[user],):
            raise ValueError(
                f"user {user}'s payload must be {self.payload_bytes[user]} bytes, not {octets.dtype} {octets.shape}"
            )
        code = self._codes[self._widths[user]]
        bits = code.encode(np.unpackbits(octets, axis=-1))
        bits ^= self._sequences[user, : code.coded_bits]
        return bits

    def encode_all(self, payloads: Sequence[bytes | ArrayLike]) -> np.ndarray:
        """A payload for each user to uint8 bits [symbol, N, B]."""
        num_symbols, num_users, most = self._shape
        if len(payloads) != num_users:
            raise ValueError(f"there must be a payload for each of {num_users} users, not {len(payloads)}")
        bits = np.zeros((num_users, num_symbols, most), np.uint8)
        for user, width in enumerate(self._widths):
            bits[user, :, :width] = self.encode(user, payloads[user]).reshape(num_symbols, width)
        # Moving a symbol's bits as one item is several times faster than moving each.
        return np.ascontiguousarray(bits.view(f"V{most}").swapaxes(0, 1)).view(np.uint8)

    def code_and_scrambling(self, user: int) -> tuple[Segmentation, np.ndarray]:
        """As a receiver takes them, which undoes the bit interleaver and the scrambling as in `placing`."""
        width, count = self._widths[user], self._shape[0]
        code = copy.copy(self._codes[width]._segmentation)
        code.bits_per_symbol = 1
        bits = self._sequences[user, : count * width].reshape(count, width)
        return code, np.packbits(bits, axis=1, bitorder="little").T.flatten()
