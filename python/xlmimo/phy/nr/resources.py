"""A slot's grants in the terms of the stages. UEs that share no PRB, even through others, are received apart."""

import functools

import numpy as np

from ..coding.decoder import start_block
from ..coding.placing import COUNT, LANE, PUNCTURED, ROW
from ..coding.segmentation import Segmentation, code_tables
from ..core.arena import Arena, clear, copy, empty, new, zeros
from ..core.slot import Earlier, Group, Layer, PortGroup, SlotState, SlotTables, Smoother, User, slot_tables
from ..estimation.slots.subbands import make_smoothers
from ..estimation.time_modes import jakes_table
from ..modulation.constellation import STANDARD
from ..simd.jit import helper, inner_kernel
from ..simd.memory import load, store
from ..simd.structs import Struct, record_at
from ..simd.vectors import WIDTH, lane_numbers, padded, where
from .carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT
from .codeword import code_of, data_runs, place_bits
from .dmrs import occ_pairs, write_dmrs
from .dmrs_pattern import MOST_PORTS, cdm_group, combs_of
from .dmrs_sharing import count_sharing, same_sequence
from .record import GrantRecord, port_of

_RECORD_BYTES = GrantRecord.nbytes

# The grants' records, end to end; the address of what each one's HARQ process holds, or 0, unless this array is empty;
# the cell's id; and the slot's number. A plain tuple is the quickest to pass.
SlotGrants = tuple[np.ndarray, np.ndarray, int, int]


class PuschTables(Struct):
    common: SlotTables
    # Type 1 on ports that no other shares a comb with is an even comb, which needs no pairs.
    type_1: list[Smoother]
    type_1_paired: list[Smoother]
    type_2: list[Smoother]


@functools.cache
def pusch_tables() -> PuschTables:
    return PuschTables(
        common=slot_tables(STANDARD, codes=code_tables(), jakes=jakes_table(SYMBOLS_PER_SLOT)),
        type_1=make_smoothers(combs_of(1), 0),
        type_1_paired=make_smoothers(combs_of(1), 2),
        type_2=make_smoothers(combs_of(2), 1),
    )


@inner_kernel
def plan_slot(arena: Arena, tables: PuschTables, given: SlotGrants, antennas: int) -> SlotState:
    """A slot whose groups lack only their grids."""
    records, earlier, cell_id, slot_number = given
    count, slot = records.nbytes // _RECORD_BYTES, new(arena, SlotState)
    slot.arena, slot.tables, slot.users = arena, tables.common, empty(arena, count, User)
    grants, users = empty(arena, count, GrantRecord), empty(arena, count, User)  # Both by their first PRB.
    for index in range(count):
        grant, place = record_at(records.ctypes.data + index * _RECORD_BYTES, GrantRecord), index
        slot.users[index] = user = new(arena, User)
        user.earlier = record_at(earlier[index], Earlier) if earlier.size and earlier[index] else new(arena, Earlier)
        while place and grants[place - 1].first_prb > grant.first_prb:
            grants[place], users[place], place = grants[place - 1], users[place - 1], place - 1
        grants[place], users[place] = grant, user
    groups, found, first, end_prb = empty(arena, count, Group), 0, 0, 0
    for index in range(count):
        end_prb = max(end_prb, grants[index].first_prb + grants[index].num_prbs)
        if index + 1 == count or grants[index + 1].first_prb >= end_prb:
            groups[found] = group = _make_group(
                arena, grants[first : index + 1], users[first : index + 1], end_prb, antennas
            )
            for member in range(first, index + 1):
                users[member].group = found
                _describe_user(slot, group, grants[member], users[member], cell_id, slot_number)
            _find_port_groups(arena, tables, group, grants[first : index + 1], cell_id)
            group.sharing = count_sharing(grants[first : index + 1], cell_id)
            slot.shares_dmrs = slot.shares_dmrs or group.sharing > 0
            found, first = found + 1, index + 1
    slot.groups = groups[:found]
    return slot


