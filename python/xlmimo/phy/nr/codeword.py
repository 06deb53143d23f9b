"""Where each bit of a grant's codeword lies, for the transmitter and the receiver alike.

The data elements are counted by subcarrier first and then by symbol (TS 38.211 clause 6.3.1.6). With transform
precoding, those of each OFDM symbol are the inputs of its DFT. Each belongs to the UL-SCH or to one part of the control
information (TS 38.212 clause 6.2.7).
"""

import numpy as np

from ..coding.placing import COUNT, ELEMENT, FIRST, LANE, PUNCTURED, ROW, RUN_FIELDS, STRIDE
from ..coding.scrambling import gold_octets
from ..coding.segmentation import CodeTables, Segmentation, block_start, choose_tables
from ..core.arena import Arena, empty, new, zeros
from ..core.slot import User
from ..simd.jit import inner_kernel
from .carrier import SUBCARRIERS_PER_PRB
from .dmrs_pattern import cdm_groups
from .record import GrantRecord, identity_of
from .uci import MOST_PUNCTURING_BITS

# An element's role: its part, in the two lowest bits; whether HARQ-ACK overwrites it; and whether it may.
ULSCH, ACK, CSI1, CSI2 = range(4)
NUM_PARTS, _PART, _OVERWRITTEN, _RESERVED = 4, 3, 4, 8


@inner_kernel
def code_of(arena: Arena, grant: GrantRecord, tables: CodeTables) -> Segmentation:
    """Without the bit interleaver, which the runs take care of."""
    code = new(arena, Segmentation)
    code.payload_bits, code.coded_bits, code.buffer_length = grant.tbs, grant.ulsch_coded_bits, grant.buffer_length
    code.num_blocks, code.piece_bits, code.block_bits = grant.num_blocks, grant.piece_bits, grant.block_bits
    code.unit, code.bits_per_symbol = grant.layers * grant.modulation_order, 1
    choose_tables(code, tables, grant.base_graph, grant.lifting_size)
    return code


