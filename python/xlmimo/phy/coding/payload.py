"""Each user's payload, in whole bytes, to the scrambled bits of a frame and back."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import real_number, whole_number
from ..simd.jit import lean_kernel
from .attempts import CERTAIN, Attempts
from .scrambling import gold_sequence
from .segmentation import LARGEST_SHORT_CRC_PAYLOAD
from .transport import TransportCode, decode_live, without_interleaver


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
        places = LlrPlaces(np.arange(num_symbols) * (len(self._widths) * self._shape[2]), self._shape[2], 1)
        self.in_stream_order = PlacedCodec(self, places)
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
        decoding = Decoding(self.in_stream_order, 1)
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


class _Runs(NamedTuple):
    """A code without its bit interleaver, and where its bits lie: in runs with a steady step among the LLRs."""

    code: TransportCode
    runs: np.ndarray  # [run, 3]: the first LLR, the step, and the first bit. A last row ends them.
    signs: np.ndarray  # [N, bit] int8: -1 where scrambled


class PlacedCodec:
    """A codec, for LLRs that lie at `places`. Descrambling and deinterleaving are then one pass."""

    def __init__(self, codec: PayloadCodec, places: LlrPlaces) -> None:
        self.payload_bytes, self.widths, self.user_step = codec.payload_bytes, np.array(codec._widths), places.user_step
        self.by_width: dict[int, _Runs] = {}
        for width, code in codec._codes.items():
            plain, order = without_interleaver(code)
            at = places.symbols[order // width] + order % width * places.bit_step
            steps = np.diff(at, append=at[-1])
            step = int(np.median(steps[:-1])) if len(at) > 1 else 1
            firsts = np.r_[0, np.flatnonzero(steps[:-1] != step) + 1]
            runs = np.r_[np.c_[at[firsts], np.full(len(firsts), step), firsts], [[0, 0, len(at)]]]
            signs = 1 - 2 * codec._sequences.take(order, axis=1).view(np.int8)
            self.by_width[width] = _Runs(plain, np.ascontiguousarray(runs, np.int64), signs)


class Decoding(Attempts):
    """For frames in which every user has all the data symbols."""

    def __init__(self, codec: PlacedCodec, frames: int) -> None:
        super().__init__(frames, len(codec.payload_bytes))
        self._codec, self._octets = codec, np.zeros((*self.ok.shape, max(codec.payload_bytes)), np.uint8)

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
        for width, placed in self._codec.by_width.items():
            blocks = np.ascontiguousarray(np.argwhere(wanted & (self._codec.widths == width)))
            if len(blocks):
                blocks[:, 0] = chosen[blocks[:, 0]]
                yield width, placed.code, blocks

    def _move(self, llr: np.ndarray, blocks: np.ndarray, kind: int, rows: np.ndarray, to_rows: bool) -> None:
        placed = self._codec.by_width[kind]
        _move_runs(llr.reshape(len(llr), -1), self._codec.user_step, placed.runs, placed.signs, blocks, rows, to_rows)


@lean_kernel
def _move_runs(
    llr: np.ndarray,
    user_step: int,
    runs: np.ndarray,
    signs: np.ndarray,
    blocks: np.ndarray,
    rows: np.ndarray,
    to_rows: bool,
) -> None:
    for index in range(len(blocks)):
        frame, user = llr[blocks[index, 0]], blocks[index, 1]
        for run in range(len(runs) - 1):
            first, step, count = user * user_step + runs[run, 0], runs[run, 1], runs[run + 1, 2] - runs[run, 2]
            row, sign = rows[index, runs[run, 2] :], signs[user, runs[run, 2] :]
            if not to_rows:
                for bit in range(count):
                    frame[np.uintp(first + bit * step)] = row[bit] * np.float32(sign[bit])
            elif step == 1:  # As on the grid, where this loop is vectorised.
                source = frame[first:]
                for bit in range(count):
                    row[bit] = source[bit] * np.float32(sign[bit])
            else:
                for bit in range(count):
                    row[bit] = frame[np.uintp(first + bit * step)] * np.float32(sign[bit])
