"""The packet that carries a panel's share of a frame: K*N items of Gram matrix, then 2*S*K of matched filter."""

from typing import NamedTuple

import numpy as np

from ...phy.panels.shares import Share
from ..runtime.packets import MalformedPacket, Packet
from ..runtime.tags import PHASE, PHASE_DRIFT, SUBCARRIER_BINS, Tag, from_pmt, make_tags

VERSION = 1
PHASE_KEYS = (PHASE, PHASE_DRIFT, SUBCARRIER_BINS)
_HEADER, _TRAILER = "panel", "panel_end"
LINK_KEYS = (_HEADER, _TRAILER, *PHASE_KEYS)
_SLICE_VALUES = 1 << 18


class PanelHeader(NamedTuple):
    version: int
    serial: int
    num_antennas: int
    num_users: int
    num_subcarriers: int
    num_symbols: int

    @property
    def num_items(self) -> int:
        return self.num_subcarriers * (self.num_users + 2 * self.num_symbols)


def new_packet(header: PanelHeader, tags: list[Tag]) -> Packet:
    """A packet whose `share_in` is yet to be filled."""
    # A link that drops messages can join the start of one packet to the end of another; the trailer shows that.
    marks = make_tags({_HEADER: tuple(header)}) + make_tags({_TRAILER: header.serial}, header.num_items - 1)
    return Packet(np.empty((header.num_items, header.num_users), np.float32), tags + marks)


def share_in(packet: Packet, header: PanelHeader) -> Share:
    """Views of the packet's items."""
    users, subcarriers = header.num_users, header.num_subcarriers
    gram, matched = np.split(packet.data.ravel(), [subcarriers * users * users])
    return Share(
        gram.reshape(subcarriers, users, users), matched.view(np.complex64).reshape(-1, subcarriers, users), None
    )


def read_header(packet: Packet) -> PanelHeader:
    if packet.fault:
        raise MalformedPacket(packet.fault)
    fields = packet.get(_HEADER)
    if not (isinstance(fields, tuple) and fields and all(type(field) is int and field > 0 for field in fields)):
        raise MalformedPacket("a packet does not come from panel_matched_filter")
    if fields[0] != VERSION or len(fields) != len(PanelHeader._fields):
        raise MalformedPacket(f"a packet has format {fields[0]}, not {VERSION}; run one gr-xlmimo version everywhere")
    header = PanelHeader(*fields)
    if packet.data.shape != (header.num_items, header.num_users):
        raise MalformedPacket(f"a packet is for {header.num_users} users, not {packet.data.shape[1]}")
    trailers = [(tag.offset, from_pmt(tag.value)) for tag in packet.tags if tag.key == _TRAILER]
    if trailers != [(header.num_items - 1, header.serial)]:
        raise MalformedPacket("part of a packet was lost on the link")
    return header


def slices(header: PanelHeader, threads: int) -> list[slice]:
    """Groups of subcarriers small enough to stay in the cache, and for the flowgraph to stop in between."""
    step = max(_SLICE_VALUES // (header.num_items // header.num_subcarriers * header.num_users), 1) * int(threads)
    return [slice(first, first + step) for first in range(0, header.num_subcarriers, step)]
