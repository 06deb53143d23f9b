"""A slot's grants in the pipeline's terms. UEs that share no PRB, even through others, are received apart."""

from collections.abc import Sequence

import numpy as np

from ..coding.scheduled import BitPlaces, bit_places
from ..coding.transport import TransportCode, without_interleaver
from ..core.grid import DmrsPortGroup, SlotLayout
from ..simd.planes import aligned_zeros
from ..simd.vectors import padded
from .carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from .cell import dmrs_sequence_of
from .codeword import CodewordLayout, codeword_layout
from .dmrs import dmrs_of
from .dmrs_pattern import cdm_group, group_of_subcarriers
from .grant import Grant


def overlapping(grants: Sequence[Grant]) -> list[list[int]]:
    """The grants' places in the list, in groups that no PRB joins."""
    groups: list[list[int]] = []
    end = 0
    for index in sorted(range(len(grants)), key=lambda index: grants[index].first_prb):
        if grants[index].first_prb >= end:
            groups.append([])
        groups[-1].append(index)
        end = max(end, grants[index].first_prb + grants[index].num_prbs)
    return groups


def band_of(grants: Sequence[Grant]) -> range:
    """The carrier's subcarriers from the first that the grants use to the last."""
    first, end = min(grant.first_prb for grant in grants), max(grant.first_prb + grant.num_prbs for grant in grants)
    return range(SUBCARRIERS_PER_PRB * first, SUBCARRIERS_PER_PRB * end)


