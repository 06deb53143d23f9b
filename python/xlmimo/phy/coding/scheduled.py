"""Transport blocks that each have a code, a redundancy version, earlier transmissions and places of their own."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.jit import lean_kernel
from .attempts import Attempts
from .soft_buffer import SoftBuffer
from .transport import TransportCode, decode_live

_WORTH_A_RUN = 32


class BitPlaces(NamedTuple):
    """Bit i has the LLR at places[i] of the frame's, times signs[i]: -1 if it was scrambled, and 0 if not sent."""

    places: np.ndarray  # uint32
    signs: np.ndarray  # int8
    runs: np.ndarray  # The bits at which places stop following one another, from 0 to all; empty if they seldom do.

    def read(self, llr: np.ndarray) -> np.ndarray:
        row = np.empty(len(self.places), np.float32)
        _move(llr.reshape(-1), *self, row, True)
        return row


def bit_places(places: np.ndarray, signs: np.ndarray) -> BitPlaces:
    runs = np.concatenate([[0], np.flatnonzero(np.diff(places) != 1) + 1, [len(places)]])
    return BitPlaces(places, signs, runs if len(places) >= _WORTH_A_RUN * len(runs) else runs[:0].copy())


class ScheduledBlock(NamedTuple):
    code: TransportCode | None  # None for a user with no payload.
    bits: BitPlaces
    rv: int
    earlier: SoftBuffer | None


class ScheduledDecoding(Attempts):
    """For one frame. `latest` has the LLRs of each user's last attempt, for its soft buffer."""

    def __init__(self, blocks: Sequence[ScheduledBlock]) -> None:
        super().__init__(1, len(blocks))
        self._scheduled = blocks
        self._bits: dict[int, np.ndarray] = {}
        self.latest: dict[int, np.ndarray] = {}
        for user, block in enumerate(blocks):
            self.ok[0, user] = block.code is None

    def bits(self, user: int) -> np.ndarray:
        code = self._scheduled[user].code
        return self._bits[user] if user in self._bits else np.zeros(code.payload_bits if code else 0, np.uint8)

    def _blocks(self, chosen: np.ndarray, passed: bool) -> Iterator[tuple[int, TransportCode, np.ndarray]]:
        alike: dict[tuple[TransportCode, int], list[tuple[int, int]]] = {}
        for user, (block, ok) in enumerate(zip(self._scheduled, self.ok[0].tolist(), strict=True)):
            if len(chosen) and ok == passed and block.code:
                alike.setdefault((block.code, block.rv), []).append((0, user))
        return ((rv, code, np.array(blocks)) for (code, rv), blocks in alike.items())

    def _move(self, llr: np.ndarray, blocks: np.ndarray, kind: int, rows: np.ndarray, to_rows: bool) -> None:
        for index, (_, user) in enumerate(blocks.tolist()):
            _move(llr.reshape(-1), *self._scheduled[user].bits, rows[index], to_rows)

    def _decode(
        self, code: TransportCode, blocks: np.ndarray, rows: np.ndarray, limit: int | None, extrinsic: np.ndarray | None
    ) -> None:
        users = [user for _, user in blocks.tolist()]
        earlier = [self._scheduled[user].earlier for user in users]
        bits, ok = decode_live(code, rows, limit, extrinsic, self._scheduled[users[0]].rv, earlier)
        for index, user in enumerate(users):
            self._bits[user], self.latest[user], self.ok[0, user] = bits[index], rows[index], ok[index]

    def _encode(self, code: TransportCode, blocks: np.ndarray) -> np.ndarray:
        return code.encode([self._bits[user] for _, user in blocks.tolist()], self._scheduled[blocks[0, 1]].rv)


@lean_kernel
def _move(
    llr: np.ndarray, places: np.ndarray, signs: np.ndarray, runs: np.ndarray, row: np.ndarray, to_row: bool
) -> None:
    if to_row and len(runs):
        for run in range(len(runs) - 1):
            source, own, target = llr[places[runs[run]] :], signs[runs[run] :], row[runs[run] : runs[run + 1]]
            for bit in range(len(target)):
                target[bit] = source[bit] * np.float32(own[bit])
    elif to_row:
        for bit in range(len(row)):
            row[bit] = llr[places[bit]] * np.float32(signs[bit])
    else:
        for bit in range(len(row)):
            llr[places[bit]] = row[bit] * np.float32(signs[bit])
