"""Transport blocks that each have a code, a redundancy version, earlier transmissions and places of their own."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..simd.jit import lean_kernel
from .agreement import correlates, has_other_parity, is_repeat, sign_corrected
from .attempts import Attempts
from .soft_buffer import SoftBuffer
from .transport import TransportCode, decode_live, decode_near

_WORTH_A_RUN = 32
# Of the payload's size. A transmission with less information than this is some 3 dB from decoding by itself.
_HOPELESS = 0.5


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
    earlier: SoftBuffer | None  # The LLRs of a block that has not passed yet.
    passed: np.ndarray | None  # Or the payload of one that has, which this transmission may repeat.


class ScheduledDecoding(Attempts):
    """For one frame. `latest` has the LLRs of each user's last attempt, for its soft buffer.

    A payload that owes anything to earlier transmissions passes only if the LLRs of this one agree with it.
    """

    def __init__(self, blocks: Sequence[ScheduledBlock]) -> None:
        super().__init__(1, len(blocks))
        self._scheduled = list(blocks)
        self._bits: dict[int, np.ndarray] = {}
        self.latest: dict[int, np.ndarray] = {}
        self._before_feedback: dict[int, np.ndarray] = {}
        for user, block in enumerate(blocks):
            self.ok[0, user] = block.code is None

    def drop_failed_sums(self, absent: Sequence[bool]) -> list[int]:
        """Leave out the earlier transmissions of the users who have failed with them and might pass without."""
        users = [
            user
            for user, block in enumerate(self._scheduled)
            if block.earlier and not (self.ok[0, user] or absent[user]) and self._may_pass_alone(user)
        ]
        for user in users:
            self._scheduled[user] = self._scheduled[user]._replace(earlier=None)
        return users

    def _may_pass_alone(self, user: int) -> bool:
        # A bit's mutual information is at most tanh(LLR / 2) squared.
        tries = self.latest[user], self._before_feedback.get(user, self.latest[user])
        return max(np.square(np.tanh(llr / 2)).sum() for llr in tries) > _HOPELESS * len(self._bits[user])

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
            block, self._bits[user], self.latest[user] = self._scheduled[user], bits[index], rows[index]
            if block.earlier and extrinsic is not None:
                self._before_feedback.setdefault(user, rows[index])
            if block.earlier and ok[index]:
                ok[index] = self._agrees_with_sum(code, user)
            elif block.passed is not None and not ok[index]:
                ok[index] = self._take_as_repeat(code, user, block.passed)
            self.ok[0, user] = ok[index]

    def _agrees_with_sum(self, code: TransportCode, user: int) -> bool:
        # A channel that is estimated from the decoder's feedback makes any LLRs lean towards what was fed back.
        rv, latest = self._scheduled[user].rv, self.latest[user]
        tries = np.stack([self._before_feedback.get(user, latest), latest])
        unbiased, best = sign_corrected(code, tries, rv, self._bits[user])
        return correlates(unbiased) and not has_other_parity(code, best, rv)

    def _take_as_repeat(self, code: TransportCode, user: int, passed: np.ndarray) -> bool:
        rv, llr = self._scheduled[user].rv, self.latest[user]
        if not is_repeat(code, sign_corrected(code, llr, rv, passed)):
            return False
        # A payload that is nearly the same may look like a repeat too, and only the decoder can tell the two apart.
        near = decode_near(code, llr, rv, passed)
        self._bits[user] = passed.copy() if near is None else near
        return True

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
