"""Each user's payload, in whole bytes, to the scrambled bits of a frame and back."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import real_number, whole_number
from ..kernels.jit import lean_kernel
from .attempts import CERTAIN, Attempts
from .scrambling import gold_sequence
from .segmentation import LARGEST_SHORT_CRC_PAYLOAD
from .transport import TransportCode, decode_live

_SIGNS = np.array([1, -1], np.float32)


class Decoded(NamedTuple):
    payloads: list[bytes]
    ok: np.ndarray


class LlrPlaces(NamedTuple):
    """Where bit b of user n's symbol e lies among a frame's LLRs: at symbols[e] + n * user_step + b * bit_step."""

    symbols: np.ndarray
    user_step: int
    bit_step: int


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
            if not decode_live(code, np.full((1, code.coded_bits), -CERTAIN, np.float32), None, None)[1][0]:
                raise ValueError(
                    f"{code.coded_bits} coded bits at rate {rate:g} have too little parity to decode even without "
                    "noise; use more data symbols or subcarriers, or a lower code rate"
                )
        self._sequences = np.zeros((len(self._widths), num_symbols * max(self._widths)), np.uint8)
        if identities is not None:
            for sequence, identity in zip(self._sequences, identities, strict=True):
                sequence[:] = gold_sequence(identity, sequence.size)
        self.stream_order = LlrPlaces(np.arange(num_symbols) * (len(self._widths) * self._shape[2]), self._shape[2], 1)
        self.decode(np.zeros(self._shape, np.float32), 1)  # Compiles.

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
        decoding = Decoding(self, self.stream_order, 1)
        decoding.attempt(self._frame_of(llr)[None], np.zeros(1, np.int64), iterations)
        return Decoded(decoding.payloads(0), decoding.ok[0])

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


class Decoding(Attempts):
    """For frames in which every user has all the data symbols."""

    def __init__(self, codec: PayloadCodec, places: LlrPlaces, frames: int) -> None:
        self._codec, self._places = codec, places
        super().__init__(frames, len(codec.payload_bytes))
        self._octets = np.zeros((*self.ok.shape, max(codec.payload_bytes)), np.uint8)

    def payloads(self, frame: int) -> list[bytes]:
        return [own[:size].tobytes() for own, size in zip(self._octets[frame], self._codec.payload_bytes, strict=True)]

    def _decode(
        self, code: TransportCode, blocks: np.ndarray, rows: np.ndarray, limit: int | None, extrinsic: np.ndarray | None
    ) -> None:
        frames, users = blocks.T
        bits, self.ok[frames, users] = decode_live(code, rows, limit, extrinsic)
        self._octets[frames, users, : code.payload_bits // 8] = np.packbits(bits, axis=1)

    def _encode(self, code: TransportCode, blocks: np.ndarray) -> np.ndarray:
        return code.encode(np.unpackbits(self._octets[blocks[:, 0], blocks[:, 1], : code.payload_bits // 8], axis=1))

    def _blocks(self, chosen: np.ndarray, passed: bool) -> Iterator[tuple[int, TransportCode, np.ndarray]]:
        wanted = self.ok[chosen] == passed
        for width, code in self._codec._codes.items():
            index, users = np.nonzero(wanted & np.equal(self._codec._widths, width))
            if len(users):
                yield width, code, np.stack([chosen[index], users], axis=1)

    def _move(self, llr: np.ndarray, blocks: np.ndarray, width: int, rows: np.ndarray, to_rows: bool) -> None:
        _move_descrambled(llr.reshape(len(llr), -1), self._places, blocks, width, self._codec._sequences, rows, to_rows)


@lean_kernel
def _move_descrambled(
    llr: np.ndarray,
    places: LlrPlaces,
    blocks: np.ndarray,
    width: int,
    sequences: np.ndarray,
    rows: np.ndarray,
    to_rows: bool,
) -> None:
    """Between frames' LLRs and a row for each block, in the order sent. Moving from `rows` scrambles them."""
    for index in range(len(blocks)):
        user, frame = blocks[index, 1], llr[blocks[index, 0]]
        own, row, sequence = frame[user * places.user_step :], rows[index], sequences[user]
        for symbol in range(len(places.symbols)):
            first = places.symbols[symbol]
            for bit in range(width):
                place, at = np.uintp(symbol * width + bit), np.uintp(first + bit * places.bit_step)
                sign = _SIGNS[sequence[place]]
                if to_rows:
                    row[place] = own[at] * sign
                else:
                    own[at] = row[place] * sign