@inner_kernel
def _make_group(arena: Arena, grants: list[GrantRecord], users: list[User], end_prb: int, antennas: int) -> Group:
    group, layers, data_symbols, dmrs_symbols = new(arena, Group), 0, 0, 0
    group.first_subcarrier = SUBCARRIERS_PER_PRB * grants[0].first_prb
    group.subcarriers = SUBCARRIERS_PER_PRB * end_prb - group.first_subcarrier
    for index, grant in enumerate(grants):
        users[index].first_layer, layers = layers, layers + grant.layers
        own = (1 << grant.num_symbols) - 1 << grant.first_symbol
        shares_symbols = grant.cdm_groups_without_data <= grant.dmrs_config_type  # Type t has t + 1 CDM groups.
        data_symbols |= own if shares_symbols else own & ~grant.dmrs_symbols
        dmrs_symbols |= grant.dmrs_symbols
        group.transform_precoded = group.transform_precoded or grant.transform_precoding
    group.users, group.layers, group.constellations = users, empty(arena, layers, Layer), empty(arena, layers, np.uintp)
    group.rows, group.reference_rows = _listed(arena, data_symbols)[0], _listed(arena, dmrs_symbols)[0]
    group.y = empty(arena, (antennas, SYMBOLS_PER_SLOT, 2, padded(group.subcarriers)))
    group.energy = empty(arena, (antennas, SYMBOLS_PER_SLOT))
    group.active, group.step, group.kept = True, 1, empty(arena, (1, len(group.rows)), np.bool_)
    group.kept[:] = True
    return group


@inner_kernel
def _listed(arena: Arena, symbols: int) -> tuple[np.ndarray]:
    """The symbols whose bits are set."""
    rows, count = empty(arena, SYMBOLS_PER_SLOT, np.int64), 0
    for symbol in range(SYMBOLS_PER_SLOT):
        if symbols >> symbol & 1:
            rows[count], count = symbol, count + 1
    return (rows[:count],)


@inner_kernel
def _describe_user(
    slot: SlotState, group: Group, grant: GrantRecord, user: User, cell_id: int, slot_number: int
) -> None:
    arena, first = slot.arena, SUBCARRIERS_PER_PRB * grant.first_prb - group.first_subcarrier
    data, elements = data_runs(arena, grant, first)
    user.layers = group.layers[user.first_layer : user.first_layer + grant.layers]
    for index in range(grant.layers):
        user.layers[index] = layer = _make_layer(arena, group, grant, index, first, data)
        layer.index = user.first_layer + index
        layer.elements, group.constellations[layer.index] = elements, grant.modulation_order // 2
        write_dmrs(arena, grant, index, cell_id, slot_number, first, layer.dmrs)
    user.has_block = grant.tbs > 0
    if user.has_block:
        user.block = start_block(arena, code_of(arena, grant, slot.tables.codes), grant.rv)
        user.block.llr = empty(arena, grant.ulsch_coded_bits)
        if user.earlier.llr.size:
            user.block.held = user.earlier.llr
            copy(user.earlier.bits, user.block.bits)
            copy(user.earlier.outcomes, user.block.outcomes)
    place_bits(arena, grant, cell_id, data, user.block.code if user.has_block else record_at(0, Segmentation), user)
    places = empty(arena, SYMBOLS_PER_SLOT, np.int64)  # The LLRs have no rows for the symbols without data.
    for place, symbol in enumerate(group.rows):
        places[symbol] = place
    for run in user.runs:
        run[ROW] = PUNCTURED if run[ROW] == PUNCTURED else places[run[ROW]]


