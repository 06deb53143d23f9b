"""The DM-RS of a grant in a slot (TS 38.211 clause 6.4.1.1)."""

import numpy as np

from ..coding.scrambling import gold_octets
from ..core.arena import Arena, clear, empty, with_arena
from ..simd.jit import inline, inner_kernel, lean_kernel
from ..simd.structs import record_at
from .carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from .dmrs_pattern import cdm_group, cdm_groups
from .grant import Grant, record_of
from .low_papr import GROUPS, fill_base_sequence
from .record import HOPPINGS, GrantRecord, identity_of, port_of

_LEAST_HOPPING_LENGTH = 72  # Shorter low-PAPR sequences have no second member in their group.
_GROUP_HOPPING, _SEQUENCE_HOPPING = HOPPINGS.index("group"), HOPPINGS.index("sequence")


def dmrs_grid(carrier: Carrier, grant: Grant, slot_number: int) -> np.ndarray:
    """[layer, 14, subcarrier]: what each layer sends before precoding, against data of unit power."""
    record = np.frombuffer(record_of(carrier, grant), np.int64)
    planes = np.zeros((grant.layers, SYMBOLS_PER_SLOT, 2, carrier.num_subcarriers), np.float32)
    with_arena(_write_layers, record, carrier.cell_id, carrier.slot_in_frame(slot_number), planes)
    grid = np.empty((grant.layers, SYMBOLS_PER_SLOT, carrier.num_subcarriers), np.complex64)
    grid.real, grid.imag = planes[:, :, 0], planes[:, :, 1]
    return grid


@lean_kernel
def _write_layers(arena: Arena, record: np.ndarray, cell_id: int, slot: int, planes: np.ndarray) -> None:
    grant = record_at(record.ctypes.data, GrantRecord)
    for layer in range(grant.layers):
        write_dmrs(arena, grant, layer, cell_id, slot, SUBCARRIERS_PER_PRB * grant.first_prb, planes[layer])


@inline
def occ_pairs(grant: GrantRecord, layer: int) -> tuple[int, int, int]:
    """Where a layer's first pair of DM-RS subcarriers starts, the step within a pair, and that from pair to pair."""
    group = cdm_group(grant.dmrs_config_type, port_of(grant, layer))
    return (group, 2, 4) if grant.dmrs_config_type == 1 else (2 * group, 1, 6)


@inner_kernel
def write_dmrs(
    arena: Arena, grant: GrantRecord, layer: int, cell_id: int, slot: int, first: int, planes: np.ndarray
) -> None:
    """Fill the DM-RS symbols of planes [14, 2, P], in which the grant's PRBs start at subcarrier `first`."""
    top, port, (offset, step, period) = arena.top, port_of(grant, layer), occ_pairs(grant, layer)
    values = empty(arena, 2 * SUBCARRIERS_PER_PRB * grant.num_prbs // period, np.complex64)
    identity, count = identity_of(grant.dmrs_n_id, cell_id), 0
    for symbol in range(SYMBOLS_PER_SLOT):
        if not grant.dmrs_symbols >> symbol & 1:
            continue
        is_second, count = count % grant.dmrs_length, count + 1
        if not grant.transform_precoding:
            _gold_sequence(arena, grant, identity, SYMBOLS_PER_SLOT * slot + symbol, values)
        elif count == 1 or grant.dmrs_hopping:  # Both symbols of a pair hop as the first does.
            _low_papr_sequence(arena, grant, identity, SYMBOLS_PER_SLOT * slot + symbol - is_second, values)
        # The boost of TS 38.214 table 6.2.2-1, and the cover codes of tables 6.4.1.1.3-1 and -2.
        even = np.float32(np.sqrt(grant.cdm_groups_without_data))
        even = -even if is_second and port >= 2 * cdm_groups(grant.dmrs_config_type) else even
        odd = -even if port % 2 else even
        re = planes[symbol, 0][first + offset :]
        im = planes[symbol, 1][first + offset :]
        clear(planes[symbol])
        for pair in range(len(values) // 2):
            one, other, at = values[np.uintp(2 * pair)], values[np.uintp(2 * pair + 1)], np.uintp(pair * period)
            re[at], im[at] = one.real * even, one.imag * even
            re[at + np.uintp(step)], im[at + np.uintp(step)] = other.real * odd, other.imag * odd
    arena.top = top


@inner_kernel
def _gold_sequence(arena: Arena, grant: GrantRecord, identity: int, symbol_in_frame: int, values: np.ndarray) -> None:
    """Clause 6.4.1.1.1.1. It counts from common resource block 0."""
    seed = ((symbol_in_frame + 1) * (2 * identity + 1) << 17) + 2 * identity + grant.n_scid
    skipped, size = 2 * len(values) // grant.num_prbs * grant.first_prb, np.float32(np.sqrt(0.5))
    labels = gold_octets(arena, seed, skipped, 2, len(values))
    for place in range(len(values)):
        values[place] = complex(-size if labels[place] & 1 else size, -size if labels[place] & 2 else size)


@inner_kernel
def _low_papr_sequence(
    arena: Arena, grant: GrantRecord, identity: int, symbol_in_frame: int, values: np.ndarray
) -> None:
    """Clause 6.4.1.1.1.2. It counts from the allocation."""
    hop = number = 0
    if grant.dmrs_hopping == _GROUP_HOPPING:
        hop = np.int64(gold_octets(arena, identity // GROUPS, 8 * symbol_in_frame, 8, 1)[0])
    elif grant.dmrs_hopping == _SEQUENCE_HOPPING and len(values) >= _LEAST_HOPPING_LENGTH:
        number = np.int64(gold_octets(arena, identity, symbol_in_frame, 1, 1)[0])
    fill_base_sequence((hop + identity) % GROUPS, number, values)
