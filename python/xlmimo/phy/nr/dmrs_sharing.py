"""Which grants' DM-RS lie on the same elements without being orthogonal."""

from ..simd.jit import helper, inner_kernel
from .dmrs_pattern import cdm_group, cdm_groups
from .record import GrantRecord, identity_of, port_of


@helper
def same_sequence(one: GrantRecord, other: GrantRecord, cell_id: int) -> bool:
    """Whether their DM-RS differ only by port, on the elements that both use."""
    same = one.dmrs_config_type == other.dmrs_config_type and one.transform_precoding == other.transform_precoding
    same = same and identity_of(one.dmrs_n_id, cell_id) == identity_of(other.dmrs_n_id, cell_id)
    if not one.transform_precoding:
        return same and one.n_scid == other.n_scid
    same = same and one.first_prb == other.first_prb and one.num_prbs == other.num_prbs
    return same and one.dmrs_hopping == other.dmrs_hopping


@helper
def _dmrs_overlap(one: GrantRecord, other: GrantRecord) -> bool:
    """In PRBs and in symbols."""
    in_prbs = one.first_prb < other.first_prb + other.num_prbs and other.first_prb < one.first_prb + one.num_prbs
    return in_prbs and one.dmrs_symbols & other.dmrs_symbols != 0


@helper
def _share(one: GrantRecord, port: int, other: GrantRecord, other_port: int, cell_id: int) -> bool:
    """Whether two ports of grants that overlap lie on the same elements, and are not orthogonal."""
    kind = one.dmrs_config_type
    if kind == other.dmrs_config_type and cdm_group(kind, port) != cdm_group(kind, other_port):
        return False
    second_half = 2 * cdm_groups(kind)  # The ports from here on have the other cover code in time.
    apart_in_time = (port >= second_half) != (other_port >= second_half) and one.dmrs_length == other.dmrs_length
    return not (same_sequence(one, other, cell_id) and (port % 2 != other_port % 2 or apart_in_time))


@inner_kernel
def count_sharing(grants: list[GrantRecord], cell_id: int) -> int:
    """The most layers that share elements with any one."""
    most = 0
    for index, one in enumerate(grants):
        for layer in range(one.layers):
            count = 0
            for place, other in enumerate(grants):
                if place != index and _dmrs_overlap(one, other):
                    for each in range(other.layers):
                        count += _share(one, port_of(one, layer), other, port_of(other, each), cell_id)
            most = max(most, count)
    return most
