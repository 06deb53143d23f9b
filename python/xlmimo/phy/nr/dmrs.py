"""The DM-RS of a grant in a slot (TS 38.211 clause 6.4.1.1)."""

import functools
from typing import NamedTuple

import numpy as np

from ..coding.scrambling import gold_sequence
from . import low_papr
from .carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from .dmrs_pattern import cdm_group, group_of_subcarriers, occ_signs
from .grant import Grant

_LEAST_HOPPING_LENGTH = 72  # Shorter low-PAPR sequences have no second member in their group.


class Dmrs(NamedTuple):
    """Layer n sends `values[n, d, p]` on symbol `symbols[d]` and subcarrier `subcarriers[n, p]`, before precoding."""

    symbols: np.ndarray  # [D]
    subcarriers: np.ndarray  # [layer, P], of the carrier; a cover code spans entries 2i and 2i + 1
    values: np.ndarray  # [layer, D, P], complex64, against data of unit power


def dmrs_of(carrier: Carrier, grant: Grant, slot_number: int) -> Dmrs:
    """Cached, and so read-only."""
    grant.check_fits(carrier)
    return _dmrs(carrier.cell_id, grant.without_harq, carrier.slot_in_frame(slot_number))


@functools.lru_cache(maxsize=1024)
def _dmrs(cell_id: int, grant: Grant, slot: int) -> Dmrs:
    identity = cell_id if grant.dmrs_n_id is None else grant.dmrs_n_id
    groups = np.array([cdm_group(grant.dmrs_config_type, port) for port in grant.dmrs_ports])
    owners = group_of_subcarriers(grant.dmrs_config_type, grant.num_prbs)
    subcarriers = SUBCARRIERS_PER_PRB * grant.first_prb + np.array(
        [np.flatnonzero(owners == group) for group in groups]
    )

    sequence = _low_papr_sequence if grant.transform_precoding else _gold_sequence
    symbols = np.array(grant.dmrs_symbols)
    rows = [
        sequence(grant, identity, SYMBOLS_PER_SLOT * slot + int(symbol), subcarriers.shape[1]) for symbol in symbols
    ]
    boost = np.sqrt(grant.cdm_groups_without_data)  # TS 38.214 table 6.2.2-1.
    values = np.array([rows] * grant.layers, np.complex64) * np.float32(boost)
    for layer, port in zip(values, grant.dmrs_ports, strict=True):
        frequency_sign, time_sign = occ_signs(grant.dmrs_config_type, port)
        layer[:, 1::2] *= frequency_sign
        layer[1::2] *= time_sign

    found = Dmrs(symbols, subcarriers, values)
    for array in found:
        array.flags.writeable = False
    return found


def _gold_sequence(grant: Grant, identity: int, symbol_in_frame: int, length: int) -> np.ndarray:
    """Clause 6.4.1.1.1.1. It counts from common resource block 0."""
    seed = (((symbol_in_frame + 1) * (2 * identity + 1) << 17) + 2 * identity + grant.n_scid) % 2**31
    skipped = length // grant.num_prbs * grant.first_prb
    signs = 1.0 - 2.0 * gold_sequence(seed, 2 * (skipped + length))[2 * skipped :]
    return signs.view(np.complex128) / np.sqrt(2)


def _low_papr_sequence(grant: Grant, identity: int, symbol_in_frame: int, length: int) -> np.ndarray:
    """Clause 6.4.1.1.1.2. It counts from the allocation, and both symbols of a pair hop as the first does."""
    symbol_in_frame -= grant.dmrs_symbols.index(symbol_in_frame % SYMBOLS_PER_SLOT) % grant.dmrs_length
    hop = number = 0
    if grant.dmrs_hopping == "group":
        bits = gold_sequence(identity // low_papr.GROUPS, 8 * (symbol_in_frame + 1))[-8:]
        hop = int(np.packbits(bits, bitorder="little")[0])
    elif grant.dmrs_hopping == "sequence" and length >= _LEAST_HOPPING_LENGTH:
        number = int(gold_sequence(identity, symbol_in_frame + 1)[-1])
    return low_papr.base_sequence((hop + identity) % low_papr.GROUPS, number, length)