class SlotResources:
    """Of one group of grants. The symbols in `lost`, and DC if it is erased, count as carrying nothing."""

    def __init__(self, carrier: Carrier, grants: Sequence[Grant], erase_dc: bool, lost: tuple[int, ...]) -> None:
        self._carrier, self._grants, self.band = carrier, grants, band_of(grants)
        self._firsts = np.cumsum([0, *(grant.layers for grant in grants)]).tolist()
        codewords = [codeword_layout(carrier, grant) for grant in grants]
        data, dmrs_mask = np.zeros((2, self._firsts[-1], SYMBOLS_PER_SLOT, padded(len(self.band))), np.float32)
        for grant, codeword, first in zip(grants, codewords, self._firsts, strict=False):
            data[first : first + grant.layers, codeword.symbols, codeword.subcarriers - self.band.start] = 1
            dmrs = dmrs_of(carrier, grant, 0)
            for layer, subcarriers in enumerate(dmrs.subcarriers, first):
                dmrs_mask[layer, dmrs.symbols[:, None], subcarriers - self.band.start] = 1
        rows, reference_rows = (np.flatnonzero(each.any(axis=(0, 2))) for each in (data, dmrs_mask))
        dc = carrier.num_subcarriers // 2
        self.erased = dc - self.band.start if erase_dc and dc in self.band else None
        for each in (data, dmrs_mask):
            each[:, list(lost)] = 0
            each[..., [] if self.erased is None else [self.erased]] = 0
        owners = np.repeat(np.arange(len(grants)), np.diff(self._firsts))
        self.layout = SlotLayout(
            len(self.band),
            rows,
            np.ascontiguousarray(data[:, rows]),
            tuple(codewords[owner].constellation for owner in owners),
            owners,
            {
                layer: self._own_band(grants[owner])
                for layer, owner in enumerate(owners)
                if grants[owner].transform_precoding
            },
            self._port_groups(lost),
            reference_rows,
            np.ascontiguousarray(dmrs_mask[:, reference_rows]),
            SYMBOLS_PER_SLOT,
        )
        places = [self._places(*each) for each in zip(grants, codewords, self._firsts, strict=False)]
        self.blocks, self.control = [each[:2] for each in places], [each[2] for each in places]
        self.has_dmrs = bool(dmrs_mask.any())
        self._references: dict[int, np.ndarray] = {}

    def reference(self, slot: int) -> np.ndarray:
        """The DM-RS [N, R, 2, P] of a slot of the frame."""
        if slot not in self._references:
            layers, rows, lanes = self.layout.dmrs_mask.shape
            values = aligned_zeros(layers, rows, 2, lanes)
            for grant, first in zip(self._grants, self._firsts, strict=False):
                dmrs = dmrs_of(self._carrier, grant, slot)
                places = np.searchsorted(self.layout.reference_rows, dmrs.symbols)[:, None]
                for planes, lane, own in zip(
                    values[first:], dmrs.subcarriers - self.band.start, dmrs.values, strict=False
                ):
                    planes[places, 0, lane], planes[places, 1, lane] = own.real, own.imag
            values *= self.layout.dmrs_mask[:, :, None]
            self._references[slot] = values
        return self._references[slot]

    def _own_band(self, grant: Grant) -> range:
        first = SUBCARRIERS_PER_PRB * grant.first_prb - self.band.start
        return range(first, first + SUBCARRIERS_PER_PRB * grant.num_prbs)

    def _port_groups(self, lost: tuple[int, ...]) -> tuple[DmrsPortGroup, ...]:
        alike: dict[object, list[tuple[int, int, Grant]]] = {}
        for grant, first in zip(self._grants, self._firsts, strict=False):
            symbols = grant.first_symbol, grant.num_symbols, grant.dmrs_length, grant.cdm_groups_without_data
            key = self._own_band(grant), symbols, dmrs_sequence_of(self._carrier, grant)
            alike.setdefault(key, []).extend((first + n, port, grant) for n, port in enumerate(grant.dmrs_ports))
        return tuple(self._port_group(members, lost) for members in alike.values())

    def _port_group(self, members: list[tuple[int, int, Grant]], lost: tuple[int, ...]) -> DmrsPortGroup:
        grant = members[0][2]
        kind, symbols, length = grant.dmrs_config_type, grant.dmrs_symbols, grant.dmrs_length
        occasions = [tuple(symbols[at : at + length]) for at in range(0, len(symbols), length)]
        # Type 1 on ports that no other shares a comb with is an even comb, which needs no pairs.
        ports = {port for other in self._grants for port in other.dmrs_ports}
        shared = any(
            {(cdm_group(kind, own), own % 2)} & {(cdm_group(kind, port), 1 - port % 2) for port in ports}
            for _, own, _ in members
        )
        return DmrsPortGroup(
            np.array([layer for layer, _, _ in members]),
            self._own_band(grant),
            range(grant.first_symbol, grant.first_symbol + grant.num_symbols),
            tuple([each for each in occasions if not set(each) & set(lost)] or occasions),
            tuple(tuple((group_of_subcarriers(kind, 1) == cdm_group(kind, port)).tolist()) for _, port, _ in members),
            1 if kind == 2 else 2 * shared,
            shared,
            grant.cdm_groups_without_data,
        )

    def _places(
        self, grant: Grant, codeword: CodewordLayout, first: int
    ) -> tuple[TransportCode | None, BitPlaces, dict[str, BitPlaces]]:
        """Where the bits of the code, before their interleaver, and of each control part lie in LLRs [N, S, B, P]."""
        _, symbols, lanes = self.layout.data_mask.shape
        width = max(each.modulation_order for each in self._grants)
        elements = np.searchsorted(self.layout.rows, codeword.symbols) * width * lanes + codeword.subcarriers
        within = (first + np.arange(grant.layers))[:, None] * symbols * width + np.arange(grant.modulation_order)
        places = np.add.outer(
            (elements - self.band.start).astype(np.uint32), (within * lanes).astype(np.uint32)
        ).ravel()
        signs = 1 - 2 * codeword.scrambling.view(np.int8)
        ack = bit_places(places[codeword.control["ack"]], signs[codeword.control["ack"]])
        signs[codeword.punctured] = 0
        control = {part: bit_places(places[at], signs[at]) for part, at in codeword.control.items()} | {"ack": ack}
        control = {part: bits for part, bits in control.items() if len(bits.places)}
        if codeword.code is None:
            return None, bit_places(places[:0], signs[:0]), control
        code, order = without_interleaver(codeword.code)
        order = order if codeword.ulsch is None else codeword.ulsch[order]
        return code, bit_places(places[order], signs[order]), control