@inner_kernel
def data_runs(arena: Arena, grant: GrantRecord, first: int) -> tuple[np.ndarray, int]:
    """Runs of the grant's data elements, with the symbol for a ROW and its PRBs from lane `first`; and their number."""
    width, kind, taken = SUBCARRIERS_PER_PRB * grant.num_prbs, grant.dmrs_config_type, grant.cdm_groups_without_data
    # Beside the DM-RS, data has the last subcarriers of every 2, for type 1, or of every 6.
    period, start = (2, taken) if kind == 1 else (6, 2 * taken)
    most = grant.num_symbols + (4 * width // period if taken < cdm_groups(kind) else 0)
    runs, count, element = empty(arena, (most, RUN_FIELDS), np.int64), 0, 0
    for symbol in range(grant.first_symbol, grant.first_symbol + grant.num_symbols):
        step, skipped = (period, start) if grant.dmrs_symbols >> symbol & 1 else (width, 0)
        for lane in range(first + skipped, first + width if skipped < step else 0, step):
            runs[count, ROW] = symbol
            runs[count, LANE] = lane
            runs[count, COUNT] = step - skipped
            runs[count, ELEMENT] = element
            count, element = count + 1, element + step - skipped
    return runs[:count], element


@inner_kernel
def place_bits(
    arena: Arena, grant: GrantRecord, cell_id: int, data: np.ndarray, code: Segmentation, user: User
) -> None:
    """Give the user its scrambling and its runs, from the runs of its `data` elements."""
    elements, unit = data[-1, ELEMENT] + data[-1, COUNT], grant.layers * grant.modulation_order
    seed = (grant.rnti << 15) + identity_of(grant.data_scrambling_id, cell_id)  # TS 38.211 clause 6.3.1.1.
    user.scrambling = gold_octets(arena, seed, 0, grant.modulation_order, elements * grant.layers)
    control = grant.ack_elements + grant.csi1_elements + grant.csi2_elements
    roles = zeros(arena, elements if control else 0, np.uint8)
    if control:
        _assign_roles(grant, data, roles)
        _mark_placeholders(grant, roles, user.scrambling)
    # Each control element can start a run of its own, and cut another in three.
    runs = empty(arena, (len(data) + grant.num_blocks + 4 * control, RUN_FIELDS), np.int64)
    user.part_runs, user.part_bits = zeros(arena, NUM_PARTS + 1, np.int64), zeros(arena, NUM_PARTS, np.int64)
    taken = control - (grant.ack_elements if grant.reserved_elements else 0)
    user.part_bits[ULSCH], user.part_bits[ACK] = unit * (elements - taken), unit * grant.ack_elements
    user.part_bits[CSI1], user.part_bits[CSI2] = unit * grant.csi1_elements, unit * grant.csi2_elements
    whole = new(arena, Segmentation)  # A part that is no transport block is laid out as one code block.
    whole.num_blocks, whole.unit = 1, unit
    for part in range(NUM_PARTS):
        whole.coded_bits, count = user.part_bits[part], user.part_runs[part]
        if whole.coded_bits:
            count += _select(
                data, roles, part, code if part == ULSCH and grant.tbs else whole, grant.layers, runs[count:]
            )
        user.part_runs[part + 1] = count
    user.runs = runs[: user.part_runs[NUM_PARTS]]


@inner_kernel
def _select(data: np.ndarray, roles: np.ndarray, part: int, code: Segmentation, layers: int, out: np.ndarray) -> int:
    """The runs of one part, cut where its code blocks end. Gives their number."""
    count, block, start, end, done = 0, 0, 0, block_start(code, 1) // code.unit, 0  # All but the first two in elements.
    for index in range(len(data)):
        offset, element = 0, data[index, ELEMENT]
        while offset < data[index, COUNT] and block < code.num_blocks:
            role, length = 0, min(data[index, COUNT] - offset, end - done)
            if roles.size:
                role, same = np.int64(roles[element + offset]), 1
                while same < length and roles[element + offset + same] == role:
                    same += 1
                length = same
            overwrites = part == ACK and role & _OVERWRITTEN != 0
            if role & _PART == part or overwrites:
                run = out[count]
                run[ROW] = PUNCTURED if role & _OVERWRITTEN and not overwrites else data[index, ROW]
                run[LANE], run[COUNT], run[ELEMENT] = data[index, LANE] + offset, length, element + offset
                run[FIRST], run[STRIDE] = start * code.unit + (done - start) * layers, (end - start) * layers
                count, done = count + 1, done + length
            while done == end and block < code.num_blocks:
                block, start, end = block + 1, end, block_start(code, block + 2) // code.unit
            offset += length
    return count


@inner_kernel
def _assign_roles(grant: GrantRecord, data: np.ndarray, roles: np.ndarray) -> None:
    """One or two HARQ-ACK bits overwrite some of the elements reserved for them, and more are rate-matched around."""
    symbols, first_dmrs = ~grant.dmrs_symbols, grant.dmrs_symbols & -grant.dmrs_symbols
    after_dmrs = symbols & -first_dmrs
    if grant.reserved_elements:
        _distribute(grant.reserved_elements, data, after_dmrs, _PART, ULSCH, _RESERVED, roles)
    else:
        _distribute(grant.ack_elements, data, after_dmrs, _PART, ULSCH, ACK, roles)
    _distribute(grant.csi1_elements, data, symbols, _PART | _RESERVED, ULSCH, CSI1, roles)
    _distribute(grant.csi2_elements, data, symbols, _PART, ULSCH, CSI2, roles)
    if grant.reserved_elements:
        _distribute(grant.ack_elements, data, symbols, _RESERVED, _RESERVED, _OVERWRITTEN, roles)
    for element in range(len(roles)):
        roles[element] &= _PART | _OVERWRITTEN


@inner_kernel
def _distribute(
    count: int, data: np.ndarray, symbols: int, mask: int, wanted: int, role: int, roles: np.ndarray
) -> None:
    """Add `role` to `count` of the elements whose role, under `mask`, is `wanted`, in the `symbols` whose bits are set.

    Whole symbols are taken from the first on, and what is left is spread at even steps over the next.
    """
    for index in range(len(data)):
        if count == 0 or not symbols >> data[index, ROW] & 1:
            continue
        own, allowed, seen = roles[data[index, ELEMENT] :][: data[index, COUNT]], 0, 0
        for place in range(len(own)):
            allowed += own[place] & mask == wanted
        step = max(allowed // count, 1)
        for place in range(len(own)):
            if count and own[place] & mask == wanted:
                if seen % step == 0:
                    own[place], count = own[place] | role, count - 1
                seen += 1


@inner_kernel
def _mark_placeholders(grant: GrantRecord, roles: np.ndarray, scrambling: np.ndarray) -> None:
    """One or two control bits use only the corners of the constellation (TS 38.212 clauses 5.3.3.1 and 5.3.3.2).

    The placeholder x is not scrambled, and y is scrambled as the bit before it is.
    """
    counts = (0, grant.ack_bits, grant.csi1_bits, grant.csi2_bits)
    for element in range(len(roles)):
        bits = counts[ACK if roles[element] & _OVERWRITTEN else np.int64(roles[element])]
        for symbol in range(
            element * grant.layers, (element + 1) * grant.layers if 0 < bits <= MOST_PUNCTURING_BITS else 0
        ):
            scrambling[symbol] = scrambling[symbol] & 3 if bits == 2 else (scrambling[symbol] & 1) * 3
