"""Keeping received vectors and channels in step where no frame_id says which belong together."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from ...phy.detection.residual_noise import residual_noise, unexplained_share
from ..runtime import pairing
from ..runtime.gatherer import Gatherer, Queued
from ..runtime.packets import MalformedPacket, Packet
from ..runtime.tags import FRAME_ID
from .detecting import observe_tiles

# The residual over the power is 1 / (1 + SNR) on a frame's own channel, and about 1 on another's.
_FITS, _MISFITS = 0.4, 0.7
_FEWEST_DIMENSIONS = 32  # Of the residual. With fewer, chance would bridge those two figures.
_CHANNELS, _SYMBOLS, _MULTIPLICATIONS = 8, 8, 1 << 22  # The most of a frame that is looked at.
_LONGEST_SLIP, _MOST_BYTES = 8, 256 << 20  # Of the frames that are kept to find the inputs' places again.
_PLAINLY_FITS, _PLAIN_DIMENSIONS = 0.1, 8  # For one subcarrier. Chance gives that ratio twice in a million.


class ChannelPairing:
    """A packet that is lost or repeated whole leaves the tags in order, but then the channel explains nothing.

    That shows only with more antennas than users.
    """

    def __init__(self, num_users: int, group_size: int = 1) -> None:
        self._num_users, self._group_size = num_users, group_size
        self._good_power = 0.0  # Of the frame before any misfits, if its channel fitted.
        self._misfits: list[list[Packet]] | None = []  # None once they are too many for a slip.

    def next_set(self, gatherers: Sequence[Gatherer], drop: Callable[[str], None]) -> list[Packet] | None:
        while packets := pairing.next_set(gatherers, drop):
            if len(packets) == 1 or packets[0].data.shape[1] <= self._num_users or _are_numbered(packets):
                return packets
            share, power = 0.0 if self._plainly_fits(*packets) else self._unexplained(*packets), _power(packets[0])
            if math.isnan(share) or share < _MISFITS:
                self._good_power, self._misfits = power if share < _FITS else 0.0, []
                return packets
            if self._misfits is None or _are_too_many(self._misfits):
                self._misfits = None
                return packets
            self._misfits.append(packets)
            if self._realign(self._misfits, gatherers):
                continue
            # A slip leaves the power as it was. Silence and jamming do not, and their frames go on.
            if not (self._good_power / 2 < power < 2 * self._good_power or self._partner_waits(packets, gatherers)):
                return packets
            drop(f"a frame's channel does not explain its vectors; give both inputs a {FRAME_ID} to keep them in step")
        return None

    def _realign(self, misfits: list[list[Packet]], gatherers: Sequence[Gatherer]) -> bool:
        """If the newest packet of one input fits an earlier one of the other, queue them again from there."""
        received, channels = zip(*misfits, strict=True)
        for earlier in reversed(range(len(misfits) - 1)):
            for again in ((received[earlier:], channels[-1:]), (received[-1:], channels[earlier:])):
                if self._unexplained(again[0][0], again[1][0]) < _FITS:
                    for gatherer, packets in zip(gatherers, again, strict=True):
                        gatherer.queue.extendleft(Queued(packet, None) for packet in reversed(packets))
                    return True
        return False

    def _partner_waits(self, packets: list[Packet], gatherers: Sequence[Gatherer]) -> bool:
        received, channels = ([entry.packet for entry in islice(each.queue, _LONGEST_SLIP)] for each in gatherers)
        # Vectors that fit their own channel fit this one too, if it holds still.
        strays = [
            later for later, own in zip(received, channels, strict=False) if self._unexplained(later, own) > _FITS
        ]
        pairs = [(later, packets[1]) for later in strays] + [(packets[0], later) for later in channels]
        return any(self._unexplained(*pair) < _FITS for pair in pairs)

    def _plainly_fits(self, received: Packet, channel: Packet) -> bool:
        """By the first subcarrier alone, which spares most frames the full check."""
        users, antennas = self._num_users, received.data.shape[1]
        subcarriers = max(len(channel.data) // users, 1) * self._group_size
        y, h = received.data[::subcarriers][:_SYMBOLS], channel.data[:users]
        return len(y) * (antennas - users) >= _PLAIN_DIMENSIONS and unexplained_share(y, h) < _PLAINLY_FITS

    def _unexplained(self, received: Packet, channel: Packet) -> float:
        """The residual over the power, or NaN where it cannot be told."""
        antennas, users = received.data.shape[1], self._num_users
        if received.fault or channel.fault:
            return math.nan
        with suppress(MalformedPacket), np.errstate(all="ignore"):
            y, h, *_ = observe_tiles(received, channel, users, np.ones(()), self._group_size)[0]
            step = -(-len(h) // min(max(_MULTIPLICATIONS // (antennas * users**2), 1), _CHANNELS))
            y = y[:_SYMBOLS, :: step * self._group_size].swapaxes(0, 1)
            residual, dimensions = residual_noise(y, h[::step].swapaxes(1, 2))
            if dimensions >= _FEWEST_DIMENSIONS:
                return float(residual / np.mean(np.abs(y) ** 2, dtype=float))
        return math.nan


def _power(received: Packet) -> float:
    some = received.data[:: len(received.data) // 64 | 1]
    return float(np.vdot(some, some).real) / len(some)


def _are_numbered(packets: list[Packet]) -> bool:
    return all(any(tag.key == FRAME_ID for tag in packet.tags) for packet in packets)


def _are_too_many(misfits: list[list[Packet]]) -> bool:
    return len(misfits) > _LONGEST_SLIP or sum(each.data.nbytes for pair in misfits for each in pair) > _MOST_BYTES
