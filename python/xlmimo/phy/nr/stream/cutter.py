"""Cutting the antennas' stream into slots."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...samples.reuse import lend
from ..carrier import Carrier

_STORE_VALUES = 1 << 19  # Of all antennas: 4 MiB, so that a move to a new store is rare and copies little.


class Slot(NamedTuple):
    number: int
    start: int  # Counted in the samples that came, so without those that were lost.
    samples: np.ndarray  # [time, antenna]
    time: Any = None  # For the caller, to note the radio's.


def first_slot_from(carrier: Carrier, sample: int | Fraction) -> int:
    """The first slot that starts at this sample or later, with slot 0 at sample 0."""
    slot = max(sample // carrier.slot_start(carrier.slots_per_subframe) * carrier.slots_per_subframe, 0)
    while carrier.slot_start(slot) < sample:
        slot += 1
    return slot


class SlotCutter:
    """Gives nothing until `place` tells it where the slots are. How the stream is divided up changes no result."""

    def __init__(self, carrier: Carrier, num_antennas: int) -> None:
        self._carrier = carrier
        self._idle: list[np.ndarray] = []  # Stores of the usual length that no slot refers to any more.
        # A start that is estimated may lie just outside the samples, so a slot may lack a prefix's worth at an end.
        self._slack = np.zeros((carrier.fft_size * 9 // 128, num_antennas), np.complex64)
        self._origin: int | None = None  # Where slot 0 starts.
        self._earliest = self._next = self.position = 0
        self._pinned_until = -1
        self._restart()

    @property
    def is_placed(self) -> bool:
        return self._origin is not None

    @property
    def oldest(self) -> int:
        """No slot that is yet to come starts before this sample."""
        return self._first

    @property
    def unfinished(self) -> int | None:
        """The slot that has begun and is not whole."""
        begun = self.is_placed and self._start(self._next) + len(self._slack) < self.position
        return self._next if begun else None

    def place(self, slot: int, start: int, pinned: bool = False) -> None:
        """This slot starts at this sample, which may be long past or yet to come. Earlier slots are passed over.

        pinned: `start` counts the samples that come, so gaps before it do not move it.
        """
        self._pinned_until = start if pinned else -1
        self._origin, self._earliest = start - self._carrier.slot_start(slot), slot
        self._aim()

    def push(self, samples: np.ndarray) -> list[Slot]:
        """Samples [time, antenna], which need last only for the call."""
        slots = []
        while True:
            samples = self._append(samples)
            if self.position >= self._needed():
                slots += self._cut(self._store[: self._filled], False)
            if not len(samples):
                return slots

    def flush(self) -> list[Slot]:
        """What the samples so far still hold, before a gap or the end."""
        return self._cut(np.concatenate([self._store[: self._filled], self._slack]), True)

    def gap(self, missing: int, skipped: int = 0) -> None:
        """Call `flush` first. `missing` samples never came, or if negative time went back; `skipped` came unseen."""
        self.position += skipped
        self._restart()
        if self._origin is not None:
            self._origin -= missing if self.position > self._pinned_until else 0
            self._aim()

    def _restart(self) -> None:
        self._store, self._filled, self._first = self._slack, len(self._slack), self.position - len(self._slack)

    def _append(self, samples: np.ndarray) -> np.ndarray:
        """Store what fits, and give back the rest. Slots are views of the store, so a full one is left to them."""
        if self._filled == len(self._store):
            held, self._store = self._store, self._next_store(len(samples))
            self._store[: self._filled] = held
        count = min(len(samples), len(self._store) - self._filled)
        self._store[self._filled : self._filled + count] = samples[:count]
        self._filled += count
        self.position += count
        return samples[count:]

    def _next_store(self, arriving: int) -> np.ndarray:
        antennas = self._slack.shape[1]
        usual = _STORE_VALUES // antennas
        # For a slot or a search that is longer than usual, the store doubles as the samples come.
        doubled = min(self._needed() - self._first, 2 * (self._filled + arriving))
        length = max(self._filled + usual // 2, doubled)
        if length > usual:
            return np.empty((length, antennas), np.complex64)
        return lend(self._idle.pop() if self._idle else np.empty((usual, antennas), np.complex64), self._idle)

    def _aim(self) -> None:
        assert self._origin is not None
        self._next = max(first_slot_from(self._carrier, self._first - self._origin), self._earliest)

    def _start(self, slot: int) -> int:
        assert self._origin is not None
        return self._origin + self._carrier.slot_start(slot)

    def _needed(self) -> int:
        """How far the stream must come before there is work; at once, if the samples so far are of no use."""
        wanted = self.is_placed and self._start(self._next) <= self.position
        return self._start(self._next + 1) if wanted else 0

    def _cut(self, held: np.ndarray, ends: bool) -> list[Slot]:
        slots = []
        while slot := self._take(held):
            slots.append(slot)
        self._keep(self._start(self._next) if self.is_placed else self.position)
        return slots

    def _take(self, held: np.ndarray) -> Slot | None:
        if not self.is_placed or (end := self._start(self._next + 1) - self._first) > len(held):
            return None
        number, start = self._next, self._start(self._next)
        self._next += 1
        return Slot(number, start, held[start - self._first : end])

    def _keep(self, start: int) -> None:
        first = max(min(start, self.position) - len(self._slack), self._first)
        dropped = first - self._first
        self._store, self._filled, self._first = self._store[dropped:], self._filled - dropped, first
