"""Bursts as slots whose grants never change: a frame is a group, in which each user has a layer on all the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..coding.decoder import TransportBlock, start_block
from ..coding.payload import PayloadCodec
from ..coding.segmentation import Segmentation, block_start
from ..modulation.constellation import STANDARD, Constellation
from ..simd.jit import lean_kernel
from ..simd.structs import address_of
from .arena import Arena, clone, copy, empty, reserve
from .slot import Earlier, Group, Layer, SlotState, User, slot_tables


class Decoded(NamedTuple):
    payloads: list[bytes]
    ok: np.ndarray


@dataclass(frozen=True, eq=False)
class Allocation:
    """Where the users' data lies: on the first `subcarriers` of the symbols `rows`. Pilots take the others."""

    rows: np.ndarray  # [S]
    subcarriers: int
    constellations: tuple[Constellation, ...]
    codec: PayloadCodec | None

    @classmethod
    def in_one_row(
        cls, constellations: tuple[Constellation, ...], symbols: int, codec: PayloadCodec | None
    ) -> "Allocation":
        """For LLRs that come as a stream."""
        return cls(np.zeros(1, np.int64), symbols, constellations, codec)

    @cached_property
    def distinct(self) -> tuple[Constellation, ...]:
        return tuple(dict.fromkeys(self.constellations))

    def plan(self, arena: Arena, frames: int, room: int = 0) -> SlotState:
        """A slot that lacks only its grids. It starts again at once, unless the arena has `room` bytes to spare."""
        return SlotState.at(_plan(arena, self._pattern, frames, room))

    def decoded(self, slot: SlotState, frames: int) -> list[Decoded]:
        sizes = self.codec.payload_bytes if self.codec else (0,)
        bits, ok = np.empty((frames, len(sizes), 8 * max(sizes)), np.uint8), np.empty((frames, len(sizes)), bool)
        _read_payloads(slot, bits, ok)
        return [
            Decoded([own[:size].tobytes() for own, size in zip(octets, sizes, strict=True)], passed)
            for octets, passed in zip(np.packbits(bits, axis=2), ok, strict=True)
        ]

    @cached_property
    def _pattern(self) -> SlotState:
        """One frame, with what all of them share."""
        users = [self._user(index, each) for index, each in enumerate(self.constellations)]
        group = Group(
            users=users,
            layers=[user.layers[0] for user in users],
            rows=self.rows,
            subcarriers=self.subcarriers,
            detected=np.arange(len(users)),
            constellations=[self.distinct.index(each) for each in self.constellations],
        )
        return SlotState(tables=slot_tables(self.distinct), groups=[group])

    def _user(self, index: int, constellation: Constellation) -> User:
        width, elements = constellation.bits_per_symbol, len(self.rows) * self.subcarriers
        layer = Layer(bits_per_symbol=width, is_square_qam=constellation in STANDARD[1:], elements=elements)
        user = User(layers=[layer], first_layer=index, earlier=Earlier(), part_bits=[width * elements])
        if self.codec:
            code, user.scrambling = self.codec.code_and_scrambling(index)
            user.has_block, user.block, user.runs = True, TransportBlock(code=code), self._runs(code)
            user.part_runs = np.array([0, len(user.runs)])
        return user

    def _runs(self, code: Segmentation) -> np.ndarray:
        """As in `placing`. One ends with each symbol, and with each code block."""
        blocks = np.array([block_start.py_func(code, index) for index in range(code.num_blocks + 1)]) // code.unit
        cuts = np.union1d(blocks, np.arange(len(self.rows)) * self.subcarriers)
        firsts, block = cuts[:-1], np.searchsorted(blocks, cuts[:-1], "right") - 1
        in_row = blocks[block] * code.unit + firsts - blocks[block]
        return np.stack(
            [*np.divmod(firsts, self.subcarriers), np.diff(cuts), firsts, in_row, np.diff(blocks)[block]], 1
        )


@lean_kernel
def _plan(arena: Arena, pattern: SlotState, frames: int, room: int) -> int:
    reserve(arena, room)
    slot, shared, longest = clone(arena, pattern), pattern.groups[0], 0
    slot.arena, slot.groups = arena, empty(arena, frames, Group)
    for given in shared.users:
        longest = max(longest, given.part_bits[0] * given.has_block)
    llr = empty(arena, longest)  # Nothing is retransmitted, so a block needs its LLRs only while it is decoded.
    for index in range(frames):
        slot.groups[index] = group = clone(arena, shared)
        group.users, group.active, group.step = empty(arena, len(shared.users), User), True, 1
        for place, given in enumerate(shared.users):
            group.users[place] = user = clone(arena, given)
            if user.has_block:
                user.block = start_block(arena, given.block.code, 0)
                user.block.llr, user.block.trusts_scale = llr[: user.part_bits[0]], True
    return address_of(slot)


@lean_kernel
def _read_payloads(slot: SlotState, bits: np.ndarray, ok: np.ndarray) -> None:
    for frame, group in enumerate(slot.groups):
        for index, user in enumerate(group.users):
            copy(user.block.bits[: user.block.code.payload_bits], bits[frame, index])
            ok[frame, index] = user.passed
