"""Each user's payload, in whole bytes, to the scrambled bits of a frame and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import real_number, whole_number
from ..kernels.jit import lean_kernel
from .scrambling import gold_sequence
from .segmentation import LARGEST_SHORT_CRC_PAYLOAD
from .transport import TransportCode, decode_live

_CERTAIN = 30.0


class Decoded(NamedTuple):
    payloads: list[bytes]
    ok: np.ndarray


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

    Bits and LLRs of all users are [..., N, B] with `num_symbols` entries before N, in the order sent. B is the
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
            if not decode_live(code, np.full((1, code.coded_bits), -_CERTAIN, np.float32), None, None)[1][0]:
                raise ValueError(
                    f"{code.coded_bits} coded bits at rate {rate:g} have too little parity to decode even without "
                    "noise; use more data symbols or subcarriers, or a lower code rate"
                )
        self._sequences = np.zeros((len(self._widths), num_symbols * max(self._widths)), np.uint8)
        if identities is not None:
            for sequence, identity in zip(self._sequences, identities, strict=True):
                sequence[:] = gold_sequence(identity, sequence.size)
        self._descramble(np.zeros(self._shape, np.float32), np.empty(0, np.int64), self._widths[0])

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

    def decode(self, llr: ArrayLike, iterations: int | None = None) -> Decoded:
        """One frame's LLRs to each user's bytes, and whether their CRC holds."""
        return self.refine(llr, None, None, iterations)

    def refine(
        self, llr: ArrayLike, known: Decoded | None, feedback: np.ndarray | None, iterations: int | None = None
    ) -> Decoded:
        """Decode the users that are not yet `known`, and write what the code says of their bits into `feedback`.

        That is [symbol, N, B] LLRs for the detector: extrinsic ones, or certain ones where the CRC holds.
        """
        llr = self._frame_of(llr)
        num_symbols, num_users, _ = self._shape
        payloads, ok = (
            (list(known.payloads), known.ok.copy()) if known else ([b""] * num_users, np.zeros(num_users, bool))
        )
        for width, code in self._codes.items():
            users = np.flatnonzero(np.equal(self._widths, width) & ~ok)
            rows = self._descramble(llr, users, width)
            extrinsic = None if feedback is None else np.empty_like(rows)
            bits, ok[users] = decode_live(code, rows, iterations, extrinsic)
            for user, octets in zip(users, np.packbits(bits, axis=1), strict=True):
                payloads[user] = octets.tobytes()
            if feedback is not None and extrinsic is not None:
                extrinsic[ok[users]] = code.encode(bits[ok[users]]) * np.float32(2 * _CERTAIN) - np.float32(_CERTAIN)
                extrinsic *= 1 - 2 * self._sequences[users, : code.coded_bits].view(np.int8)
                feedback[:, users, :width] = extrinsic.reshape(len(users), num_symbols, width).swapaxes(0, 1)
        return Decoded(payloads, ok)

    def _frame_of(self, llr: ArrayLike) -> np.ndarray:
        llr = np.asarray(llr)
        num_symbols, num_users, most = self._shape
        fits = llr.shape[-2:] == (num_users, most) or llr.shape[-1:] == (num_users * most,)
        if not fits or llr.size != num_symbols * num_users * most or llr.dtype.kind not in "iuf":
            raise ValueError(
                f"llr must be real and hold {num_symbols} symbols of {num_users} users by {most} bits, "
                f"not {llr.dtype} {llr.shape}"
            )
        return np.require(llr.reshape(self._shape), np.float32, ["C", "A", "W"])

    def _descramble(self, llr: np.ndarray, users: np.ndarray, width: int) -> np.ndarray:
        rows = np.empty((len(users), len(llr) * width), np.float32)
        _gather_users(llr, users, width, self._sequences, rows)
        return rows


@lean_kernel
def _gather_users(llr: np.ndarray, users: np.ndarray, width: int, sequences: np.ndarray, rows: np.ndarray) -> None:
    """Give each of `users` a row of its own LLRs, descrambled. Tiles keep this transposition within the cache."""
    tile = 128
    for first in range(0, len(llr), tile):
        part = llr[first : first + tile]
        for index in range(users.size):
            user = np.uint64(users[index])
            row, sequence = rows[index][first * width :], sequences[user][first * width :]
            for bit in range(width):
                for symbol in range(len(part)):
                    row[np.uint64(symbol * width + bit)] = part[symbol, user, bit]
            for place in range(len(part) * width):
                row[place] = -row[place] if sequence[place] else row[place]