@inner_kernel
def _make_layer(arena: Arena, group: Group, grant: GrantRecord, index: int, first: int, data: np.ndarray) -> Layer:
    layer, lanes, end = new(arena, Layer), group.y.shape[3], first + SUBCARRIERS_PER_PRB * grant.num_prbs
    layer.first, layer.end, layer.first_lane, layer.end_lane = first, end, first // WIDTH * WIDTH, padded(end)
    layer.bits_per_symbol, layer.transform_precoded = grant.modulation_order, grant.transform_precoding
    layer.is_square_qam = grant.modulation_order > 1
    layer.comb, layer.amplitude = cdm_group(grant.dmrs_config_type, port_of(grant, index)), 1
    layer.band = band = empty(arena, lanes + WIDTH)
    layer.sides = sides = zeros(arena, lanes + WIDTH)
    for lane in range(0, len(band), WIDTH):
        store(band, (lane,), where((lane_numbers() > first - lane - 1) & (lane_numbers() < end - lane), 1.0, 0.0))
    offset, step, period = occ_pairs(grant, index)
    for subcarrier in range(first + offset, end, period):
        sides[np.uintp(subcarrier)], sides[np.uintp(subcarrier + step)] = 1, -1

    layer.data_mask = data_mask = zeros(arena, (SYMBOLS_PER_SLOT, lanes))
    for run in data:
        if run[COUNT] == end - first:
            copy(band[:lanes], data_mask[run[ROW]])
        else:
            for subcarrier in range(run[LANE], run[LANE] + run[COUNT]):
                data_mask[run[ROW], subcarrier] = 1
    layer.dmrs_mask = dmrs_mask = empty(arena, (SYMBOLS_PER_SLOT, lanes))
    layer.dmrs = empty(arena, (SYMBOLS_PER_SLOT, 2, lanes))
    for symbol in group.reference_rows:
        is_own = grant.dmrs_symbols >> symbol & 1
        for lane in range(0, lanes, WIDTH):
            store(dmrs_mask, (symbol, lane), load(sides, (lane,)) * load(sides, (lane,)) * is_own)
        if not is_own:
            clear(layer.dmrs[symbol])
    return layer


@helper
def _are_orthogonal(one: GrantRecord, other: GrantRecord, cell_id: int) -> bool:
    """Whether two grants' DM-RS differ only by their ports."""
    same = one.first_prb == other.first_prb and one.num_prbs == other.num_prbs
    same = same and one.first_symbol == other.first_symbol and one.num_symbols == other.num_symbols
    same = same and one.dmrs_symbols == other.dmrs_symbols and one.dmrs_length == other.dmrs_length
    return same and one.cdm_groups_without_data == other.cdm_groups_without_data and same_sequence(one, other, cell_id)


@inner_kernel
def _find_port_groups(arena: Arena, tables: PuschTables, group: Group, grants: list[GrantRecord], cell_id: int) -> None:
    layers, found = empty(arena, len(group.layers), Layer), empty(arena, len(grants), PortGroup)
    is_placed, placed, count, ports_in_use = zeros(arena, len(grants), np.bool_), 0, 0, 0
    for grant in grants:
        for place in range(grant.layers):
            ports_in_use |= 1 << port_of(grant, place)
    for index, grant in enumerate(grants):
        if is_placed[index]:
            continue
        ports, first, kind = new(arena, PortGroup), placed, grant.dmrs_config_type
        for member in range(index, len(grants)):
            if not _are_orthogonal(grant, grants[member], cell_id):
                continue
            is_placed[member] = True
            for place, layer in enumerate(group.users[member].layers):
                layers[placed], placed, own = layer, placed + 1, port_of(grants[member], place)
                layer.port_group = count
                for port in range(1 - own % 2, MOST_PORTS, 2):
                    if ports_in_use >> port & 1 and cdm_group(kind, port) == layer.comb:
                        ports.shares_occ = True
        ports.layers, ports.energy = layers[first:placed], grant.cdm_groups_without_data
        ports.first_symbol, ports.end_symbol = grant.first_symbol, grant.first_symbol + grant.num_symbols
        ports.dmrs_symbols, ports.dmrs_length = grant.dmrs_symbols, grant.dmrs_length
        ports.pair_step = occ_pairs(grant, 0)[1]
        ports.occ_step = ports.pair_step if kind == 2 or ports.shares_occ else 0
        ports.smoothers = tables.type_2 if kind == 2 else tables.type_1_paired if ports.shares_occ else tables.type_1
        found[count], count = ports, count + 1
    group.port_groups = found[:count]
