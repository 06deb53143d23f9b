"""A grant as compiled code reads it."""

from ..simd.jit import inline
from ..simd.structs import Struct

CELL_ID = -1  # In place of an identity that the grant leaves to the cell.
HOPPINGS = ("neither", "group", "sequence")
PORT_BITS = 4


class GrantRecord(Struct):
    """Fields that a Grant has too mean the same here. A Grant packs them in this order."""

    rnti: int
    rv: int
    first_prb: int
    num_prbs: int
    first_symbol: int
    num_symbols: int
    modulation_order: int
    transform_precoding: bool
    layers: int
    dmrs_ports: int  # PORT_BITS for each layer, the first lowest.
    dmrs_symbols: int  # Bit s is set for symbol s.
    dmrs_config_type: int
    dmrs_length: int
    cdm_groups_without_data: int
    n_scid: int
    dmrs_n_id: int
    dmrs_hopping: int  # Its place in HOPPINGS.
    data_scrambling_id: int
    ack_bits: int
    csi1_bits: int
    csi2_bits: int
    # The fields of UciElements.
    ack_elements: int
    csi1_elements: int
    csi2_elements: int
    reserved_elements: int
    tbs: int
    ulsch_coded_bits: int
    buffer_length: int
    # The fields of BlockSizes.
    base_graph: int
    lifting_size: int
    num_blocks: int
    piece_bits: int
    block_bits: int


@inline
def port_of(grant: GrantRecord, layer: int) -> int:
    return grant.dmrs_ports >> PORT_BITS * layer & (1 << PORT_BITS) - 1


@inline
def identity_of(stated: int, cell_id: int) -> int:
    return cell_id if stated == CELL_ID else stated
