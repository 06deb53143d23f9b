"""Ports, and the packets that they carry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .tags import Tag, from_pmt

MAX_PACKET_BYTES = 4 << 30


class MalformedPacket(ValueError):
    """Raised by a block's `_process`, or a message handler, to have its input dropped, logged and counted."""


class Port(NamedTuple):
    """What a stream port carries.

    A tagged port carries packets that start with a length tag. An input that is not tagged is cut into packets of
    `packet_items` items, or where that is 0 is handed on as it comes. Optional ports come last.
    """

    dtype: Any
    vlen: int = 1
    tagged: bool = True
    optional: bool = False
    packet_items: int = 0

    @property
    def item_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * self.vlen


@dataclass
class Packet:
    """Items [count, vlen] and their tags, without the length tag. A packet with a `fault` only holds a place."""

    data: np.ndarray
    tags: list[Tag] = field(default_factory=list)
    fault: str | None = None

    def get(self, key: str, default: Any = None) -> Any:
        """The Python value of a tag on the first item; of the last to be added, if there are several."""
        for tag in reversed(self.tags):
            if tag.key == key and tag.offset == 0:
                return from_pmt(tag.value)
        return default

    def tags_without(self, *keys: str) -> list[Tag]:
        return [tag for tag in self.tags if tag.key not in keys]

    def tags_at_start(self) -> list[Tag]:
        """All tags, moved to the first item: for a block whose output items are not its input items."""
        return [tag._replace(offset=0) if tag.offset else tag for tag in self.tags]

    def shaped(self, *shape: int) -> np.ndarray:
        """The items as an array [*shape, vlen], which they must fill exactly."""
        if len(self.data) != math.prod(shape):
            raise MalformedPacket(f"a packet has {len(self.data)} items where the frame has {math.prod(shape)}")
        return self.data.reshape(*shape, -1)


def antenna_ports(num_antennas: int, as_vectors: bool) -> list[Port]:
    """A plain stream for each antenna, or one of vectors."""
    if as_vectors:
        return [Port(np.complex64, num_antennas, tagged=False)]
    return [Port(np.complex64, tagged=False)] * num_antennas


def split_antennas(samples: np.ndarray, as_vectors: bool, tags: Sequence[Tag] = ()) -> list[Packet]:
    """Samples [T, M] as a packet for each of the `antenna_ports`, all with the same tags."""
    return [Packet(part, list(tags)) for part in ([samples] if as_vectors else samples.T)]
